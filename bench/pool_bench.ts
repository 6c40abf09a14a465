// WorkerPool beside bare postMessage and the other pools.

import { Buffer } from "node:buffer";
import { group, growth } from "./harness/group.ts";
import {
  numbersInFlight,
  objectsInFlight,
  oneAtATime,
} from "./harness/loads.ts";
import { BARE, pools } from "./harness/pools.ts";
import { check } from "./harness/row.ts";
import { work } from "./workers/work.ts";

const CALLS = 2000;
const IN_FLIGHT = 1000;
/** Enough that filling and emptying the flight are a small part of a run. */
const FLIGHT_CALLS = 20_000;
const MEGABYTE = 2 ** 20;
const LARGE_CALLS = 40;
const CPU_TASKS = 100;

group({
  name: "pool-call",
  work: "Pool call, one at a time",
  operations: CALLS,
  threads: true,
  rounds: 7,
  ...pools("increment", 1, (call) => () => oneAtATime(call, CALLS)),
  targets: [{ against: BARE, faster: 12 }],
});

group({
  name: "pool-numbers",
  work: "Pool, 1 000 in flight: numbers",
  operations: FLIGHT_CALLS,
  threads: true,
  ...pools(
    "increment",
    1,
    (call) => () => numbersInFlight(call, IN_FLIGHT, FLIGHT_CALLS),
  ),
  targets: [{ against: BARE, faster: 8 }],
});

group({
  name: "pool-objects",
  work: "Pool, 1 000 in flight: small objects",
  operations: FLIGHT_CALLS,
  threads: true,
  ...pools(
    "restock",
    1,
    (call) => () => objectsInFlight(call, IN_FLIGHT, FLIGHT_CALLS),
  ),
  targets: [{ against: BARE, faster: 4 }],
});

/** Sends a megabyte there and back. Comparing all of it would cost as much as the copy. */
function echoes(create: () => string | Uint8Array) {
  return pools("echo", 1, (call) => {
    const sent = create();
    return async () => {
      for (let i = 0; i < LARGE_CALLS; i++) {
        const received = await call(sent);
        check(received.length, MEGABYTE);
        check(received.at(-1), sent.at(-1));
      }
    };
  });
}

/** Their time is mostly page faults, and those depend on what the others have left in the allocator. */
const LARGE_ROW = {
  operations: LARGE_CALLS,
  threads: true,
  apart: true,
  rounds: 5,
};

const megabyte = () => Buffer.alloc(MEGABYTE, "abcdefg");

const bytes = echoes(() => new Uint8Array(megabyte()));
delete bytes.peers.multithreading;
group({
  name: "pool-bytes",
  work: "Pool, a 1 MB typed array each way",
  ...LARGE_ROW,
  ...bytes,
  leftOut: { multithreading: "it moves a typed array, where the others copy" },
  targets: [{ against: BARE, atMost: 1.1 }],
});

function churnAll(call: (seed: number) => number | PromiseLike<number>) {
  const seeds = Array.from({ length: CPU_TASKS }, (_, i) => i);
  const expected = seeds.map(work.churn).join();
  return async () =>
    check((await Promise.all(seeds.map((n) => call(n)))).join(), expected);
}

const churning = pools("churn", 2, churnAll);
group({
  name: "pool-cpu",
  work: "CPU-bound tasks of about 1 ms on two workers",
  operations: CPU_TASKS,
  threads: true,
  rounds: 7,
  ours: churning.ours,
  floors: {
    "one thread": () => churnAll(work.churn),
    [BARE]: churning.floors[BARE]!,
  },
  peers: churning.peers,
  targets: [{ against: "one thread", faster: 1.85 }],
});

// Where spinning cannot help.

group({
  name: "pool-sparse",
  work: "Pool, a call every 5 ms",
  operations: 1,
  threads: true,
  pause: 5,
  runs: 10,
  rounds: 21,
  ...pools("increment", 1, async (call) => {
    // So few calls would never be optimised, as they are in a server that has been up for a while.
    await oneAtATime(call, 2 * CALLS);
    return () => oneAtATime(call, 1);
  }),
  targets: [{ against: BARE, atMost: 1.2 }],
});

const crowd = 4 * navigator.hardwareConcurrency;
group({
  name: "pool-crowded",
  work: "Pool, four workers and four callers for each core",
  operations: CALLS,
  threads: true,
  ...pools(
    "increment",
    crowd,
    (call) => () => numbersInFlight(call, crowd, CALLS),
  ),
  targets: [{ against: BARE, atMost: 1.2 }],
});

growth(
  {
    name: "growth-pool",
    work: "Pool, from 10 000 in flight to 100 000",
    size: 100_000,
    threads: true,
  },
  (size) =>
    pools("increment", 1, (call) => () => numbersInFlight(call, size, size))
      .ours,
);
