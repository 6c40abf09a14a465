// T0 may be killed before any of its steps. T1 uses the same primitive, and T2 plays the pool.

import { terminatedWorkers } from "../../../_internal/runtime/thread.ts";
import { reapWorker } from "../../../sync/_registry.ts";
import {
  BrokenBarrierError,
  CountDownLatch,
  CyclicBarrier,
  type Lock,
  type LockGuard,
  Once,
  OwnerDiedError,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
  TimeoutError,
  withoutLocks,
} from "../../../sync/mod.ts";
import { type Scenario, scenario } from "../scenario.ts";
import { type Thread, workerIdOf } from "../thread.ts";
import {
  acquire,
  checkDeliveredOnce,
  checkFree,
  locked,
  type Mode,
  MODES,
  other,
  POLICIES,
} from "./common.ts";
import { drainer, logRest, queueOf } from "./queue.ts";

const VICTIM = 0;
const IS_HALF_DONE = 0;
const IS_DONE = 1;
const IS_REAPED = 2;

const DIED = "died";
const REPAIRED = "repaired";

type Body<Shared> = Scenario<Shared>["threads"][number];

interface Death<Shared> extends Omit<Scenario<Shared>, "threads" | "victim"> {
  victim: Body<Shared>;
  survivor: Body<Shared>;
  /** Does for the survivor what the victim, dead or not, may have left undone. */
  afterwards?: Body<Shared>;
}

function death<Shared>(
  { name, victim, survivor, afterwards, reaches = [], ...rest }: Death<Shared>,
) {
  return scenario<Shared>({
    ...rest,
    name: `death/${name}`,
    victim: VICTIM,
    safetyNetMs: 500,
    threads: [victim, survivor, (shared, t) => {
      if (t.hasVictimDied) {
        t.reach(DIED);
        t.notes[IS_REAPED] = 1;
        reapWorker(workerIdOf(VICTIM));
      }
      return afterwards?.(shared, t);
    }],
    reaches: [DIED, ...reaches],
  });
}

function update(t: Thread) {
  t.check(!t.notes[IS_HALF_DONE], "A half-done update was seen unwarned");
  t.notes[IS_HALF_DONE] = 1;
  t.step();
  t.notes[IS_HALF_DONE] = 0;
}

function repair(guard: LockGuard, t: Thread) {
  if (!guard.ownerDied) return;
  t.check(t.notes[IS_REAPED], "A lock was taken from a thread not known dead");
  t.reach(REPAIRED);
  t.notes[IS_HALF_DONE] = 0;
  guard.markConsistent();
}

async function recovering(
  t: Thread,
  exclusive: Lock,
  mode: Mode,
  use: () => unknown,
) {
  try {
    await use();
  } catch (error) {
    if (!(error instanceof OwnerDiedError)) throw error;
    using guard = await acquire(exclusive, mode, { recover: true });
    repair(guard, t);
  }
}

function checkRecoverable(lock: Lock, t: Thread) {
  {
    using guard = lock.tryLock({ recover: true });
    t.check(guard, "Left behind: a hold or a place in line");
    repair(guard!, t);
  }
  t.check(!t.notes[IS_HALF_DONE], "A half-done update was not reported");
  checkFree(t, lock);
}

function ignoreBreak(error: unknown) {
  if (!(error instanceof BrokenBarrierError)) throw error;
}

export default [
  ...POLICIES.flatMap(([policy, fair]) =>
    MODES.map((mode) =>
      death({
        name: `lock-${policy}-${mode}`,
        shared: () => ({ lock: new ReentrantLock({ fair }) }),
        victim: ({ lock }, t) => locked(lock, mode, () => update(t)),
        survivor: ({ lock }, t) =>
          recovering(
            t,
            lock,
            other(mode),
            () => locked(lock, other(mode), () => update(t)),
          ),
        finally: ({ lock }, t) => checkRecoverable(lock, t),
        reaches: [REPAIRED],
      })
    )
  ),
  death({
    name: "reader",
    shared: () => ({ rw: new ReadWriteLock() }),
    victim: ({ rw }, t) => rw.readLock.withLockSync(() => t.step()),
    survivor: ({ rw }, t) => rw.writeLock.withLockSync(() => update(t)),
    finally: ({ rw }, t) => checkFree(t, rw.writeLock),
  }),
  death({
    name: "writer",
    shared: () => ({ rw: new ReadWriteLock() }),
    victim: ({ rw }, t) => rw.writeLock.withLockSync(() => update(t)),
    survivor: ({ rw }, t) =>
      recovering(t, rw.writeLock, "async", () =>
        rw.readLock.withLock(() => {
          t.check(!t.notes[IS_HALF_DONE], "A half-done update was read");
        })),
    finally: ({ rw }, t) => checkRecoverable(rw.writeLock, t),
    reaches: [REPAIRED],
  }),
  death({
    name: "signaller",
    shared() {
      const lock = new ReentrantLock();
      return { lock, condition: lock.newCondition() };
    },
    victim({ lock, condition }, t) {
      t.awaitQuiet();
      using _guard = lock.lockSync();
      t.notes[IS_DONE] = 1;
      t.step();
      condition.signal();
    },
    survivor: ({ lock, condition }, t) =>
      recovering(t, lock, "blocking", () =>
        lock.withLockSync((guard) => {
          condition.waitForSync(guard, () => t.notes[IS_DONE] === 1);
        })),
    afterwards({ lock, condition }, t) {
      if (t.notes[IS_DONE]) return;
      using _guard = lock.lockSync({ recover: true });
      t.notes[IS_DONE] = 1;
      condition.signal();
    },
    startsInTurn: true,
    finally: ({ lock }, t) => checkRecoverable(lock, t),
    reaches: [REPAIRED],
  }),
  // The one signal goes to the victim, which passes it on if it lives.
  death({
    name: "signalled-waiter",
    shared() {
      const lock = new ReentrantLock();
      return { lock, condition: lock.newCondition() };
    },
    victim({ lock, condition }) {
      using guard = lock.lockSync();
      condition.awaitSync(guard);
      condition.signal();
    },
    survivor: ({ lock, condition }, t) =>
      recovering(t, lock, "async", () =>
        lock.withLock((guard) => {
          const signalled = condition.await(guard);
          return Promise.all([
            signalled,
            withoutLocks(() => lock.withLock(() => condition.signal())),
          ]);
        })),
    startsInTurn: true,
    finally: ({ lock }, t) => checkRecoverable(lock, t),
  }),
  death({
    name: "latch",
    shared: () => ({ latch: new CountDownLatch(1) }),
    victim: ({ latch }) => latch.countDown(),
    survivor: ({ latch }) => latch.awaitSync(),
    afterwards: ({ latch }) => latch.countDown(),
  }),
  // Permits have no owner, so one may die with the victim.
  death({
    name: "semaphore",
    shared: () => ({ semaphore: new Semaphore(1, { fair: true }) }),
    victim: ({ semaphore }) => semaphore.acquireSync().release(),
    survivor: ({ semaphore }) => semaphore.acquireSync().release(),
    afterwards: ({ semaphore }, t) => t.hasVictimDied && semaphore.release(),
    finally({ semaphore }, t) {
      t.check(semaphore.queueLength === 0, "Left behind: a place in line");
      t.check(semaphore.tryAcquire(), "Two permits were lost");
    },
  }),
  death({
    name: "barrier",
    shared: () => ({ barrier: new CyclicBarrier(3) }),
    victim({ barrier }, t) {
      try {
        barrier.awaitSync(t.timeout());
      } catch (error) {
        if (!(error instanceof TimeoutError)) throw error;
      }
    },
    survivor({ barrier }, t) {
      try {
        barrier.awaitSync();
        t.check(false, "The barrier opened early");
      } catch (error) {
        ignoreBreak(error);
      }
    },
    // A party that died before it arrived is not missed, so the pool's thread has to give up for it.
    async afterwards({ barrier }, t) {
      if (barrier.isBroken) return t.hasVictimDied && t.reach("broken");
      await barrier.await({ timeout: 0 }).catch(() => {});
    },
    reaches: ["broken"],
  }),
  // The survivor has to pass or to hear of the break, unless the victim never came.
  death({
    name: "last-party",
    shared: () => ({ barrier: new CyclicBarrier(2) }),
    victim({ barrier }, t) {
      t.awaitQuiet();
      barrier.awaitSync();
    },
    survivor: ({ barrier }) => barrier.await().catch(ignoreBreak),
    afterwards({ barrier }) {
      if (barrier.numberWaiting > 0) return barrier.await();
    },
    startsInTurn: true,
  }),
  // The pool's own thread needs the table before it can hear of the death.
  scenario({
    name: "death/unheard",
    shared: () => ({ lock: new ReentrantLock() }),
    victim: VICTIM,
    safetyNetMs: 2500,
    threads: [
      ({ lock }) => lock.queueLength,
      ({ lock }, t) => {
        terminatedWorkers.add(workerIdOf(VICTIM));
        t.check(lock.queueLength === 0, "Left behind: a place in line");
        t.join(VICTIM);
        terminatedWorkers.clear();
      },
    ],
  }),
  death({
    name: "once",
    shared: () => ({ once: new Once() }),
    victim: ({ once }, t) => once.runSync(() => update(t)),
    survivor({ once }, t) {
      once.runSync(() => {
        if (t.notes[IS_REAPED]) t.notes[IS_HALF_DONE] = 0;
        update(t);
      });
      t.check(once.isDone && !t.notes[IS_HALF_DONE], "It is half initialised");
    },
  }),
  death({
    name: "putter",
    shared: queueOf(1),
    victim({ queue }, t) {
      queue.putSync(1);
      t.notes[IS_DONE] = 1;
    },
    survivor: drainer("blocking"),
    afterwards: ({ queue }) => queue.close(),
    finally({ queue }, t) {
      t.check(queue.size === 0, "A value was stranded");
      if (t.notes[IS_DONE] || t.logged.length > 0) checkDeliveredOnce(t, [1]);
    },
  }),
  death({
    name: "taker",
    shared: queueOf(1, 1),
    victim: ({ queue }, t) => t.log(queue.takeSync()),
    survivor: ({ queue }) => queue.put(2),
    afterwards({ queue }, t) {
      if (t.hasVictimDied && queue.size > 0) t.log(queue.takeSync());
    },
    finally(shared, t) {
      logRest(shared, t);
      const diedWithVictim = t.hasVictimDied && !t.logged.includes(1);
      checkDeliveredOnce(t, diedWithVictim ? [2] : [1, 2]);
    },
  }),
];
