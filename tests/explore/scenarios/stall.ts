// T1 has an async waiter first in line, and its thread is busy until T2, behind it, has got through.
// Where the order is strict, only T2's own timeouts can show it that T1 has stalled.

import { ReadWriteLock, ReentrantLock, Semaphore } from "../../../sync/mod.ts";
import { type Scenario, scenario } from "../scenario.ts";
import {
  checkFree,
  checkLog,
  locked,
  MODES,
  POLICIES,
  read,
  write,
} from "./common.ts";
import { queueOf } from "./queue.ts";

const PASSED_OVER_WITHIN_MS = 100;

type Body<Shared> = Scenario<Shared>["threads"][number];

interface Stall<Shared> extends Omit<Scenario<Shared>, "threads"> {
  /** Keeps the others waiting until it has called `awaitQuiet`. */
  holder: Body<Shared>;
  stalled: Body<Shared>;
  behind: Body<Shared>;
}

function stall<Shared>(
  { name, holder, stalled, behind, ...rest }: Stall<Shared>,
) {
  return scenario<Shared>({
    name: `stall/${name}`,
    startsInTurn: true,
    threads: [holder, (shared, t) => {
      const pending = stalled(shared, t);
      t.join(2);
      return pending;
    }, behind],
    finally: (_, t) => checkLog(t, "Passing over", [2, 1]),
    ...rest,
  });
}

const safetyNetMs = PASSED_OVER_WITHIN_MS;

export default MODES.flatMap((mode) => [
  ...POLICIES.map(([policy, fair]) =>
    stall({
      name: `lock-${policy}-${mode}`,
      shared: () => ({ lock: new ReentrantLock({ fair }) }),
      holder: ({ lock }, t) => lock.withLockSync(() => t.awaitQuiet()),
      stalled: ({ lock }, t) => lock.withLock(() => write(t)),
      behind: ({ lock }, t) => locked(lock, mode, () => write(t)),
      finally({ lock }, t) {
        checkLog(t, "Passing over", [2, 1]);
        checkFree(t, lock);
      },
      safetyNetMs: fair ? safetyNetMs : undefined,
    })
  ),
  stall({
    name: `writer-${mode}`,
    shared: () => ({ rw: new ReadWriteLock() }),
    holder: ({ rw }, t) => rw.readLock.withLockSync(() => t.awaitQuiet()),
    stalled: ({ rw }, t) => rw.writeLock.withLock(() => write(t)),
    behind: ({ rw }, t) => locked(rw.readLock, mode, () => read(t)),
    safetyNetMs,
  }),
  stall({
    name: `semaphore-${mode}`,
    shared: () => ({ semaphore: new Semaphore(0, { fair: true }) }),
    holder({ semaphore }, t) {
      t.awaitQuiet();
      semaphore.release();
    },
    async stalled({ semaphore }, t) {
      using _permit = await semaphore.acquire();
      write(t);
    },
    async behind({ semaphore }, t) {
      using _permit = await semaphore
        [mode === "async" ? "acquire" : "acquireSync"]();
      write(t);
    },
    safetyNetMs,
  }),
  stall({
    name: `condition-${mode}`,
    shared() {
      const lock = new ReentrantLock({ fair: true });
      return { lock, condition: lock.newCondition() };
    },
    holder({ lock, condition }, t) {
      t.awaitQuiet();
      lock.withLockSync(() => condition.signalAll());
    },
    async stalled({ lock, condition }, t) {
      using guard = lock.tryLock()!;
      await condition.await(guard);
      write(t);
    },
    async behind({ lock, condition }, t) {
      using guard = lock.tryLock()!;
      await condition[mode === "async" ? "await" : "awaitSync"](guard);
      write(t);
    },
    safetyNetMs,
  }),
  stall({
    name: `queue-${mode}`,
    shared: queueOf(2),
    holder({ queue }, t) {
      t.awaitQuiet();
      queue.offer(2);
      t.join(2);
      queue.offer(1);
    },
    stalled: async ({ queue }, t) => t.log(await queue.take()),
    behind: async ({ queue }, t) =>
      t.log(mode === "async" ? await queue.take() : queue.takeSync()),
  }),
]);
