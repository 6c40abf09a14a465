// The latch, the semaphore, the barrier and Once.

import {
  BrokenBarrierError,
  CountDownLatch,
  CyclicBarrier,
  Once,
  Semaphore,
} from "../../../sync/mod.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  checkDeliveredOnce,
  checkLog,
  GAVE_UP,
  type Mode,
  MODES,
  type Options,
  other,
  POLICIES,
  SUCCEEDED,
  tryWaiting,
  write,
} from "./common.ts";

const COUNT = 0;

function wait<T>(
  on: { await(options?: Options): Promise<T>; awaitSync(options?: Options): T },
  mode: Mode,
  options?: Options,
) {
  return mode === "async" ? on.await(options) : on.awaitSync(options);
}

type Latch = { latch: CountDownLatch };

function countDown({ latch }: Latch, t: Thread) {
  t.notes[COUNT]++;
  latch.countDown();
}

const awaitLatch =
  (mode: Mode, count: number) => async ({ latch }: Latch, t: Thread) => {
    await wait(latch, mode);
    t.check(t.notes[COUNT] === count, "The latch opened early");
  };

const latches = [
  scenario({
    name: "latch/two-waiters",
    shared: () => ({ latch: new CountDownLatch(1) }),
    threads: [awaitLatch("blocking", 1), awaitLatch("async", 1), countDown],
  }),
  ...MODES.flatMap((mode) => [
    scenario({
      name: `latch/two-counters-${mode}`,
      shared: () => ({ latch: new CountDownLatch(2) }),
      threads: [awaitLatch(mode, 2), countDown, countDown],
    }),
    scenario({
      name: `latch/timeout-${mode}`,
      shared: () => ({ latch: new CountDownLatch(1) }),
      startsInTurn: true,
      threads: [
        ({ latch }, t) =>
          tryWaiting(t, mode, "timeout", (limit) => wait(latch, mode, limit)),
        awaitLatch(other(mode), 1),
        countDown,
      ],
      reaches: [SUCCEEDED, GAVE_UP],
    }),
  ]),
];

type Permits = { semaphore: Semaphore };

function take(
  { semaphore }: Permits,
  mode: Mode,
  options?: Options & { permits?: number },
) {
  return mode === "async"
    ? semaphore.acquire(options)
    : semaphore.acquireSync(options);
}

const usePermits =
  (mode: Mode, permits = 1) => async (shared: Permits, t: Thread) => {
    using _permit = await take(shared, mode, { permits });
    write(t);
  };

const hasPermits = (count: number) => ({ semaphore }: Permits, t: Thread) => {
  const { availablePermits, queueLength } = semaphore;
  t.check(availablePermits === count, `${availablePermits} permits are left`);
  t.check(queueLength === 0, "Left behind: a place in line");
};

const semaphores = [
  ...POLICIES.flatMap(([policy, fair]) => [
    scenario({
      name: `semaphore/${policy}/three`,
      shared: () => ({ semaphore: new Semaphore(2, { fair }) }),
      threads: ([["blocking", 2], ["async", 1], ["blocking", 1]] as const).map((
        [mode, permits],
      ) =>
      async (shared: Permits, t: Thread) => {
        using _permit = await take(shared, mode, { permits });
        t.check((t.notes[COUNT] += permits) <= 2, "Exclusion: 3 permits of 2");
        t.step();
        t.notes[COUNT] -= permits;
      }),
      finally: hasPermits(2),
    }),
    // One release has to wake two sleepers.
    scenario({
      name: `semaphore/${policy}/release-two`,
      shared: () => ({ semaphore: new Semaphore(0, { fair }) }),
      threads: [
        (shared) => take(shared, "blocking"),
        (shared) => take(shared, "blocking"),
        ({ semaphore }) => semaphore.release(2),
      ],
      finally: hasPermits(0),
    }),
  ]),
  ...MODES.flatMap((mode) => [
    scenario({
      name: `semaphore/fair/order-${mode}`,
      shared: () => ({ semaphore: new Semaphore(1, { fair: true }) }),
      startsInTurn: true,
      threads: [
        usePermits(mode, 2),
        usePermits(other(mode)),
        ({ semaphore }) => void semaphore.release(),
      ],
      finally: (_, t) =>
        t.check(t.logged[0] === 0, "Fair order: a small request went first"),
    }),
    // T0 wants more than there will ever be. T1, behind it, must get through.
    ...POLICIES.map(([policy, fair]) =>
      scenario({
        name: `semaphore/${policy}/greedy-${mode}`,
        shared: () => ({ semaphore: new Semaphore(0, { fair }) }),
        startsInTurn: true,
        threads: [
          (shared, t) =>
            tryWaiting(
              t,
              mode,
              fair ? "abort" : "timeout",
              (options) => take(shared, mode, { ...options, permits: 2 }),
            ),
          (shared) => take(shared, other(mode)),
          ({ semaphore }) => semaphore.release(),
        ],
        finally: hasPermits(0),
        reaches: [GAVE_UP],
      })
    ),
  ]),
];

type Barrier = { barrier: CyclicBarrier };

const party =
  (mode: Mode, rounds: number) => async ({ barrier }: Barrier, t: Thread) => {
    for (let round = 0; round < rounds; round++) {
      t.notes[round]++;
      t.log(10 * round + await wait(barrier, mode));
      t.check(t.notes[round] === barrier.parties, "The barrier opened early");
    }
  };

async function logOutcome(t: Thread, passes: () => unknown) {
  try {
    t.log(await passes() === false ? 0 : 1);
  } catch (error) {
    if (!(error instanceof BrokenBarrierError)) throw error;
    t.log(0);
  }
}

const barriers = [
  scenario({
    name: "barrier/three",
    shared: () => ({ barrier: new CyclicBarrier(3) }),
    threads: [party("blocking", 1), party("async", 1), party("blocking", 1)],
    finally: (_, t) => checkDeliveredOnce(t, [0, 1, 2]),
  }),
  ...MODES.flatMap((mode) => [
    scenario({
      name: `barrier/two-rounds-${mode}`,
      shared: () => ({ barrier: new CyclicBarrier(2) }),
      threads: [party(mode, 2), party(mode, 2)],
      finally: (_, t) => checkDeliveredOnce(t, [0, 1, 10, 11]),
    }),
    ...(["timeout", "abort"] as const).map((wayOut) =>
      scenario({
        name: `barrier/${wayOut}-${mode}`,
        shared: () => ({ barrier: new CyclicBarrier(2) }),
        threads: [
          ({ barrier }, t) =>
            logOutcome(t, () =>
              tryWaiting(
                t,
                mode,
                wayOut,
                (options) => wait(barrier, mode, options),
              )),
          ({ barrier }, t) => logOutcome(t, () => wait(barrier, other(mode))),
        ],
        finally({ barrier }, t) {
          const passed = barrier.isBroken ? 0 : 1;
          checkLog(t, "All parties pass or none", [passed, passed]);
        },
        reaches: [SUCCEEDED, GAVE_UP],
      })
    ),
  ]),
];

const FAILED = new Error("The initialiser failed");

const initialise = (mode: Mode, fails = false) =>
async (
  { once }: { once: Once },
  t: Thread,
) => {
  const initialiser = () => {
    write(t);
    if (fails) throw FAILED;
    t.check(t.notes[COUNT]++ === 0, "Exactly once: it ran twice");
  };
  try {
    await (mode === "async"
      ? once.run(initialiser)
      : once.runSync(initialiser));
    t.check(t.notes[COUNT] === 1, "It returned before the initialiser had");
  } catch (error) {
    if (error !== FAILED || !fails) throw error;
    t.reach("failed");
  }
};

const onces = [
  scenario({
    name: "once/three",
    shared: () => ({ once: new Once() }),
    threads: [
      initialise("blocking"),
      initialise("async"),
      initialise("blocking", true),
    ],
    reaches: ["failed"],
  }),
];

export default [...latches, ...semaphores, ...barriers, ...onces];
