import { checkFunction, checkWaitOptions } from "../_internal/check.ts";
import { DeadlockError } from "../_internal/errors.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  checkSyncWaitOptions,
  isAbortedSync,
} from "../_internal/parking/wait_blocking.ts";
import {
  checkSyncCallback,
  checkSyncResult,
  type CoreType,
  nameSettings,
  showAs,
} from "./_core.ts";
import { isWrittenBy, LockState, SPARE } from "./_lock/lock_state.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import { WriteLocker } from "./_lock/write_locker.ts";
import type { Handle, NameOptions, NotThenable } from "./types.ts";

const DONE = SPARE;
const ACTION = "run a Once";

/**
 * Runs one initialiser among all tasks and threads, while the other callers wait. If it throws, or
 * its pool worker dies, the next caller runs its own.
 *
 * @example Usage
 * ```ts
 * import { Once } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const once = new Once();
 * let connections = 0;
 * const connect = () => once.run(() => connections++);
 *
 * await Promise.all([connect(), connect(), connect()]);
 * assertEquals(connections, 1);
 * ```
 */
export class Once {
  /** The initialiser runs under a lock, which brings deadlock detection and dead holders with it. */
  readonly #locker: WriteLocker;

  static readonly #type: CoreType<LockState> = {
    kind: "Once",
    create: (settings) => new Once(settings).#locker.state,
    isHeldBy: isWrittenBy,
  };

  /**
   * Makes one that has not run.
   *
   * @throws {TypeError} If an option has the wrong type.
   */
  constructor(options?: NameOptions) {
    this.#locker = new WriteLocker(
      new LockState(Once.#type, nameSettings("create a Once", options)),
    );
    this.#locker.state.facade = this;
    showAs(
      Once.prototype,
      (once) =>
        `${once.#locker.state.label} { ${
          once.isDone ? "done" : "not done"
        }, ${once.queueLength} waiting }`,
    );
  }

  /**
   * The `Once` that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"Once">): Once {
    return fromHandle(Once.#type, handle).facade as Once;
  }

  /**
   * This `Once`, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"Once"> {
    return toHandle(this.#locker.state);
  }

  /** Whether an initialiser has finished without throwing. */
  get isDone(): boolean {
    return Atomics.load(this.#locker.state.words, DONE) !== 0;
  }

  /** Callers on all threads that wait for the one that runs. */
  get queueLength(): number {
    return this.#locker.queueLength;
  }

  /**
   * Resolves once `fn`, or another caller's, has succeeded. `options` limit the wait, not `fn`.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {DeadlockError} If the caller is inside the initialiser.
   */
  run(fn: () => unknown, options?: WaitOptions): Promise<void> {
    checkFunction(ACTION, "the callback", fn);
    checkWaitOptions(ACTION, options);
    const { timeout, signal } = options ?? {};
    if (signal?.aborted) return Promise.reject(signal.reason);
    if (this.isDone) return Promise.resolve();
    return this.#locker.withLock(async () => {
      if (!this.#mustRun()) return;
      await fn();
      this.#finish();
    }, { timeout, signal, recover: true });
  }

  /**
   * The blocking form of {@linkcode Once.run}. `fn` must not be async.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {DeadlockError} If the caller is inside the initialiser.
   * @throws {TypeError} If `fn` is async.
   */
  runSync<T>(fn: () => NotThenable<T>, options?: SyncWaitOptions): void {
    checkSyncCallback(ACTION, "run()", fn);
    checkSyncWaitOptions(ACTION, options);
    const { timeout, signal } = options ?? {};
    if (isAbortedSync(signal)) throw signal.reason;
    if (this.isDone) return;
    this.#locker.withLockSync(() => {
      if (!this.#mustRun()) return;
      checkSyncResult(ACTION, "run()", fn());
      this.#finish();
    }, { timeout, signal, recover: true });
  }

  #mustRun(): boolean {
    if (this.isDone) return false;
    if (this.#locker.holdCount === 1) return true;
    throw new DeadlockError(
      `Cannot run ${this.#locker.state.label} as the caller is inside its initialiser; start background work there with withoutLocks()`,
    );
  }

  #finish(): void {
    Atomics.store(this.#locker.state.words, DONE, 1);
  }
}
