// Chains of stages: built on a pending future, which is then completed. As in lock_bench.ts, each
// contender has a loop of its own.

import { CompletableFuture, SingleFlight } from "../futures/mod.ts";
import { group, growth, growthBeside, type Run } from "./harness/group.ts";
import { check, checkSequence } from "./harness/row.ts";

const STAGES = 1000;
const CHAINS = 20;

const increment = (n: number) => n + 1;

const chains = (count: number, stages: number) => (): Run => async () => {
  for (let chain = 0; chain < count; chain++) {
    const first = new CompletableFuture<number>();
    let last = first;
    for (let i = 0; i < stages; i++) last = last.thenApply(increment);
    first.complete(0);
    check(await last, stages);
  }
};

group({
  name: "stage",
  work: "A stage of a chain of 1 000",
  operations: CHAINS * STAGES,
  ours: chains(CHAINS, STAGES),
  floors: {
    Promise: () => async () => {
      for (let chain = 0; chain < CHAINS; chain++) {
        const first = Promise.withResolvers<number>();
        let last = first.promise;
        for (let i = 0; i < STAGES; i++) last = last.then(increment);
        first.resolve(0);
        check(await last, STAGES);
      }
    },
    async bluebird() {
      const { default: Bluebird } = await import("bluebird");
      return async () => {
        for (let chain = 0; chain < CHAINS; chain++) {
          let resolve!: (value: number) => void;
          let last = new Bluebird((fn: typeof resolve) => resolve = fn);
          for (let i = 0; i < STAGES; i++) last = last.then(increment);
          resolve(0);
          check(await last, STAGES);
        }
      };
    },
  },
  targets: [
    { against: "Promise", atMost: 3 },
    { against: "bluebird", faster: 1 },
  ],
});

growth({
  name: "growth-stage",
  work: "A stage, from a chain of 10 000 to 100 000",
  size: 100_000,
}, (size) => chains(1, size));

const allOf = (size: number) => (): Run => async () => {
  const inputs = [];
  for (let i = 0; i < size; i++) inputs.push(new CompletableFuture<number>());
  const all = CompletableFuture.allOf(inputs);
  inputs.forEach((input, i) => input.complete(i + 1));
  checkSequence(await all, size);
};

const promiseAll = (size: number) => (): Run => async () => {
  const inputs = [];
  for (let i = 0; i < size; i++) inputs.push(Promise.withResolvers<number>());
  const all = Promise.all(inputs.map(({ promise }) => promise));
  inputs.forEach((input, i) => input.resolve(i + 1));
  checkSequence(await all, size);
};

growthBeside(
  {
    name: "growth-all-of",
    work: "An input of `allOf`, from 10 000 to 100 000",
    size: 100_000,
  },
  allOf,
  ["Promise.all", promiseAll],
);

const KEYS = 2000;
const CALLERS = 10;

const sharing = (
  run: (key: number, task: () => Promise<number>) => PromiseLike<number>,
): Run =>
async () => {
  for (let key = 0; key < KEYS; key++) {
    const task = () => Promise.resolve(key);
    const calls = Array.from({ length: CALLERS }, () => run(key, task));
    for (const call of calls) check(await call, key);
  }
};

group({
  name: "single-flight",
  work: "A caller of `SingleFlight`, ten for each run",
  operations: KEYS * CALLERS,
  rounds: 5,
  ours() {
    const flight = new SingleFlight<number, number>();
    return sharing((key, task) => flight.run(key, task));
  },
  floors: {
    "a Map of promises"() {
      const runs = new Map<number, Promise<number>>();
      return sharing((key, task) => {
        if (!runs.has(key)) {
          runs.set(
            key,
            task().finally(() => runs.delete(key)),
          );
        }
        return runs.get(key)!;
      });
    },
  },
});
