// Time ends these waits, and no wake-up, so each scenario allows for the sleep that its rate needs.

import { RateLimiter } from "../../../sync/mod.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  checkLog,
  GAVE_UP,
  type Mode,
  MODES,
  type Options,
  tryWaiting,
  WAYS_OUT,
} from "./common.ts";

type Shared = { limiter: RateLimiter };

const GRANTED = 0;
const FOREVER = 1e9;

/** A limiter with `left` permits at time 0 of the explorer's clock, which this thread does not have. */
function limiterOf(period: number, burst: number, left: number) {
  return (): Shared => {
    const { now } = Date;
    Date.now = performance.now = () => 0;
    Reflect.defineProperty(performance, "timeOrigin", {
      value: 0,
      configurable: true,
    });
    try {
      const limiter = new RateLimiter({ limit: 1, period, burst });
      limiter.tryAcquire({ permits: burst - left });
      const handle = limiter.toHandle();
      return { limiter: Object.assign(limiter, { toHandle: () => handle }) };
    } finally {
      Date.now = now;
      Reflect.deleteProperty(performance, "now");
      Reflect.deleteProperty(performance, "timeOrigin");
    }
  };
}

function acquire(
  { limiter }: Shared,
  mode: Mode,
  options?: Options & { permits: number },
) {
  return mode === "async"
    ? limiter.acquire(options)
    : limiter.acquireSync(options);
}

const user = (mode: Mode, permits: number) => async (it: Shared, t: Thread) => {
  await acquire(it, mode, { permits });
  t.log(t.index);
};

export default [
  scenario({
    name: "limiter/order",
    shared: limiterOf(5, 2, 1),
    startsInTurn: true,
    safetyNetMs: 11,
    threads: [
      user("blocking", 2),
      ({ limiter }, t) =>
        t.check(
          performance.now() >= 5 || !limiter.tryAcquire(),
          "Order: a newcomer took what an earlier waiter needs",
        ),
    ],
  }),
  scenario({
    name: "limiter/stalled",
    shared: limiterOf(30, 1, 0),
    startsInTurn: true,
    safetyNetMs: 200,
    threads: [
      async (shared, t) => {
        const waiter = acquire(shared, "async");
        t.join(1);
        await waiter;
        t.log(t.index);
      },
      user("blocking", 1),
    ],
    finally: (_, t) => checkLog(t, "Order", [1, 0]),
  }),
  ...MODES.flatMap((mode) => [
    scenario({
      name: `limiter/spacing-${mode}`,
      shared: limiterOf(4, 1, 1),
      safetyNetMs: 12,
      threads: [2, 1].map((count) => async (shared: Shared, t: Thread) => {
        for (let i = 0; i < count; i++) {
          await acquire(shared, count === 2 ? mode : "blocking");
          const due = 4 * t.notes[GRANTED]++;
          t.check(performance.now() >= due, "Rate: a permit came early");
        }
      }),
    }),
    // The permit that is kept for T0 must go to T1 once T0 has left.
    ...WAYS_OUT.map((wayOut) =>
      scenario({
        name: `limiter/${wayOut}-${mode}`,
        shared: limiterOf(FOREVER, 2, 1),
        startsInTurn: true,
        safetyNetMs: 25,
        threads: [
          (shared, t) =>
            tryWaiting(
              t,
              mode,
              wayOut,
              (options) => acquire(shared, mode, { ...options, permits: 2 }),
            ),
          user("blocking", 1),
        ],
        finally({ limiter }, t) {
          t.check(limiter.queueLength === 0, "Left behind: a place in line");
          t.check(!limiter.tryAcquire(), "Rate: a permit was granted twice");
        },
        reaches: [GAVE_UP],
      })
    ),
  ]),
];
