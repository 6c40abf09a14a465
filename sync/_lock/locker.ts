// The five ways to acquire, and the search for the caller's own hold, for both kinds of lock.

import {
  checkFunction,
  checkOptional,
  checkOptions,
  checkWaitOptions,
  isThenable,
} from "../../_internal/check.ts";
import { currentFrame, runInFrame } from "../../_internal/lock_context.ts";
import {
  DeadlockError,
  IllegalLockStateError,
} from "../../_internal/errors.ts";
import { onAbort } from "../../_internal/event_loop/give_up.ts";
import { RESOLVED } from "../../_internal/runtime/platform.ts";
import { spinUntil } from "../../_internal/parking/spin.ts";
import { currentClock } from "../../_internal/event_loop/timer.ts";
import type { SyncWaitOptions, WaitOptions } from "../../_internal/types.ts";
import {
  checkSyncWaitOptions,
  inlineModeHint,
  isAbortedSync,
} from "../../_internal/parking/wait_blocking.ts";
import { waitAsync } from "../../_internal/parking/wait_async.ts";
import { NOT_YET } from "../../_internal/parking/wait_request.ts";
import { simulator } from "../../_internal/simulator.ts";
import { Acquisition } from "./acquisition.ts";
import { BlockingGuard, type BlockingHolds, holdOf } from "./blocking_holds.ts";
import { checkSyncCallback, checkSyncResult } from "../_core.ts";
import {
  BY_AWAIT,
  BY_CALL,
  BY_GUARD,
  BY_RUN,
  Hold,
  type Ownership,
} from "./hold.ts";
import { type LockState, READ, WRITE } from "./lock_state.ts";
import { doubtOwnGuard, MarkingGuard, mayMark } from "./marking_guard.ts";
import { findSuspended } from "./ownership.ts";
import type { Lock, LockGuard, LockOptions, NotThenable } from "../types.ts";

/** `isOrdered` is for `withLocks`, whose order among its keys is safe however it changes. */
export type AsyncOptions =
  | (LockOptions & WaitOptions & { isOrdered?: boolean })
  | undefined;
type SyncOptions = (LockOptions & SyncWaitOptions) | undefined;

class HoldAcquisition extends Acquisition<Hold> {
  readonly #locker: Locker;
  readonly #ownership: Ownership;

  constructor(
    locker: Locker,
    ownership: Ownership,
    options: LockOptions | undefined,
  ) {
    super(
      locker.state,
      locker.isExclusive ? WRITE : READ,
      options?.recover === true,
    );
    this.#locker = locker;
    this.#ownership = ownership;
  }

  granted(): Hold {
    return this.#locker.newHold(this.#ownership);
  }
}

function ownerIn(options: LockOptions | undefined): Hold | undefined {
  const owner = options?.owner;
  return owner === undefined ? undefined : holdOf("lock", "owner", owner);
}

function checkLockOptions(options: LockOptions | undefined): void {
  ownerIn(options);
  checkOptional("lock", "recover", options?.recover, "boolean");
}

/** Not an async function, whose frame would double the memory of each queued call. */
function holdDuring<T>(
  hold: Hold,
  fn: (guard: LockGuard) => T | PromiseLike<T>,
): T | Promise<T> {
  let isPending = false;
  try {
    hold.outer = currentFrame();
    const result = runInFrame(hold, fn);
    isPending = isThenable(result);
    return isPending
      ? releaseAfter(hold, result as PromiseLike<T>)
      : result as T;
  } finally {
    if (!isPending) hold.end();
  }
}

/** `holdDuring` in a microtask, for a hold that needed no wait. It makes one promise, not three. */
export async function holdDuringSoon<T>(
  hold: Hold,
  fn: (guard: LockGuard) => T | PromiseLike<T>,
): Promise<T> {
  await RESOLVED;
  try {
    hold.outer = currentFrame();
    const result = runInFrame(hold, fn);
    return isThenable(result) ? await result as T : result;
  } finally {
    hold.end();
  }
}

async function releaseAfter<T>(hold: Hold, result: PromiseLike<T>): Promise<T> {
  try {
    return await result;
  } finally {
    hold.end();
  }
}

export abstract class Locker implements Lock {
  declare readonly state: LockState;
  declare readonly blocking: BlockingHolds;
  declare readonly isExclusive: boolean;

  constructor(state: LockState, blocking: BlockingHolds, isExclusive: boolean) {
    this.state = state;
    this.blocking = blocking;
    this.isExclusive = isExclusive;
  }

  /** Takes the shared state by the uncontended path. */
  protected abstract tryTakeShared(): boolean;
  /** Gives it back, for a hold that has no scope. */
  abstract releaseShared(): void;
  /** The hold that the caller would re-enter. `blocking` says if blocking holds count. */
  protected abstract findOwner(
    named: Hold | undefined,
    blocking: boolean,
  ): Hold | undefined;
  /** Nests a hold in `owner`, if that takes no waiting. */
  protected abstract tryReenter(
    owner: Hold,
    ownership: Ownership,
    named: Hold | undefined,
  ): Hold | undefined;
  /** After `tryReenter` has failed. */
  protected abstract awaitReentry(
    owner: Hold,
    ownership: Ownership,
    options: AsyncOptions,
  ): Promise<Hold>;
  /**
   * For a blocking acquire while other code on this thread has the lock, when parking would never
   * end. Gives a hold, or the cause for a `DeadlockError`, or `undefined` if parking is safe.
   */
  protected abstract shortCircuit(
    owner: Hold | undefined,
  ): Hold | string | undefined;
  abstract release(hold: Hold): void;

  /** For a thread that has the shared state. */
  newHold(ownership: Ownership): Hold {
    this.state.heldBy = ownership;
    return ownership === BY_RUN
      ? this.blocking.add(this)
      : ownership === BY_AWAIT && mayMark()
      ? new MarkingGuard(this, ownership)
      : new Hold(this, ownership);
  }

  #tryFast(ownership: Ownership): Hold | undefined {
    return this.tryTakeShared() ? this.newHold(ownership) : undefined;
  }

  lock(options?: LockOptions & WaitOptions): Promise<LockGuard> {
    const hold = this.#acquire(BY_AWAIT, options);
    // Unlike `instanceof`, a read tells the compiler the hold's class, and so that it has no `then`.
    return (hold as Hold).isLive
      ? Promise.resolve(hold)
      : hold as Promise<Hold>;
  }

  lockSync(options?: LockOptions & SyncWaitOptions): LockGuard {
    const hold = options === undefined && this.tryTakeShared()
      ? this.blocking.addLazily(this)
      : this.#acquireSync(options);
    return new BlockingGuard(this, hold);
  }

  tryLock(options?: LockOptions): LockGuard | undefined {
    checkOptions("lock", options);
    checkLockOptions(options);
    const named = this.#namedOwner(options);
    const hold = named === undefined ? this.#tryFast(BY_GUARD) : undefined;
    if (hold !== undefined) return hold;
    const owner = this.findOwner(named, true);
    if (owner !== undefined) return this.tryReenter(owner, BY_GUARD, named);
    const result = this.state.queue.tryOnce(
      new HoldAcquisition(this, BY_GUARD, options),
    );
    return result === NOT_YET ? undefined : result;
  }

  withLock<T>(
    fn: (guard: LockGuard) => T | PromiseLike<T>,
    options?: LockOptions & WaitOptions,
  ): Promise<T> {
    checkFunction("run withLock()", "the callback", fn);
    const hold = this.#acquire(BY_CALL, options);
    return hold instanceof Hold
      ? holdDuringSoon(hold, fn)
      : hold.then((hold) => holdDuring(hold, fn));
  }

  withLockSync<T>(
    fn: (guard: LockGuard) => NotThenable<T>,
    options?: LockOptions & SyncWaitOptions,
  ): T {
    const action = "run withLockSync()";
    checkSyncCallback(action, "withLock()", fn);
    const guard = this.lockSync(options);
    try {
      const result = fn(guard);
      checkSyncResult(action, "withLock()", result);
      return result;
    } finally {
      guard[Symbol.dispose]();
    }
  }

  #acquire(ownership: Ownership, options: AsyncOptions): Hold | Promise<Hold> {
    if (options !== undefined) {
      checkWaitOptions("lock", options);
      checkLockOptions(options);
      if (options.signal?.aborted) return Promise.reject(options.signal.reason);
    }
    // QUEUED is clear while this thread's waiters are passed over, but they still come first.
    const mayBarge = options?.owner === undefined &&
      this.state.queue.localQueues.length === 0 && simulator() === undefined;
    return (mayBarge ? this.#tryFast(ownership) : undefined) ??
      this.#acquireSlow(ownership, options);
  }

  #acquireSlow(
    ownership: Ownership,
    options: AsyncOptions,
  ): Hold | Promise<Hold> {
    try {
      const suspended = ownerIn(options);
      if (suspended?.locker.state === this.state && suspended.isSuspended) {
        return this.#stray(suspended, ownership, options);
      }
      const named = this.#namedOwner(options);
      if (named === undefined) doubtOwnGuard(this.state);
      const owner = this.findOwner(named, named !== undefined);
      if (owner !== undefined) {
        return this.tryReenter(owner, ownership, named) ??
          this.awaitReentry(owner, ownership, options);
      }
      const home = findSuspended(this.state);
      return home
        ? this.#stray(home, ownership, options)
        : this.contend(ownership, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Queues for the shared state, as the owner of nothing. */
  contend(ownership: Ownership, options: AsyncOptions): Promise<Hold> {
    return waitAsync(
      this.state.queue,
      new HoldAcquisition(this, ownership, options),
      options,
    );
  }

  /**
   * An acquire from inside the hold `home`, which a condition wait has given up. It contends like
   * any other until `home` has the lock back, and then starts again in order to re-enter.
   */
  async #stray(
    home: Hold,
    ownership: Ownership,
    options: AsyncOptions,
  ): Promise<Hold> {
    options?.signal?.throwIfAborted();
    const { strays } = home.scope!.tree;
    const retry = this.retrier(ownership, options);
    const controller = new AbortController();
    const recall = () => controller.abort(recall);
    const unsubscribe = options?.signal &&
      onAbort(options.signal, (reason) => controller.abort(reason));
    strays.add(recall);
    try {
      return await this.contend(ownership, {
        ...options,
        signal: controller.signal,
      });
    } catch (error) {
      if (error !== recall) throw error;
    } finally {
      strays.delete(recall);
      unsubscribe?.();
    }
    return retry();
  }

  /** Gives a function that starts the acquire again, with what is left of its timeout. */
  protected retrier(
    ownership: Ownership,
    options: AsyncOptions,
  ): () => Hold | Promise<Hold> {
    const clock = currentClock();
    const deadline = clock.now() + (options?.timeout ?? Infinity);
    return () => {
      const named = ownerIn(options);
      const owner = named?.isHeld || named?.isSuspended ? named : undefined;
      return this.#acquire(ownership, {
        ...options,
        owner,
        timeout: Math.max(deadline - clock.now(), 0),
      });
    };
  }

  #acquireSync(options: SyncOptions): Hold {
    const named = options === undefined ? undefined : this.#checkSync(options);
    let hold = options !== undefined && named === undefined
      ? this.#tryFast(BY_RUN)
      : undefined;
    if (hold !== undefined) return hold;
    const owner = this.findOwner(named, true);
    hold = owner && this.tryReenter(owner, BY_RUN, named);
    if (hold !== undefined) return hold;
    const acquisition = new HoldAcquisition(this, BY_RUN, options);
    const outcome = this.shortCircuit(owner);
    if (outcome === undefined) {
      return this.#spin(options) ?? acquisition.block(options);
    }
    if (outcome instanceof Hold) return outcome;
    simulator()?.noteBlocked(this.state.queue);
    if (
      options?.timeout === 0 && (owner === undefined || owner.locker === this)
    ) {
      throw this.state.queue.timeoutError(acquisition, 0);
    }
    throw new DeadlockError(
      `Cannot lock ${this.state.label} as ${outcome}${inlineModeHint()}`,
    );
  }

  /** A short hold on another thread often ends sooner than this thread could park. */
  #spin(options: SyncOptions): Hold | undefined {
    const { state } = this;
    const isFutile = state.settings.fair || !state.queue.table.isShared ||
      options?.timeout === 0 || this.isExclusive && state.readers !== undefined;
    let hold: Hold | undefined;
    if (!isFutile) {
      spinUntil(
        state.spins,
        () => state.isOpen && (hold = this.#tryFast(BY_RUN)) !== undefined,
      );
    }
    return hold;
  }

  #checkSync(options: LockOptions & SyncWaitOptions): Hold | undefined {
    checkSyncWaitOptions("lock", options);
    checkLockOptions(options);
    if (isAbortedSync(options.signal)) throw options.signal.reason;
    return this.#namedOwner(options);
  }

  #namedOwner(options: LockOptions | undefined): Hold | undefined {
    const owner = ownerIn(options);
    if (
      owner === undefined || owner.locker.state === this.state && owner.isHeld
    ) return owner;
    const cause = owner.locker.state === this.state
      ? "the owner's guard no longer holds it"
      : `the owner's guard is that of another lock, ${owner.locker.state.label}`;
    throw new IllegalLockStateError(
      `Cannot re-enter ${this.state.label} as ${cause}`,
    );
  }
}

export const HELD_BY_OTHER_CODE =
  "other code on this thread holds it, and cannot release it while the thread blocks; use withLock(), or pass { owner: guard } to re-enter";
