import { ReadWriteLock } from "../../../sync/mod.ts";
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
  read,
  SUCCEEDED,
  tryWaiting,
  write,
} from "./common.ts";

type Shared = { rw: ReadWriteLock };

function rwScenario(
  name: string,
  fair: boolean,
  rest: Omit<Scenario<Shared>, "name" | "shared">,
) {
  return scenario<Shared>({
    name: `rwlock/${name}`,
    shared: () => ({ rw: new ReadWriteLock({ fair }) }),
    ...rest,
    finally(shared, t) {
      rest.finally?.(shared, t);
      checkFree(t, shared.rw.writeLock);
    },
  });
}

const reader = (mode: Mode) => ({ rw }: Shared, t: Thread) =>
  locked(rw.readLock, mode, () => read(t));

const writer = (mode: Mode) => ({ rw }: Shared, t: Thread) =>
  locked(rw.writeLock, mode, () => write(t));

export default POLICIES.flatMap(([policy, fair]) => [
  rwScenario(`${policy}/two-readers`, fair, {
    threads: [reader("blocking"), reader("async"), writer("blocking")],
    reaches: ["two readers"],
  }),
  rwScenario(`${policy}/two-writers`, fair, {
    threads: [reader("blocking"), writer("blocking"), writer("async")],
  }),
  rwScenario(`${policy}/reader-tries`, fair, {
    threads: [
      ({ rw }, t) => {
        using guard = rw.readLock.tryLock();
        t.reach(guard ? SUCCEEDED : GAVE_UP);
        if (guard) read(t);
      },
      writer(fair ? "async" : "blocking"),
    ],
    reaches: [SUCCEEDED, GAVE_UP],
  }),
  rwScenario(`${policy}/downgrade`, fair, {
    threads: [
      ({ rw }, t) => {
        const writing = rw.writeLock.lockSync();
        write(t);
        using _reading = rw.readLock.lockSync({ owner: writing });
        writing.unlock();
        read(t);
      },
      writer("async"),
    ],
    finally: (_, t) =>
      t.check(t.logged[1] === 0, "A writer got in during a downgrade"),
  }),
  // T2 is queued behind a writer that leaves, and must enter while T0 still reads.
  ...MODES.map((mode) =>
    rwScenario(`${policy}/writer-leaves-${mode}`, fair, {
      startsInTurn: true,
      threads: [
        ({ rw }, t) => rw.readLock.withLockSync(() => t.join(2)),
        ({ rw }, t) =>
          tryWaiting(
            t,
            mode,
            fair ? "timeout" : "abort",
            (options) => locked(rw.writeLock, mode, () => write(t), options),
          ),
        reader(other(mode)),
      ],
      reaches: [GAVE_UP],
    })
  ),
  rwScenario(`${policy}/reader-waits-its-turn`, fair, {
    startsInTurn: true,
    threads: [
      ({ rw }, t) =>
        rw.readLock.withLockSync(() => {
          t.awaitQuiet();
          // The queued writer must not keep a reader from re-entering.
          rw.readLock.withLockSync(() => read(t));
        }),
      writer("blocking"),
      reader("async"),
    ],
    finally: (_, t) => checkLog(t, "A reader passed a writer", [0, 1, 2]),
  }),
]);
