// All of a lock but its public class. `Condition.fromHandle` makes its lock from this, since the
// lock classes import `Condition`.

import type { CoreType } from "../_core.ts";
import { isWrittenBy, LockState } from "./lock_state.ts";
import { WriteLocker } from "./write_locker.ts";

export class LockCore extends LockState {
  readonly writeLocker: WriteLocker = new WriteLocker(this);
}

export const REENTRANT_LOCK: CoreType<LockCore> = {
  kind: "ReentrantLock",
  create: (settings) => new LockCore(REENTRANT_LOCK, settings),
  isHeldBy: isWrittenBy,
};

/**
 * Enough for a condition of a `ReadWriteLock` that this thread cannot hold, as its bundle lacks that
 * class. Loading read_write_core.ts completes it.
 */
export const BARE_READ_WRITE_LOCK: CoreType<LockCore> = {
  kind: "ReadWriteLock",
  create: (settings) => new LockCore(BARE_READ_WRITE_LOCK, settings),
};
