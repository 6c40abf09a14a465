// The two locks of a `ReadWriteLock`. They show the user nothing but the `Lock` methods.

import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import { showAs } from "./_core.ts";
import type { Locker } from "./_lock/locker.ts";
import type { WriteLocker } from "./_lock/write_locker.ts";
import {
  type Condition,
  type ExclusiveLock,
  newCondition,
} from "./condition.ts";
import type {
  Lock,
  LockGuard,
  LockOptions,
  NameOptions,
  NotThenable,
} from "./types.ts";

export class Side implements Lock {
  readonly #locker: Locker;

  constructor(locker: Locker) {
    this.#locker = locker;
    showAs(Side.prototype, (side) => {
      if (!(#locker in side)) return "{}";
      const { state, isExclusive } = side.#locker;
      const kind = isExclusive ? "write" : "read";
      return `${kind} lock of ${state.label} { ${state.describe()} }`;
    });
  }

  static lockerOf(side: Side): Locker {
    return side.#locker;
  }

  lock(options?: LockOptions & WaitOptions): Promise<LockGuard> {
    return this.#locker.lock(options);
  }

  lockSync(options?: LockOptions & SyncWaitOptions): LockGuard {
    return this.#locker.lockSync(options);
  }

  tryLock(options?: LockOptions): LockGuard | undefined {
    return this.#locker.tryLock(options);
  }

  withLock<T>(
    fn: (guard: LockGuard) => T | PromiseLike<T>,
    options?: LockOptions & WaitOptions,
  ): Promise<T> {
    return this.#locker.withLock(fn, options);
  }

  withLockSync<T>(
    fn: (guard: LockGuard) => NotThenable<T>,
    options?: LockOptions & SyncWaitOptions,
  ): T {
    return this.#locker.withLockSync(fn, options);
  }
}

export class WriteSide extends Side implements ExclusiveLock {
  newCondition(options?: NameOptions): Condition {
    return newCondition(Side.lockerOf(this) as WriteLocker, options);
  }
}
