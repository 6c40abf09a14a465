import { DeadlockError, ReentrantLock } from "../../../sync/mod.ts";
import { type Scenario, scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  checkFree,
  checkLog,
  GAVE_UP,
  locked,
  type Mode,
  MODES,
  other,
  POLICIES,
  SUCCEEDED,
  tryWaiting,
  WAYS_OUT,
  write,
} from "./common.ts";

type Shared = { lock: ReentrantLock };

function lockScenario(
  name: string,
  fair: boolean,
  rest: Omit<Scenario<Shared>, "name" | "shared">,
) {
  return scenario<Shared>({
    name: `lock/${name}`,
    shared: () => ({ lock: new ReentrantLock({ fair }) }),
    ...rest,
    finally(shared, t) {
      rest.finally?.(shared, t);
      checkFree(t, shared.lock);
    },
  });
}

const enter = (mode: Mode) => ({ lock }: Shared, t: Thread) =>
  locked(lock, mode, () => write(t));

const enterTwice = (mode: Mode) => async (shared: Shared, t: Thread) => {
  await enter(mode)(shared, t);
  await enter(mode)(shared, t);
};

/** Holds the lock until the others have taken their places in line. */
const holdUntilQuiet = ({ lock }: Shared, t: Thread) =>
  lock.withLockSync(() => {
    t.awaitQuiet();
    write(t);
  });

export default [
  ...POLICIES.flatMap(([policy, fair]) => [
    lockScenario(`${policy}/three`, fair, {
      threads: [enter("blocking"), enter("blocking"), enter("async")],
    }),
    ...MODES.map((mode) =>
      lockScenario(`${policy}/twice-${mode}`, fair, {
        threads: [enterTwice(mode), enterTwice(mode)],
      })
    ),
    lockScenario(`${policy}/local-queue`, fair, {
      threads: [
        enterTwice("blocking"),
        ({ lock }, t) =>
          Promise.all(
            [10, 11].map((entry) => lock.withLock(() => write(t, entry))),
          ),
      ],
    }),
    lockScenario(`${policy}/try`, fair, {
      threads: [
        enter("blocking"),
        enter("async"),
        ({ lock }, t) => {
          using guard = lock.tryLock();
          t.reach(guard ? SUCCEEDED : GAVE_UP);
          if (guard) write(t);
        },
      ],
      reaches: [SUCCEEDED, GAVE_UP],
    }),
    // The waiter behind one that leaves must not be stranded.
    ...MODES.flatMap((mode) =>
      WAYS_OUT.map((wayOut) =>
        lockScenario(`${policy}/${wayOut}-${mode}`, fair, {
          startsInTurn: true,
          threads: [
            holdUntilQuiet,
            ({ lock }, t) =>
              tryWaiting(
                t,
                mode,
                wayOut,
                (options) => locked(lock, mode, () => write(t), options),
              ),
            enter(other(mode)),
          ],
          reaches: [SUCCEEDED, GAVE_UP],
        })
      )
    ),
  ]),
  ...MODES.flatMap((mode) => [
    lockScenario(`fair/order-${mode}`, true, {
      startsInTurn: true,
      threads: [
        (shared, t) => {
          holdUntilQuiet(shared, t);
          enter("blocking")(shared, t);
        },
        enter(mode),
        enter(other(mode)),
      ],
      finally: (_, t) => checkLog(t, "Fair order", [0, 1, 2, 0]),
    }),
    lockScenario(`barging/order-${mode}`, false, {
      startsInTurn: true,
      threads: [
        ({ lock }, t) =>
          lock.withLockSync(() => {
            t.awaitQuiet();
            t.delay(5);
          }),
        enter(mode),
        enter(other(mode)),
      ],
      finally: (_, t) => checkLog(t, "Order of aged waiters", [1, 2]),
    }),
    lockScenario(`barging/ageing-${mode}`, false, {
      startsInTurn: true,
      threads: [
        (shared, t) => {
          shared.lock.withLockSync(() => {
            t.awaitQuiet();
            t.delay(5);
          });
          enter("blocking")(shared, t);
        },
        enter(mode),
      ],
      finally: (_, t) => checkLog(t, "An aged waiter was overtaken", [1, 0]),
    }),
  ]),
  // The blocking call must not wait for its own thread's async one, which cannot run meanwhile.
  ...POLICIES.map(([policy, fair]) =>
    lockScenario(`${policy}/both-on-one-thread`, fair, {
      threads: [
        enter("blocking"),
        async (shared, t) => {
          const pending = enter("async")(shared, t);
          try {
            enter("blocking")(shared, t);
            t.reach(SUCCEEDED);
          } catch (error) {
            if (!(error instanceof DeadlockError)) throw error;
          }
          await pending;
        },
      ],
      reaches: [SUCCEEDED],
    })
  ),
];
