import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import { fairnessSettings, NO_SETTINGS, showAs } from "./_core.ts";
import { type LockCore, REENTRANT_LOCK } from "./_lock/lock_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { WriteLocker } from "./_lock/write_locker.ts";
import {
  type Condition,
  type ExclusiveLock,
  newCondition,
} from "./condition.ts";
import type {
  FairnessOptions,
  Handle,
  LockGuard,
  LockOptions,
  NameOptions,
  NotThenable,
} from "./types.ts";

/** The core that `fromHandle` is making a lock for. */
let received: LockCore | undefined;

function takeCore(): LockCore {
  const core = received ?? REENTRANT_LOCK.create(NO_SETTINGS);
  received = undefined;
  return core;
}

/**
 * A lock with one owner at a time, among async tasks and among threads.
 *
 * By default a running task may take a free lock ahead of those that wait, until one of them has
 * waited for about a millisecond. With `fair`, it is granted in arrival order.
 *
 * @example Usage
 * ```ts
 * import { ReentrantLock } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const lock = new ReentrantLock({ name: "balance" });
 * let balance = 0;
 * const deposit = (amount: number) =>
 *   lock.withLock(async () => {
 *     const before = await Promise.resolve(balance);
 *     balance = before + amount;
 *   });
 *
 * await Promise.all([deposit(1), deposit(2)]);
 * assertEquals(balance, 3);
 * ```
 */
export class ReentrantLock implements ExclusiveLock {
  // With an initializer the compiler takes it for a constant, which saves a tenth of a `lockSync`.
  readonly #locker: WriteLocker = takeCore().writeLocker;

  /**
   * Makes a free lock.
   *
   * @throws {TypeError} If an option has the wrong type.
   */
  constructor(options?: FairnessOptions) {
    const core = this.#locker.state;
    core.settings = fairnessSettings("create a ReentrantLock", options);
    core.facade = this;
    showAs(
      ReentrantLock.prototype,
      (lock) =>
        `${lock.#locker.state.label} { ${lock.#locker.state.describe()} }`,
    );
  }

  /**
   * The lock that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"ReentrantLock">): ReentrantLock {
    const core = fromHandle(REENTRANT_LOCK, handle);
    try {
      return core.facade as ReentrantLock | undefined ??
        new ReentrantLock((received = core).settings);
    } finally {
      // After a stack overflow, the next new lock would get this core.
      received = undefined;
    }
  }

  /**
   * This lock, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"ReentrantLock"> {
    return toHandle(this.#locker.state);
  }

  /** Whether any thread holds it. */
  get isLocked(): boolean {
    return this.#locker.state.writer !== 0;
  }

  /** How many nested holds its owner has, if the owner is on this thread; otherwise 0. */
  get holdCount(): number {
    return this.#locker.holdCount;
  }

  /** Waiters on all threads. */
  get queueLength(): number {
    return this.#locker.queueLength;
  }

  /**
   * Waits for the lock. The guard is its owner, so only `{ owner: guard }` re-enters.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   */
  lock(options?: LockOptions & WaitOptions): Promise<LockGuard> {
    return this.#locker.lock(options);
  }

  /**
   * Blocks the thread until it has the lock. The running synchronous code is its owner.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   * @throws {DeadlockError} If other code on this thread holds it, or the wait would close a cycle.
   */
  lockSync(options?: LockOptions & SyncWaitOptions): LockGuard {
    return this.#locker.lockSync(options);
  }

  /**
   * Never waits, and never passes a waiter that is owed the lock. Re-enters wherever `lockSync`
   * would.
   *
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   */
  tryLock(options?: LockOptions): LockGuard | undefined {
    return this.#locker.tryLock(options);
  }

  /**
   * Holds the lock until `fn` has settled. Acquires made from inside `fn` re-enter.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder has died, unless `recover` is set.
   * @throws {IllegalLockStateError} If `owner` does not hold this lock.
   */
  withLock<T>(
    fn: (guard: LockGuard) => T | PromiseLike<T>,
    options?: LockOptions & WaitOptions,
  ): Promise<T> {
    return this.#locker.withLock(fn, options);
  }

  /**
   * The blocking form of {@linkcode ReentrantLock.withLock}. `fn` must not be async.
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
  ): T {
    return this.#locker.withLockSync(fn, options);
  }

  /**
   * A new condition, with waiters of its own.
   *
   * @throws {TypeError} If an option has the wrong type.
   */
  newCondition(options?: NameOptions): Condition {
    return newCondition(this.#locker, options);
  }
}
