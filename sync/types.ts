import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";

/**
 * A primitive in a form that survives `postMessage`. On the other thread,
 * `fromHandle` gives the same primitive back. A `WorkerPool` does both steps itself.
 */
export interface Handle<Kind extends string> {
  /** The name of the primitive's class. */
  readonly kind: Kind;
}

/** Taken by every primitive's constructor. */
export interface NameOptions {
  /** Shown in error messages and by `console.log`. */
  name?: string;
}

/** Taken by the constructors of locks and semaphores. */
export interface FairnessOptions extends NameOptions {
  /** Grant in arrival order, among the waiters that are able to run. Default: `false`. */
  fair?: boolean;
}

/** Taken by every way to acquire from a `Semaphore` or a `RateLimiter`. */
export interface PermitOptions {
  /** How many to take, all at once. Default: 1. */
  permits?: number;
}

/** What a blocking form's callback may return: anything but a promise. */
export type NotThenable<T> = T extends PromiseLike<unknown> ? never : T;

/** One hold of a lock, and the only way to release it. */
export interface LockGuard extends Disposable {
  /** False once released, and while a `Condition` wait has given the lock up. */
  readonly isHeld: boolean;
  /** True on a hold taken with `recover` while a holder's death is unrepaired. */
  readonly ownerDied: boolean;
  /**
   * Declares the data repaired, so that ordinary acquires work again. Exclusive holds only.
   *
   * @throws {IllegalLockStateError} If the guard does not hold the lock exclusively.
   */
  markConsistent(): void;
  /**
   * Releases the hold. Disposing afterwards does
   * nothing.
   *
   * @throws {IllegalLockStateError} If it has been released, or a condition wait has given it up.
   */
  unlock(): void;
}

/** Taken by every way to acquire a lock. */
export interface LockOptions {
  /** Re-enter as the owner of this guard. */
  owner?: LockGuard;
  /** Take the lock even if a holder died. */
  recover?: boolean;
}

/** The five ways to acquire a lock. */
export interface Lock {
  /**
   * Waits for the lock. The guard is its owner, so only `{ owner: guard }` re-enters.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   * @throws {DeadlockError} If this is a write lock, and the caller holds its read lock.
   */
  lock(options?: LockOptions & WaitOptions): Promise<LockGuard>;
  /**
   * Blocks the thread until it has the lock. The running synchronous code is its owner.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   * @throws {DeadlockError} If other code on this thread holds it, or the wait would close a cycle.
   */
  lockSync(options?: LockOptions & SyncWaitOptions): LockGuard;
  /**
   * Never waits, and never passes a waiter that is owed the lock. Re-enters wherever `lockSync`
   * would.
   *
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   */
  tryLock(options?: LockOptions): LockGuard | undefined;
  /**
   * Holds the lock until `fn` has settled. Acquires made from inside `fn` re-enter.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   * @throws {DeadlockError} If this is a write lock, and the caller holds its read lock.
   */
  withLock<T>(
    fn: (guard: LockGuard) => T | PromiseLike<T>,
    options?: LockOptions & WaitOptions,
  ): Promise<T>;
  /**
   * Blocks the thread until it has the lock, and holds it while `fn` runs.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   * @throws {DeadlockError} If other code on this thread holds it, or the wait would close a cycle.
   * @throws {TypeError} If `fn` is async.
   */
  withLockSync<T>(
    fn: (guard: LockGuard) => NotThenable<T>,
    options?: LockOptions & SyncWaitOptions,
  ): T;
}
