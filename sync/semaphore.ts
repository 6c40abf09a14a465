import {
  checkFunction,
  checkInteger,
  checkOptions,
  checkWaitOptions,
  MAX_COUNT,
} from "../_internal/check.ts";
import { IllegalLockStateError } from "../_internal/errors.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  checkSyncWaitOptions,
  isAbortedSync,
  waitBlocking,
} from "../_internal/parking/wait_blocking.ts";
import { Line, OvertakingLine } from "../_internal/parking/wait_order.ts";
import { waitAsync } from "../_internal/parking/wait_async.ts";
import {
  type Attempt,
  BARGING,
  FAIR,
  NOT_YET,
  type Request,
} from "../_internal/parking/wait_request.ts";
import { QUEUED, STATE } from "../_internal/parking/wait_table.ts";
import { simulator } from "../_internal/simulator.ts";
import {
  checkSyncCallback,
  checkSyncResult,
  type CoreType,
  fairnessSettings,
  plural,
  QueuedCore,
  showAs,
} from "./_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type {
  FairnessOptions,
  Handle,
  NotThenable,
  PermitOptions,
} from "./types.ts";

/** Permits taken from a `Semaphore`, and the way to give them back. */
export interface Permit extends Disposable {
  /**
   * Gives them back. Disposing afterwards does nothing.
   *
   * @throws {IllegalLockStateError} If they have already been given back.
   */
  release(): void;
}

const ACTION = "acquire from a Semaphore";

/** STATE is QUEUED and the number of free permits. */
class SemaphoreState extends QueuedCore {
  readonly Line = this.settings.fair ? Line : OvertakingLine;
  #requestForOne: Request<Permit> | undefined;

  get available(): number {
    return Atomics.load(this.words, STATE) & MAX_COUNT;
  }

  admits(want: number): boolean {
    return this.available >= want;
  }

  /** Takes nothing while STATE has one of the `forbidden` bits. */
  #take(count: number, forbidden: number): Permit | undefined {
    for (;;) {
      const state = Atomics.load(this.words, STATE);
      if (state & forbidden || (state & MAX_COUNT) < count) return undefined;
      if (
        Atomics.compareExchange(this.words, STATE, state, state - count) ===
          state
      ) {
        return new TakenPermit(this, count);
      }
    }
  }

  /** QUEUED does not show this thread's waiters once they have been passed over. */
  tryFast(count: number): Permit | undefined {
    if (!this.settings.fair) return this.#take(count, 0);
    return this.queue.localQueues.length === 0
      ? this.#take(count, QUEUED)
      : undefined;
  }

  /** A request has no state, so the usual one is made once. */
  request(count: number): Request<Permit> {
    return count === 1
      ? this.#requestForOne ??= this.#newRequest(1)
      : this.#newRequest(count);
  }

  #newRequest(count: number): Request<Permit> {
    return {
      verb: "acquire from",
      want: count,
      fairness: this.settings.fair ? FAIR : BARGING,
      subject: this.facade,
      attempt: (): Attempt<Permit> => this.#take(count, 0) ?? NOT_YET,
      obstacle: () =>
        `it has ${this.describe()}, and the caller wants ${count}`,
    };
  }

  give(count: number): void {
    for (;;) {
      const state = Atomics.load(this.words, STATE);
      if ((state & MAX_COUNT) + count > MAX_COUNT) {
        throw new RangeError(
          `Cannot release to ${this.label} as it can hold at most ${MAX_COUNT} permits: received ${count}`,
        );
      }
      if (
        Atomics.compareExchange(this.words, STATE, state, state + count) !==
          state
      ) continue;
      if (state & QUEUED) this.queue.wake();
      return;
    }
  }

  describe(): string {
    return `${
      plural(this.available, "permit")
    } free, ${this.queue.length} waiting`;
  }
}

class TakenPermit implements Permit {
  readonly #state: SemaphoreState;
  readonly #count: number;
  #isHeld = true;

  constructor(state: SemaphoreState, count: number) {
    this.#state = state;
    this.#count = count;
  }

  release(): void {
    if (!this.#isHeld) {
      throw new IllegalLockStateError(
        `Cannot release to ${this.#state.label} as this permit has already been released`,
      );
    }
    this.#state.give(this.#count);
    this.#isHeld = false;
  }

  [Symbol.dispose](): void {
    if (this.#isHeld) this.release();
  }
}

async function releaseAfter<T>(
  permit: Permit,
  fn: () => T | PromiseLike<T>,
): Promise<T> {
  try {
    return await fn();
  } finally {
    permit.release();
  }
}

function wanted(options: PermitOptions | undefined): number {
  const permits = options?.permits;
  if (permits === undefined) return 1;
  checkInteger(ACTION, "permits", permits, 0);
  return permits;
}

/**
 * A count of permits, which limits how many tasks or threads do something at once.
 *
 * By default whoever can be served goes first, so a large request may wait behind small ones for
 * ever. With `fair`, permits are granted in arrival order.
 *
 * @example Usage
 * ```ts
 * import { Semaphore } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const connections = new Semaphore(2);
 * {
 *   using _permit = await connections.acquire();
 *   assertEquals(connections.availablePermits, 1);
 * }
 * assertEquals(connections.availablePermits, 2);
 * ```
 */
export class Semaphore {
  readonly #state: SemaphoreState;

  static readonly #type: CoreType<SemaphoreState> = {
    kind: "Semaphore",
    create: (settings) => new Semaphore(0, settings).#state,
  };

  /**
   * Makes a semaphore with that many free permits.
   *
   * @throws {RangeError} If `permits` is not an integer from 0 to 2 ** 31 - 1.
   */
  constructor(permits: number, options?: FairnessOptions) {
    checkInteger("create a Semaphore", "permits", permits, 0);
    this.#state = new SemaphoreState(
      Semaphore.#type,
      this,
      fairnessSettings("create a Semaphore", options),
    );
    this.#state.words[STATE] = permits;
    showAs(
      Semaphore.prototype,
      (semaphore) =>
        `${semaphore.#state.label} { ${semaphore.#state.describe()} }`,
    );
  }

  /**
   * The semaphore that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"Semaphore">): Semaphore {
    return fromHandle(Semaphore.#type, handle).facade as Semaphore;
  }

  /**
   * This semaphore, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"Semaphore"> {
    return toHandle(this.#state);
  }

  /** Permits that nobody has. */
  get availablePermits(): number {
    return this.#state.available;
  }

  /** Waiters on all threads. */
  get queueLength(): number {
    return this.#state.queue.length;
  }

  /**
   * Waits for permits.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {RangeError} If `permits` is not an integer from 0 to 2 ** 31 - 1.
   */
  acquire(options?: PermitOptions & WaitOptions): Promise<Permit> {
    checkWaitOptions(ACTION, options);
    const count = wanted(options);
    const state = this.#state;
    const permit = options?.signal?.aborted || simulator()
      ? undefined
      : state.tryFast(count);
    return permit
      ? Promise.resolve(permit)
      : waitAsync(state.queue, state.request(count), options);
  }

  /**
   * The blocking form of {@linkcode Semaphore.acquire}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {RangeError} If `permits` is not an integer from 0 to 2 ** 31 - 1.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the semaphore.
   */
  acquireSync(options?: PermitOptions & SyncWaitOptions): Permit {
    checkSyncWaitOptions(ACTION, options);
    const count = wanted(options);
    const state = this.#state;
    const permit = isAbortedSync(options?.signal)
      ? undefined
      : state.tryFast(count);
    return permit ?? waitBlocking(state.queue, state.request(count), options);
  }

  /**
   * Waits for permits, and has them until `fn` has settled. `options` limit the wait, not `fn`.
   *
   * @throws {TimeoutError} If `timeout` passes before it has them.
   * @throws {RangeError} If `permits` is not an integer from 0 to 2 ** 31 - 1.
   */
  withPermit<T>(
    fn: () => T | PromiseLike<T>,
    options?: PermitOptions & WaitOptions,
  ): Promise<T> {
    checkFunction("run withPermit()", "the callback", fn);
    return this.acquire(options).then((permit) => releaseAfter(permit, fn));
  }

  /**
   * The blocking form of {@linkcode Semaphore.withPermit}.
   *
   * @throws {TimeoutError} If `timeout` passes before it has them.
   * @throws {RangeError} If `permits` is not an integer from 0 to 2 ** 31 - 1.
   * @throws {TypeError} If `fn` is async.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the semaphore.
   */
  withPermitSync<T>(
    fn: () => NotThenable<T>,
    options?: PermitOptions & SyncWaitOptions,
  ): T {
    checkSyncCallback("run withPermitSync()", "withPermit()", fn);
    const permit = this.acquireSync(options);
    try {
      const result = fn();
      checkSyncResult("run withPermitSync()", "withPermit()", result);
      return result;
    } finally {
      permit.release();
    }
  }

  /**
   * Never waits. On a fair semaphore it does not pass those that do.
   *
   * @throws {RangeError} If `permits` is not an integer from 0 to 2 ** 31 - 1.
   */
  tryAcquire(options?: PermitOptions): Permit | undefined {
    checkOptions(ACTION, options);
    const count = wanted(options);
    const state = this.#state;
    const permit = state.tryFast(count);
    if (permit !== undefined || !state.admits(count)) return permit;
    const result = state.queue.tryOnce(state.request(count));
    return result === NOT_YET ? undefined : result;
  }

  /**
   * Adds permits, for signalling. An acquired `Permit` is given back through itself.
   *
   * @throws {RangeError} If `permits` is not a count, or the total would pass 2 ** 31 - 1.
   */
  release(permits: number = 1): void {
    checkInteger("release to a Semaphore", "permits", permits, 0);
    this.#state.give(permits);
  }
}
