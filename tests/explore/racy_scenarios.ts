// Small programs with known faults, and their correct twins, for testing the explorer.

import { pause } from "../../_internal/parking/futex.ts";
import { type Scenario, scenario } from "./scenario.ts";
import type { Thread } from "./thread.ts";

type Body = (words: Int32Array, t: Thread) => unknown;

function program(name: string, bodies: Body[], total?: number): Scenario {
  return scenario<{ buffer: SharedArrayBuffer }>({
    name,
    shared: () => ({ buffer: new SharedArrayBuffer(8) }),
    threads: bodies.map((body) => ({ buffer }, t) =>
      body(new Int32Array(buffer), t)
    ),
    finally({ buffer }, t) {
      const [sum] = new Int32Array(buffer);
      t.check(total === undefined || sum === total, `The sum is ${sum}`);
    },
  });
}

const racyAdd: Body = (words) =>
  Atomics.store(words, 0, Atomics.load(words, 0) + 1);

const addTwice: Body = (words) => {
  Atomics.add(words, 0, 1);
  Atomics.add(words, 0, 1);
};

const spinAdd: Body = (words, t) => {
  while (Atomics.compareExchange(words, 1, 0, 1) !== 0) pause();
  racyAdd(words, t);
  Atomics.store(words, 1, 0);
};

const sleepUntilSet: Body = (words) => {
  while (Atomics.load(words, 0) === 0) Atomics.wait(words, 0, 0, 200);
};

export default [
  program("bad/lost-update", [racyAdd, racyAdd], 2),
  program("bad/lost-wake-up", [sleepUntilSet, (words) => {
    Atomics.notify(words, 0);
    Atomics.store(words, 0, 1);
  }]),
  program("good/add", [addTwice, addTwice], 4),
  program("good/spin-lock", [spinAdd, spinAdd], 2),
  program("good/wake-up", [sleepUntilSet, (words) => {
    Atomics.store(words, 0, 1);
    Atomics.notify(words, 0);
  }]),
];
