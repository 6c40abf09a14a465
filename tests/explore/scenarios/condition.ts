import {
  type Condition,
  type LockGuard,
  ReentrantLock,
} from "../../../sync/mod.ts";
import { type Scenario, scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  acquire,
  checkDeliveredOnce,
  checkFree,
  checkLog,
  GAVE_UP,
  type Mode,
  MODES,
  type Options,
  other,
  POLICIES,
  SUCCEEDED,
  tryWaiting,
  WAYS_OUT,
  write,
} from "./common.ts";

type Shared = { lock: ReentrantLock; condition: Condition };

const IS_READY = 0;

function conditionScenario(
  name: string,
  fair: boolean,
  rest: Omit<Scenario<Shared>, "name" | "shared">,
) {
  return scenario<Shared>({
    name: `condition/${name}`,
    shared() {
      const lock = new ReentrantLock({ fair });
      return { lock, condition: lock.newCondition() };
    },
    ...rest,
    finally(shared, t) {
      rest.finally?.(shared, t);
      t.check(shared.condition.waiterCount === 0, "Left behind: a waiter");
      checkFree(t, shared.lock);
    },
  });
}

function wait(
  condition: Condition,
  mode: Mode,
  guard: LockGuard,
  options?: Options,
) {
  return mode === "async"
    ? condition.await(guard, options)
    : condition.awaitSync(guard, options);
}

const waiter = (mode: Mode) => async (shared: Shared, t: Thread) => {
  using guard = await acquire(shared.lock, mode);
  if (!t.notes[IS_READY]) await wait(shared.condition, mode, guard);
  t.check(t.notes[IS_READY], "A wait ended without a signal");
  write(t);
};

function announce({ lock }: Shared, t: Thread, signal: () => void) {
  lock.withLockSync(() => {
    t.notes[IS_READY] = 1;
    signal();
    write(t);
  });
}

const signalAll = (shared: Shared, t: Thread) =>
  announce(shared, t, () => shared.condition.signalAll());

const signal = (shared: Shared, t: Thread) =>
  announce(shared, t, () => shared.condition.signal());

export default [
  ...POLICIES.flatMap(([policy, fair]) => [
    ...MODES.map((mode) =>
      conditionScenario(`${policy}/signal-${mode}`, fair, {
        threads: [waiter(mode), signal],
      })
    ),
    conditionScenario(`${policy}/signal-all`, fair, {
      startsInTurn: true,
      threads: [waiter("async"), waiter("blocking"), signalAll],
      finally: (_, t) =>
        fair
          ? checkLog(t, "Fair order", [2, 0, 1])
          : checkDeliveredOnce(t, [0, 1, 2]),
    }),
  ]),
  conditionScenario("local-queue", true, {
    startsInTurn: true,
    threads: [
      ({ lock, condition }, t) =>
        Promise.all([10, 11].map((entry) =>
          lock.withLock(async (guard) => {
            await condition.await(guard);
            write(t, entry);
          })
        )),
      (shared, t) => {
        signal(shared, t);
        signal(shared, t);
      },
    ],
    finally(_, t) {
      const woken = t.logged.filter((entry) => entry >= 10);
      t.check(woken.join() === "10,11", `Fair order: saw ${woken}`);
    },
  }),
  // The first waiter may leave as the one signal comes. Then it must reach the second.
  ...MODES.flatMap((mode) =>
    WAYS_OUT.map((wayOut) =>
      conditionScenario(`${wayOut}-${mode}`, wayOut === "abort", {
        startsInTurn: true,
        threads: [
          async ({ lock, condition }, t) => {
            using guard = await acquire(lock, mode);
            const isSignalled = await tryWaiting(
              t,
              mode,
              wayOut,
              (options) => wait(condition, mode, guard, options),
            );
            t.check(guard.isHeld, "A wait ended without the lock");
            write(t);
            if (!isSignalled) return;
            t.check(condition.waiterCount === 1, "One signal woke two");
            condition.signal();
          },
          waiter(other(mode)),
          signal,
        ],
        reaches: [SUCCEEDED, GAVE_UP],
      })
    )
  ),
];
