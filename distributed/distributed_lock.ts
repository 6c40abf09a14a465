import {
  checkFunction,
  checkOptions,
  checkWaitOptions,
} from "../_internal/check.ts";
import {
  currentFrame,
  type Frame,
  runInFrame,
} from "../_internal/lock_context.ts";
import { createTimeoutError, DeadlockError } from "../_internal/errors.ts";
import { currentClock } from "../_internal/event_loop/timer.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { checkDurationWithin, checkMethods, checkName } from "./_check.ts";
import { Lease, release, Stopwatch, type Terms } from "./_lease.ts";
import { DAY, ignore, pause, SECOND, untilGivenUp } from "./_wait.ts";
import type { DistributedLockGuard } from "./distributed_lock_guard.ts";
import { LeaseLostError } from "./lease_lost_error.ts";
import type { LeaseStore } from "./lease_store.ts";

/** Options of a {@linkcode DistributedLock}. */
export interface DistributedLockOptions {
  /** How long the lock outlives a holder that stops renewing it. Default: 30 000. */
  lease?: number;
}

const FIRST_POLL_MS = 8;
const LONGEST_POLL_MS = 250;
/** Other processes can only poll. An object that has held the lock this long leaves them a gap. */
const LONGEST_STREAK_MS = 2 * SECOND;
const GAP_MS = LONGEST_POLL_MS + 50;
const MAX_SLOW_GRANTS = 3;

/** A `withLock` call, as the code inside it sees it. */
class LeaseFrame implements Frame {
  readonly outer = currentFrame();
  readonly store: LeaseStore;
  readonly name: string;
  readonly #guard: DistributedLockGuard;

  constructor(store: LeaseStore, name: string, guard: DistributedLockGuard) {
    this.store = store;
    this.name = name;
    this.#guard = guard;
  }

  get isLive(): boolean {
    return this.#guard.isHeld;
  }
}

/**
 * A lock for every process that shares a {@linkcode LeaseStore}. A hold is a lease that renews
 * itself, so the lock of a holder that dies comes free. It is not re-entrant.
 *
 * A process can be paused past the end of its lease. Pass `guard.signal` to the work, and have
 * what you write to refuse a `guard.token` lower than one it has seen.
 *
 * @example Usage
 * ```ts
 * import { DistributedLock, KvLeaseStore } from "@latchwork/concurrent/distributed";
 * import { assertEquals } from "@std/assert";
 *
 * using kv = await Deno.openKv(":memory:");
 * const lock = new DistributedLock(new KvLeaseStore(kv), "invoices");
 *
 * await lock.withLock(async (guard) => {
 *   assertEquals(guard.token, 1);
 *   assertEquals(await lock.tryLock(), undefined);
 * }, { timeout: 5000 });
 * ```
 */
export class DistributedLock {
  readonly #store: LeaseStore;
  readonly #name: string;
  readonly #duration: number;
  /** Callers on this object, oldest first. Only the first holds the lock or asks the store. */
  readonly #waiters = new Set<() => void>();
  #streakStart = -Infinity;
  #lastHoldEnd = -Infinity;

  /**
   * Locks with one name in one database are one lock.
   *
   * @throws {TypeError} If `store` is not a `LeaseStore`.
   * @throws {RangeError} If the name or the lease is out of range.
   */
  constructor(
    store: LeaseStore,
    name: string,
    options?: DistributedLockOptions,
  ) {
    const action = "create a DistributedLock";
    checkMethods(action, "store", store, "a LeaseStore", [
      "acquire",
      "renew",
      "release",
      "advance",
      "hasReached",
    ]);
    checkName(action, "name", name);
    checkOptions(action, options);
    const { lease = 30 * SECOND } = options ?? {};
    checkDurationWithin(action, "lease", lease, 100, DAY);
    this.#store = store;
    this.#name = name;
    this.#duration = lease;
  }

  /**
   * Waits for the lock. An error of the store ends the wait.
   *
   * @throws {TimeoutError} If the timeout passes first.
   * @throws {DeadlockError} Inside this lock's own `withLock`.
   * @throws {LeaseLostError} If the store keeps taking over half of a lease to grant it.
   */
  lock(options?: WaitOptions): Promise<DistributedLockGuard> {
    checkWaitOptions(`lock "${this.#name}"`, options);
    const timeout = options?.timeout;
    const timeoutError = () =>
      createTimeoutError(`lock "${this.#name}"`, timeout!);
    return untilGivenUp(options, timeoutError, async (signal) => {
      const lease = await this.#acquire(timeout ?? Infinity, signal);
      if (lease === undefined) throw timeoutError();
      return lease;
    }, (late) => late.unlock().catch(ignore));
  }

  /**
   * Asks the store once. Gives `undefined` if the lock is held.
   *
   * @throws {LeaseLostError} If the store keeps taking over half of a lease to grant it.
   */
  tryLock(): Promise<DistributedLockGuard | undefined> {
    return this.#acquire(0, new AbortController().signal);
  }

  /**
   * Runs `fn` under the lock.
   *
   * @throws {TimeoutError} If the timeout passes before the lock is granted.
   * @throws {DeadlockError} Inside this lock's own `withLock`.
   * @throws {LeaseLostError} If `fn` succeeded, but the lease was lost meanwhile.
   */
  withLock<T>(
    fn: (guard: DistributedLockGuard) => T | PromiseLike<T>,
    options?: WaitOptions,
  ): Promise<T> {
    checkFunction(`lock "${this.#name}"`, "fn", fn);
    return this.lock(options).then(async (guard) => {
      const frame = new LeaseFrame(this.#store, this.#name, guard);
      let result: T;
      try {
        result = await runInFrame(frame, () => fn(guard));
      } catch (error) {
        await Promise.resolve(guard[Symbol.asyncDispose]()).catch(ignore);
        throw error;
      }
      await guard[Symbol.asyncDispose]();
      return result;
    });
  }

  async #acquire(
    timeout: number,
    signal: AbortSignal,
  ): Promise<Lease | undefined> {
    const waits = timeout > 0;
    if (waits) this.#refuseNesting();
    else if (this.#waiters.size > 0) return undefined;
    const { promise: turn, resolve: unpark } = Promise.withResolvers<void>();
    const leave = () => this.#leave(unpark);
    // One who gives up leaves at once, so that a call that hangs holds up nobody else.
    signal.addEventListener("abort", leave);
    this.#waiters.add(unpark);
    let lease: Lease | undefined;
    try {
      if (this.#waiters.size > 1) await turn;
      // The gap must not make a short wait for a free lock time out.
      if (timeout > 3 * GAP_MS) await this.#leaveGap(signal);
      for (let poll = FIRST_POLL_MS; !signal.aborted; poll *= 2) {
        lease = await this.#ask(() => {
          this.#lastHoldEnd = currentClock().now();
          leave();
        });
        if (lease !== undefined || !waits) break;
        const longest = Math.min(poll, LONGEST_POLL_MS);
        await pause(longest * (1 + Math.random()) / 2, signal);
        this.#streakStart = currentClock().now();
      }
      return lease;
    } finally {
      if (lease === undefined) leave();
    }
  }

  #refuseNesting(): void {
    for (let frame = currentFrame(); frame !== undefined; frame = frame.outer) {
      if (
        frame instanceof LeaseFrame && frame.store === this.#store &&
        frame.name === this.#name && frame.isLive
      ) {
        throw new DeadlockError(
          `Cannot lock "${this.#name}" inside its own withLock, as a DistributedLock is not re-entrant`,
        );
      }
    }
  }

  #leave(unpark: () => void): void {
    const [first] = this.#waiters;
    this.#waiters.delete(unpark);
    unpark();
    if (first !== unpark) return;
    const [next] = this.#waiters;
    next?.();
  }

  async #leaveGap(signal: AbortSignal): Promise<void> {
    const clock = currentClock();
    const gapLeft = this.#lastHoldEnd + GAP_MS - clock.now();
    if (gapLeft > 0) {
      if (clock.now() - this.#streakStart < LONGEST_STREAK_MS) return;
      await pause(Math.min(gapLeft, GAP_MS), signal);
    }
    if (!signal.aborted) this.#streakStart = clock.now();
  }

  async #ask(onEnd: () => void): Promise<Lease | undefined> {
    const terms: Terms = {
      store: this.#store,
      name: this.#name,
      holder: crypto.randomUUID(),
      duration: this.#duration,
    };
    const { store, name, holder, duration } = terms;
    try {
      // A slow answer has used up much of the lease that it grants. Asking again refreshes it.
      for (let grants = 0; grants < MAX_SLOW_GRANTS; grants++) {
        const age = new Stopwatch();
        const token = await store.acquire(name, holder, duration);
        if (token === undefined) return undefined;
        if (age.elapsed < duration / 2) {
          return new Lease(terms, token, age, onEnd);
        }
      }
      throw new LeaseLostError(
        `Cannot lock "${name}" as the store takes over half of the ${duration} ms lease to answer`,
      );
    } catch (error) {
      // The store may have granted the lease and lost only its answer.
      release(terms);
      throw error;
    }
  }
}
