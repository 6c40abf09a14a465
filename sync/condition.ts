import { checkInteger, checkWaitOptions } from "../_internal/check.ts";
import { monotonicTime } from "../_internal/runtime/platform.ts";
import { IllegalLockStateError } from "../_internal/errors.ts";
import { currentClock } from "../_internal/event_loop/timer.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  checkSyncWaitOptions,
  isAbortedSync,
} from "../_internal/parking/wait_blocking.ts";
import { holdOf } from "./_lock/blocking_holds.ts";
import { type Channel, LockConditionWait } from "./_lock/condition_wait.ts";
import {
  checkSyncCallback,
  checkSyncResult,
  labelOf,
  nameSettings,
  showAs,
} from "./_core.ts";
import type { Hold } from "./_lock/hold.ts";
import { checkKind, fromHandle, idOf, toHandle } from "./_registry.ts";
import type { WriteLocker } from "./_lock/write_locker.ts";
import { BARE_READ_WRITE_LOCK, REENTRANT_LOCK } from "./_lock/lock_core.ts";
import type { Handle, Lock, LockGuard, NameOptions } from "./types.ts";

/** A lock with one owner at a time, which can therefore have conditions. */
export interface ExclusiveLock extends Lock {
  /**
   * A new condition, with waiters of its own.
   *
   * @throws {TypeError} If an option has the wrong type.
   */
  newCondition(options?: NameOptions): Condition;
}

interface ConditionHandle extends Handle<"Condition"> {
  readonly lock: Handle<string>;
  readonly number: number;
  readonly name: string | undefined;
}

/** Gets past the private constructor, which takes this function as its key. */
function conditionOf(
  locker: WriteLocker,
  number: number,
  name: string | undefined,
): Condition {
  return Reflect.construct(Condition, [conditionOf, locker, number, name]);
}

/** What a lock's `newCondition` does. */
export function newCondition(
  locker: WriteLocker,
  options: NameOptions | undefined,
): Condition {
  const { name } = nameSettings("create a Condition", options);
  return conditionOf(locker, locker.state.newChannel(), name);
}

const ACTION = "await a Condition";
const INSTEAD_OF_ASYNC = "a plain function";

/** The conditions that have a handle, so that each is one object on this thread. */
const shared = new Map<string, WeakRef<Condition>>();
let finalizer: FinalizationRegistry<string> | undefined;

function forget(key: string): void {
  if (shared.get(key)?.deref() === undefined) shared.delete(key);
}

function holdIn(guard: LockGuard): Hold {
  return holdOf(ACTION, "the first argument", guard);
}

function holdsNow(predicate: () => boolean): boolean {
  const result = predicate();
  checkSyncResult(ACTION, INSTEAD_OF_ASYNC, result);
  return result;
}

/**
 * Lets the owner of a lock give it up until another owner signals. Made by `newCondition`.
 *
 * A wait gives up all of the owner's holds, and has them back before it returns, times out or
 * aborts. Only a dead holder, a deadlock or `shutdownNow` leaves `guard.isHeld` false; unwinding
 * then releases nothing.
 *
 * @example Usage
 * ```ts
 * import { ReentrantLock } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const lock = new ReentrantLock();
 * const notEmpty = lock.newCondition();
 * const jobs: string[] = [];
 *
 * const next = lock.withLock(async (guard) => {
 *   await notEmpty.waitFor(guard, () => jobs.length > 0);
 *   return jobs.shift();
 * });
 * await lock.withLock(() => {
 *   jobs.push("resize");
 *   notEmpty.signal();
 * });
 * assertEquals(await next, "resize");
 * ```
 */
export class Condition {
  readonly #channel: Channel;
  readonly #name: string | undefined;

  private constructor(
    key: unknown,
    locker: WriteLocker,
    number: number,
    name: string | undefined,
  ) {
    if (key !== conditionOf) {
      throw new TypeError(
        "Cannot create a Condition as it needs a lock: call lock.newCondition()",
      );
    }
    const label = labelOf("Condition", name);
    this.#channel = { locker, number, label, facade: this };
    this.#name = name;
    showAs(Condition.prototype, (condition) => {
      const { label, locker } = condition.#channel;
      return `${label} of ${locker.state.label} { ${condition.waiterCount} waiting }`;
    });
  }

  /**
   * The condition that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"Condition">): Condition {
    checkKind("Condition", handle);
    const { lock, number, name } = handle as ConditionHandle;
    const state = fromHandle(
      lock?.kind === BARE_READ_WRITE_LOCK.kind
        ? BARE_READ_WRITE_LOCK
        : REENTRANT_LOCK,
      lock,
    );
    checkInteger("make a Condition from a handle", "its number", number, 1);
    return shared.get(`${idOf(state)}#${number}`)?.deref() ??
      conditionOf(state.writeLocker, number, name).#remember();
  }

  /**
   * This condition and its lock, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"Condition"> {
    const { locker, number } = this.#channel;
    const handle: ConditionHandle = {
      kind: "Condition",
      lock: toHandle(locker.state),
      number,
      name: this.#name,
    };
    this.#remember();
    return handle;
  }

  #remember(): this {
    const key = `${idOf(this.#channel.locker.state)}#${this.#channel.number}`;
    if (shared.get(key)?.deref() === this) return this;
    shared.set(key, new WeakRef(this));
    (finalizer ??= new FinalizationRegistry(forget)).register(this, key);
    return this;
  }

  /** Waiters on all threads that have not been signalled. */
  get waiterCount(): number {
    return this.#channel.locker.state.queue.dormantCount(this.#channel.number);
  }

  /**
   * Waits for a signal. If one races the timeout or the abort, either this wait returns or the next
   * waiter gets it.
   *
   * @throws {IllegalLockStateError} If `guard` does not hold the lock.
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder of the lock dies.
   */
  await(guard: LockGuard, options?: WaitOptions): Promise<void> {
    const hold = holdIn(guard);
    checkWaitOptions(ACTION, options);
    try {
      return this.#newWait(hold).run(options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * The blocking form of {@linkcode Condition.await}.
   *
   * @throws {IllegalLockStateError} If `guard` does not hold the lock.
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder of the lock dies.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the lock.
   */
  awaitSync(guard: LockGuard, options?: SyncWaitOptions): void {
    const hold = holdIn(guard);
    checkSyncWaitOptions(ACTION, options);
    this.#newWait(hold).runSync(options);
  }

  /**
   * Waits until `predicate`, read under the lock, is true; `timeout` covers the whole.
   *
   * @throws {IllegalLockStateError} If `guard` does not hold the lock.
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder of the lock dies.
   */
  waitFor(
    guard: LockGuard,
    predicate: () => boolean,
    options?: WaitOptions,
  ): Promise<void> {
    const hold = holdIn(guard);
    checkSyncCallback(ACTION, INSTEAD_OF_ASYNC, predicate);
    checkWaitOptions(ACTION, options);
    return this.#waitFor(
      hold,
      predicate,
      options?.timeout ?? Infinity,
      options?.signal,
    );
  }

  async #waitFor(
    guard: Hold,
    predicate: () => boolean,
    limit: number,
    signal?: AbortSignal,
  ): Promise<void> {
    this.#checkHeld(guard);
    signal?.throwIfAborted();
    const clock = currentClock();
    const deadline = clock.now() + limit;
    for (
      let timeout = limit;
      !holdsNow(predicate);
      timeout = Math.max(deadline - clock.now(), 0)
    ) {
      await this.#newWait(guard).run({ timeout, signal });
    }
  }

  /**
   * The blocking form of {@linkcode Condition.waitFor}.
   *
   * @throws {IllegalLockStateError} If `guard` does not hold the lock.
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {OwnerDiedError} If a holder of the lock dies.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the lock.
   */
  waitForSync(
    guard: LockGuard,
    predicate: () => boolean,
    options?: SyncWaitOptions,
  ): void {
    const hold = holdIn(guard);
    checkSyncCallback(ACTION, INSTEAD_OF_ASYNC, predicate);
    checkSyncWaitOptions(ACTION, options);
    this.#checkHeld(hold);
    const { timeout: limit = Infinity, signal } = options ?? {};
    if (isAbortedSync(signal)) throw signal.reason;
    const deadline = monotonicTime() + limit;
    for (
      let timeout = limit;
      !holdsNow(predicate);
      timeout = Math.max(deadline - monotonicTime(), 0)
    ) {
      this.#newWait(hold).runSync({ timeout, signal });
    }
  }

  /**
   * Wakes the oldest waiter, once the lock is free. This thread must hold the lock.
   *
   * @throws {IllegalLockStateError} If this thread does not hold the lock.
   */
  signal(): void {
    this.#checkSignaller();
    this.#channel.locker.state.queue.signal(this.#channel.number);
  }

  /**
   * Wakes every waiter, oldest first. This thread must hold the lock.
   *
   * @throws {IllegalLockStateError} If this thread does not hold the lock.
   */
  signalAll(): void {
    this.#checkSignaller();
    this.#channel.locker.state.queue.signalAll(this.#channel.number, false);
  }

  #checkSignaller(): void {
    const { locker, label } = this.#channel;
    if (locker.holdCount > 0) return;
    throw new IllegalLockStateError(
      `Cannot signal ${label} as this thread does not hold ${locker.state.label}`,
    );
  }

  #checkHeld(guard: Hold): void {
    const { locker, label } = this.#channel;
    const lock = locker.state.label;
    let cause: string;
    if (guard.locker !== locker) {
      cause = `the guard is not an exclusive hold of ${lock}`;
    } else if (!guard.isHeld) cause = `the guard no longer holds ${lock}`;
    else if (locker.hasBusyBranch(guard)) {
      cause =
        `another nested hold of ${lock} is still in use: let it end first, or wait with its guard`;
    } else return;
    throw new IllegalLockStateError(`Cannot await ${label} as ${cause}`);
  }

  #newWait(guard: Hold): LockConditionWait {
    this.#checkHeld(guard);
    return new LockConditionWait(this.#channel, guard);
  }
}
