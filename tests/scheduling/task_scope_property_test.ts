import { assertEquals, assertStrictEquals } from "@std/assert";
import * as fc from "fast-check";
import { CompletableFuture, TaskScope } from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import { manualTask, microtasks } from "../futures/support.ts";

const step = fc.record({
  op: fc.oneof(
    {
      arbitrary: fc.constantFrom("fork", "fork", "finish", "cancel one"),
      weight: 12,
    },
    fc.constantFrom("fail", "fail", "heed", "cancel", "return"),
  ),
  pick: fc.nat(),
});

type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;

interface Child {
  task: ReturnType<typeof manualTask<string>>;
  future: CompletableFuture<string>;
  phase: "queued" | "running" | "ended" | "dropped";
  outcome: "pending" | "completed" | "failed" | "cancelled";
}

function outcomeOf(future: CompletableFuture<unknown>): Child["outcome"] {
  if (!future.isDone) return "pending";
  if (future.isCancelled) return "cancelled";
  return future.isCompletedExceptionally ? "failed" : "completed";
}

async function run(
  concurrency: number,
  onFailure: "cancel" | "continue",
  steps: Step[],
) {
  const body = Promise.withResolvers<string>();
  let scope!: TaskScope;
  const result = CompletableFuture.from(
    TaskScope.run((given) => (scope = given, body.promise), {
      concurrency,
      onFailure,
    }),
  );
  const settled = result.handle((value, error) => value ?? error);

  const children: Child[] = [];
  const failures: Error[] = [];
  let [isCancelled, hasReturned] = [false, false];
  const inPhase = (phase: Child["phase"]) =>
    children.filter((child) => child.phase === phase);
  const hasEnded = () => hasReturned && inPhase("running").length === 0;

  function cancelChild(child: Child) {
    if (child.outcome === "pending") child.outcome = "cancelled";
    if (child.phase === "queued") child.phase = "dropped";
  }

  function cancelAll() {
    isCancelled = true;
    children.forEach(cancelChild);
  }

  function end(child: Child, outcome: Child["outcome"]) {
    child.phase = "ended";
    if (child.outcome === "pending") child.outcome = outcome;
  }

  async function take({ op, pick }: Step) {
    const any = (from: Child[]) => from.at(pick % from.length);
    const running = any(inPhase("running"));
    if (op === "fork") {
      const task = manualTask();
      const child: Child = {
        task,
        future: scope.fork(task),
        phase: "queued",
        outcome: "pending",
      };
      child.future.catch(() => {});
      children.push(child);
      if (isCancelled) cancelChild(child);
    } else if (op === "cancel one" && children.length > 0) {
      any(children)!.future.cancel();
      cancelChild(any(children)!);
    } else if (op === "cancel") {
      scope.cancel();
      cancelAll();
    } else if (op === "return") {
      body.resolve("value");
      hasReturned = true;
    } else if (op === "finish" && running) {
      running.task.finish("");
      end(running, "completed");
    } else if (op === "heed" && running?.outcome === "cancelled") {
      running.task.fail((await running.task.started).reason);
      end(running, "cancelled");
    } else if (op === "fail" && running) {
      const error = new Error(`failure ${failures.length}`);
      running.task.fail(error);
      end(running, "failed");
      if (onFailure === "cancel") failures.push(error), cancelAll();
    }
    for (const child of inPhase("queued")) {
      if (inPhase("running").length < concurrency) child.phase = "running";
    }
    await microtasks();
    assertEquals(
      children.map(({ task, future }) => [task.runs, outcomeOf(future)]),
      children.map((
        { phase, outcome },
      ) => [Number(phase === "running" || phase === "ended"), outcome]),
    );
    assertEquals([scope.signal.aborted, result.isDone], [
      isCancelled,
      hasEnded(),
    ]);
  }

  for (const step of steps) if (!hasEnded()) await take(step);
  if (!hasReturned) await take({ op: "return", pick: 0 });
  while (!hasEnded()) await take({ op: "finish", pick: 0 });
  const [first, ...later] = failures;
  assertStrictEquals(await settled, first ?? "value");
  assertEquals((first as { suppressed?: Error[] })?.suppressed ?? [], later);
}

test("TaskScope follows a simple model, whatever happens in whatever order", async () => {
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(1, 3, Infinity),
      fc.constantFrom<("cancel" | "continue")[]>(
        "cancel",
        "cancel",
        "continue",
      ),
      fc.array(step, { maxLength: 50, size: "max" }),
      run,
    ),
    { seed: Number(Deno.env.get("SEED") ?? 1), numRuns: 200 },
  );
});
