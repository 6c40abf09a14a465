import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import { type CoreType, fairnessSettings, showAs } from "./_core.ts";
import { isLockHeldBy, LockState } from "./_lock/lock_state.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import { WriteLocker } from "./_lock/write_locker.ts";
import type { Condition } from "./condition.ts";
import type {
  ExclusiveLock,
  FairnessOptions,
  Handle,
  LockGuard,
  LockOptions,
  NameOptions,
  NotThenable,
} from "./types.ts";

/** For `Condition.fromHandle`, which needs more of a lock than its public class shows. */
export let REENTRANT_LOCK: CoreType<LockState>;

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
  readonly #locker: WriteLocker;

  static {
    REENTRANT_LOCK = {
      kind: "ReentrantLock",
      create: (settings) => new ReentrantLock(settings).#locker.state,
      isHeldBy: isLockHeldBy,
    };
    showAs(
      this.prototype,
      (lock) =>
        `${lock.#locker.state.label} { ${lock.#locker.state.describe()} }`,
    );
  }

  /** Makes a free lock. */
  constructor(options?: FairnessOptions) {
    const settings = fairnessSettings("create a ReentrantLock", options);
    this.#locker = new WriteLocker(
      new LockState(REENTRANT_LOCK, this, settings),
    );
  }

  /** The lock that `handle` came from. On one thread it is always the same object. */
  static fromHandle(handle: Handle<"ReentrantLock">): ReentrantLock {
    return fromHandle(REENTRANT_LOCK, handle).facade as ReentrantLock;
  }

  /** This lock, in a form that survives `postMessage`. */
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

  /** Waits for the lock. The guard is its owner, so only `{ owner: guard }` re-enters. */
  lock(options?: LockOptions & WaitOptions): Promise<LockGuard> {
    return this.#locker.lock(options);
  }

  /** Blocks the thread until it has the lock. The running synchronous code is its owner. */
  lockSync(options?: LockOptions & SyncWaitOptions): LockGuard {
    return this.#locker.lockSync(options);
  }

  /** Never waits, and never passes a waiter that is owed the lock. Re-enters wherever `lockSync` would. */
  tryLock(options?: LockOptions): LockGuard | undefined {
    return this.#locker.tryLock(options);
  }

  /** Holds the lock until `fn` has settled. Acquires made from inside `fn` re-enter. */
  withLock<T>(
    fn: (guard: LockGuard) => T | PromiseLike<T>,
    options?: LockOptions & WaitOptions,
  ): Promise<T> {
    return this.#locker.withLock(fn, options);
  }

  /** The blocking form of {@linkcode ReentrantLock.withLock}. `fn` must not be async. */
  withLockSync<T>(
    fn: (guard: LockGuard) => NotThenable<T>,
    options?: LockOptions & SyncWaitOptions,
  ): T {
    return this.#locker.withLockSync(fn, options);
  }

  /** A new condition, with waiters of its own. */
  newCondition(options?: NameOptions): Condition {
    return this.#locker.newCondition(options);
  }
}
