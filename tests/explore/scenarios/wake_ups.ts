// Wake-ups that another one, or the safety net that follows a kill, would stand in for elsewhere.

import { READ_WRITE_LOCK } from "../../../sync/_lock/read_write_core.ts";
import { fromHandle, reapCore } from "../../../sync/_registry.ts";
import {
  becomeWorker,
  interruptibleWaits,
} from "../../../_internal/runtime/thread.ts";
import {
  type Condition,
  IllegalLockStateError,
  OwnerDiedError,
  ReadWriteLock,
  ReentrantLock,
} from "../../../sync/mod.ts";
import { coreOf } from "../lock_core.ts";
import { scenario } from "../scenario.ts";
import { ABORTED, type Thread, workerIdOf } from "../thread.ts";
import {
  acquire,
  checkFree,
  checkLog,
  GAVE_UP,
  locked,
  type Mode,
  MODES,
  read,
  SUCCEEDED,
  write,
} from "./common.ts";

type Shared = { lock: ReentrantLock; condition: Condition };

const SIGNALLED = 0;
/** More async waiters than a thread serves at one go. */
const CROWD = 65;

function shared(): Shared {
  const lock = new ReentrantLock({ fair: true });
  return { lock, condition: lock.newCondition() };
}

/** What a worker does for its locks as it exits. */
function exit(lock: ReentrantLock) {
  const core = coreOf(lock);
  reapCore(core, core.threadId);
}

async function expectDeath(lock: ReentrantLock, t: Thread, mode: Mode) {
  try {
    await acquire(lock, mode);
    t.check(false, "A dead holder's lock was granted");
  } catch (error) {
    if (!(error instanceof OwnerDiedError)) throw error;
  }
}

/** T2 has to hear of T0's exit, though T1, ahead of it, is too busy to. */
function holderExits(name: string, mode: Mode, waiters: number) {
  return scenario({
    name: `wake/holder-exits-${name}`,
    shared,
    startsInTurn: true,
    threads: [
      ({ lock }, t) => {
        lock.tryLock();
        t.awaitQuiet();
        exit(lock);
      },
      ({ lock }, t) => {
        const pending = expectDeath(lock, t, "async");
        t.join(2);
        return pending;
      },
      ({ lock }, t) =>
        Promise.all(
          Array.from({ length: waiters }, () => expectDeath(lock, t, mode)),
        ),
    ],
    preemptions: waiters > 1 ? { ci: 0, deep: 1 } : undefined,
  });
}

/** The one signal goes to `first`, which cannot use it. */
function passesSignalOn(
  name: string,
  first: (shared: Shared, t: Thread) => unknown,
) {
  return scenario({
    name: `wake/${name}`,
    shared,
    startsInTurn: true,
    threads: [
      first,
      ({ lock, condition }, t) =>
        lock.withLockSync((guard) => {
          condition.awaitSync(guard);
          write(t);
        }),
      ({ lock, condition }, t) => {
        lock.withLockSync(() => condition.signal());
        t.raise(SIGNALLED);
      },
    ],
    finally({ lock }, t) {
      checkLog(t, "The second waiter", [1]);
      checkFree(t, lock);
    },
  });
}

export default [
  // The public calls go on to the wait queue, whose critical section would wake the writer too.
  scenario({
    name: "wake/reader-backs-off",
    shared: () => ({ rw: new ReadWriteLock() }),
    threads: [
      ({ rw }, t) => {
        const core = fromHandle(READ_WRITE_LOCK, rw.toHandle());
        if (!core.tryReadFast()) return t.reach(GAVE_UP);
        t.reach(SUCCEEDED);
        read(t);
        core.releaseReads(1);
      },
      ({ rw }, t) => locked(rw.writeLock, "blocking", () => write(t)),
    ],
    finally: ({ rw }, t) => checkFree(t, rw.writeLock),
    reaches: [SUCCEEDED, GAVE_UP],
  }),
  ...MODES.map((mode) => holderExits(mode, mode, 1)),
  holderExits("crowd", "async", CROWD),
  scenario({
    name: "wake/exit-inside-the-table",
    shared,
    startsInTurn: true,
    threads: [
      ({ lock }, t) => {
        coreOf(lock).queue.table.lock();
        t.awaitQuiet();
        exit(lock);
      },
      ({ lock }) => lock.queueLength,
    ],
  }),
  passesSignalOn("hold-ends-in-a-wait", async ({ lock, condition }, t) => {
    let outcome;
    await lock.withLock((guard) => {
      outcome = condition.await(guard).catch((error) => error);
    });
    const error: unknown = await outcome;
    t.check(error instanceof IllegalLockStateError, `The wait gave ${error}`);
  }),
  passesSignalOn("interrupted-after-a-signal", async (shared, t) => {
    becomeWorker({ id: workerIdOf(t.index), interruption: () => undefined });
    const waiting = shared.condition.await(shared.lock.tryLock()!);
    t.awaitFlag(SIGNALLED);
    for (const wait of interruptibleWaits) wait.interrupt(ABORTED);
    const error = await waiting.catch((error) => error);
    t.check(error === ABORTED, `The wait gave ${error}`);
  }),
];
