// Forking functions in a scope and joining them, beside other ways to run the same functions.

import { CompletableFuture, TaskScope } from "../mod.ts";
import { group, growthBeside, type Run } from "./harness/group.ts";
import { checkSequence, type Setup } from "./harness/row.ts";

const CHILDREN = 1000;
const SCOPES = 20;

type Child = () => Promise<number>;
type RunAll = (children: Child[]) => PromiseLike<number[]>;

/** Each run makes its functions, as a program would. */
const rounds =
  (load: () => RunAll | Promise<RunAll>, size: number, count = 1): Setup<Run> =>
  async () => {
    const runAll = await load();
    return async () => {
      for (let round = 0; round < count; round++) {
        const children: Child[] = [];
        for (let i = 0; i < size; i++) {
          children.push(() => Promise.resolve(i + 1));
        }
        checkSequence(await runAll(children), size);
      }
    };
  };

const scope = (): RunAll => (children) =>
  TaskScope.run((scope) =>
    CompletableFuture.all(children.map((child) => scope.fork(child)))
  );

const scopeAdopted = (): RunAll => (children) =>
  TaskScope.run((scope) =>
    Promise.all(children.map((child) => scope.fork(child)))
  );

const promiseAll = (): RunAll => (children) =>
  Promise.all(children.map((child) => child()));

async function effection(): Promise<RunAll> {
  const { all, call, run } = await import("effection");
  return (children) => run(() => all(children.map((child) => call(child))));
}

async function effect(): Promise<RunAll> {
  const { Effect } = await import("effect");
  return (children) =>
    Effect.runPromise(
      Effect.forEach(children, (child) => Effect.promise(child), {
        concurrency: "unbounded",
      }),
    );
}

group({
  name: "scope",
  work: "Fork and join a task in a `TaskScope` of 1 000",
  operations: CHILDREN * SCOPES,
  rounds: 5,
  ours: rounds(scope, CHILDREN, SCOPES),
  floors: {
    "Promise.all": rounds(promiseAll, CHILDREN, SCOPES),
    Effect: rounds(effect, CHILDREN, SCOPES),
  },
  targets: [
    { against: "Promise.all", atMost: 5 },
    { against: "Effect", faster: 1 },
  ],
});

group({
  name: "scope-adopted",
  work: "Fork a task in a `TaskScope` of 1 000, joined by `Promise.all`",
  operations: CHILDREN * SCOPES,
  rounds: 5,
  ours: rounds(scopeAdopted, CHILDREN, SCOPES),
  floors: { "Promise.all": rounds(promiseAll, CHILDREN, SCOPES) },
  targets: [{ against: "Promise.all", atMost: 5 }],
});

// A row of its own, since Effection would take a minute over the work of those above.
group({
  name: "scope-effection",
  work: "Fork and join a task in one `TaskScope` of 1 000",
  operations: CHILDREN,
  rounds: 3,
  ours: rounds(scope, CHILDREN),
  floors: { Effection: rounds(effection, CHILDREN) },
  targets: [{ against: "Effection", faster: 1 }],
});

growthBeside(
  {
    name: "growth-scope",
    work: "A task of a `TaskScope`, from 10 000 to 100 000",
    size: 100_000,
  },
  (size) => rounds(scope, size),
  ["Promise.all", (size) => rounds(promiseAll, size)],
);
