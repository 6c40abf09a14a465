import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import { fairnessSettings, showAs } from "./_core.ts";
import type { Locker } from "./_lock/locker.ts";
import { ReadLocker } from "./_lock/read_locker.ts";
import {
  READ_WRITE_LOCK,
  ReadWriteCore,
  readWriteCoreOf,
} from "./_lock/read_write_core.ts";
import type { WriteLocker } from "./_lock/write_locker.ts";
import { toHandle } from "./_registry.ts";
import {
  type Condition,
  type ExclusiveLock,
  newCondition,
} from "./condition.ts";
import type {
  FairnessOptions,
  Handle,
  Lock,
  LockGuard,
  LockOptions,
  NameOptions,
  NotThenable,
} from "./types.ts";

/** One of the two locks. It shows the user nothing but the `Lock` methods. */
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

class WriteSide extends Side implements ExclusiveLock {
  newCondition(options?: NameOptions): Condition {
    return newCondition(Side.lockerOf(this) as WriteLocker, options);
  }
}

/**
 * A lock for any number of readers or one writer. Neither side starves. A writer may take the
 * read lock and so downgrade; a reader that asks for the write lock gets a `DeadlockError`.
 *
 * @example Usage
 * ```ts
 * import { ReadWriteLock } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const { readLock, writeLock } = new ReadWriteLock();
 * const rates = new Map<string, number>();
 *
 * await writeLock.withLock(() => rates.set("EUR", 1.08));
 * assertEquals(await readLock.withLock(() => rates.get("EUR")), 1.08);
 * ```
 */
export class ReadWriteLock {
  /** The shared side. */
  readonly readLock: Lock;
  /** The exclusive side. */
  readonly writeLock: ExclusiveLock;
  readonly #state: ReadWriteCore;

  /**
   * Makes a free lock.
   *
   * @throws {TypeError} If an option has the wrong type.
   */
  constructor(options?: FairnessOptions) {
    // `fromHandle` passes a core in place of options.
    const core = options instanceof ReadWriteCore
      ? options
      : READ_WRITE_LOCK.create(
        fairnessSettings("create a ReadWriteLock", options),
      );
    core.facade = this;
    this.#state = core;
    this.writeLock = new WriteSide(core.writeLocker);
    this.readLock = new Side(new ReadLocker(core.writeLocker));
    showAs(
      ReadWriteLock.prototype,
      (lock) => `${lock.#state.label} { ${lock.#state.describe()} }`,
    );
  }

  /**
   * The lock that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"ReadWriteLock">): ReadWriteLock {
    const core = readWriteCoreOf(handle);
    return core.facade as ReadWriteLock | undefined ??
      new ReadWriteLock(core as FairnessOptions);
  }

  /**
   * This lock, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"ReadWriteLock"> {
    return toHandle(this.#state);
  }

  /** Read holds on all threads. */
  get readLockCount(): number {
    return this.#state.readers.totalHolds;
  }

  /** Whether any thread holds the write lock. */
  get isWriteLocked(): boolean {
    return this.#state.queue.exclusive(() => this.#state.writer !== 0);
  }

  /** Waiters for either side, on all threads. */
  get queueLength(): number {
    return this.#state.writeLocker.queueLength;
  }
}
