import { type CoreType, fairnessSettings, showAs } from "./_core.ts";
import { isLockHeldBy, LockState } from "./_lock/lock_state.ts";
import { ReadLocker } from "./_lock/read_locker.ts";
import { ReaderTable } from "./_lock/reader_table.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import { WriteLocker } from "./_lock/write_locker.ts";
import type { ExclusiveLock, FairnessOptions, Handle, Lock } from "./types.ts";

/** For `Condition.fromHandle`, which needs more of a lock than its public class shows. */
export let READ_WRITE_LOCK: CoreType<LockState>;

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
  readonly #state: LockState;

  static {
    READ_WRITE_LOCK = {
      kind: "ReadWriteLock",
      create: (settings) => new ReadWriteLock(settings).#state,
      isHeldBy: isLockHeldBy,
    };
    showAs(
      this.prototype,
      (lock) => `${lock.#state.label} { ${lock.#state.describe()} }`,
    );
  }

  /** Makes a free lock. */
  constructor(options?: FairnessOptions) {
    const settings = fairnessSettings("create a ReadWriteLock", options);
    this.#state = new LockState(
      READ_WRITE_LOCK,
      this,
      settings,
      new ReaderTable(),
    );
    const writeLocker = new WriteLocker(this.#state);
    this.writeLock = writeLocker;
    this.readLock = new ReadLocker(writeLocker);
  }

  /** The lock that `handle` came from. On one thread it is always the same object. */
  static fromHandle(handle: Handle<"ReadWriteLock">): ReadWriteLock {
    return fromHandle(READ_WRITE_LOCK, handle).facade as ReadWriteLock;
  }

  /** This lock, in a form that survives `postMessage`. */
  toHandle(): Handle<"ReadWriteLock"> {
    return toHandle(this.#state);
  }

  /** Read holds on all threads. */
  get readLockCount(): number {
    return this.#state.readers!.totalHolds;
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
