// Chains of stages: built on a pending future, which is then completed. As in lock_bench.ts, each
// contender has a loop of its own.

import { CompletableFuture } from "../futures/mod.ts";
import { group, growth, type Run } from "./harness/group.ts";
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

growth({
  name: "growth-all-of",
  work: "An input of `allOf`, from 10 000 to 100 000",
  size: 100_000,
}, (size) => () => async () => {
  const inputs = [];
  for (let i = 0; i < size; i++) inputs.push(new CompletableFuture<number>());
  const all = CompletableFuture.allOf(inputs);
  inputs.forEach((input, i) => input.complete(i + 1));
  checkSequence(await all, size);
});
