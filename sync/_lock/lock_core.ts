// All of a lock but its public class. `Condition.fromHandle` makes its lock from this, since the
// lock classes import `Condition`.

import type { CoreType } from "../_core.ts";
import { isLockHeldBy, LockState } from "./lock_state.ts";
import { ReaderTable } from "./reader_table.ts";
import { WriteLocker } from "./write_locker.ts";

export class LockCore extends LockState {
  readonly writeLocker: WriteLocker = new WriteLocker(this);
}

export const REENTRANT_LOCK: CoreType<LockCore> = {
  kind: "ReentrantLock",
  create: (settings) => new LockCore(REENTRANT_LOCK, settings),
  isHeldBy: isLockHeldBy,
};

export const READ_WRITE_LOCK: CoreType<LockCore> = {
  kind: "ReadWriteLock",
  create: (settings) =>
    new LockCore(READ_WRITE_LOCK, settings, new ReaderTable()),
  isHeldBy: isLockHeldBy,
};
