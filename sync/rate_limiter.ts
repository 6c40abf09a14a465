import {
  checkInteger,
  checkOptions,
  checkPositive,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import { type Clock, currentClock } from "../_internal/event_loop/timer.ts";
import {
  serveLocalQueues,
  waitAsync,
} from "../_internal/parking/wait_async.ts";
import {
  checkSyncWaitOptions,
  waitBlocking,
} from "../_internal/parking/wait_blocking.ts";
import {
  type Attempt,
  BARGING,
  NOT_YET,
  type Request,
  type Served,
} from "../_internal/parking/wait_request.ts";
import { passOverAhead, wantedAhead } from "../_internal/parking/wait_queue.ts";
import { SLAB_TABLES } from "../_internal/parking/wait_table.ts";
import { simulator } from "../_internal/simulator.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  type CoreType,
  nameSettings,
  plural,
  QueuedCore,
  showAs,
} from "./_core.ts";
import { PermitTimer } from "./_permit_timer.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions, PermitOptions } from "./types.ts";

/** Options for a `RateLimiter`. */
export interface RateLimiterOptions extends NameOptions {
  /** How many permits come due in each `period`, evenly spaced. */
  limit: number;
  /** In milliseconds. */
  period: number;
  /** How many unused permits are kept, and so the most that one call may ask for. Default: 1. */
  burst?: number;
}

const CREATE = "create a RateLimiter";
const ACQUIRE = "acquire from a RateLimiter";

// The limiter's numbers, which are touched only under its table's mutex.
/** The latest reading of the limiter's clock, by any thread. It starts at 0. */
const TIME = 0;
/** What has been granted and not yet earned at TIME. Below 0, it tells how long the budget has been full. */
const DEBT = 1;
/** How far `performance.timeOrigin + performance.now()` was ahead of TIME at the last `toHandle`. */
const ORIGIN_LEAD = 2;
/** The same for `Date.now()`. */
const DATE_LEAD = 3;
const NUMBERS = 4;

/** Clocks that differ by less than this agree. Some runtimes round theirs to a millisecond. */
const CLOCK_TOLERANCE_MS = 2;
/** A waiter that wakes up to this late is charged as if it were on time, or late timers would lower the rate. */
const LATENESS_MS = 20;
/** Nothing is kept for a waiter that has left a full budget untouched for this long. */
const STALLED_MS = 40;
/** How often a waiter looks while its permits are kept for others, who may give up. */
const WATCHFUL_MS = 20;
/** The part of a permit or of a millisecond that is forgiven, since a sum of fractions is not exact. */
const ROUNDING = 1e-6;

/**
 * GCRA, with its theoretical arrival time kept as a debt, which stays exact however old the limiter
 * is. A permit adds `period` to the debt, and a millisecond takes `limit` off it.
 *
 * Nothing is reserved in advance and nobody wakes anybody: each thread's oldest waiter parks until
 * it is due. It leaves enough for the waiters of other threads that came before it, so threads take
 * turns while permits are scarce, and do not wait for each other while they are plenty.
 */
class Budget extends QueuedCore {
  readonly limit = this.settings.limit!;
  readonly period = this.settings.period!;
  readonly burst = this.settings.burst!;
  #numbers: Float64Array = new Float64Array(NUMBERS);
  /** The clock that this thread last read, and what turns its time into the limiter's. */
  #clock: Clock | undefined;
  #offset = 0;
  #isAdopted = false;

  admits(): boolean {
    return false;
  }

  hasEarlierCalls(options: WaitOptions | undefined): boolean {
    // Waiters are left to their timer, or loops of them would keep each other spinning.
    if (options?.timeout === 0) serveLocalQueues(this.queue);
    return this.queue.localQueues.length > 0;
  }

  newDueTimer(local: Served): PermitTimer {
    return new PermitTimer(this.queue, local);
  }

  protected override newSlab(): SharedArrayBuffer[] {
    const bytes = SLAB_TABLES * this.#numbers.byteLength;
    return [...super.newSlab(), new SharedArrayBuffer(bytes)];
  }

  #numbersIn([, slab]: SharedArrayBuffer[]): Float64Array {
    const start = this.slabIndex * this.#numbers.byteLength;
    return new Float64Array(slab!, start, NUMBERS);
  }

  override share(): SharedArrayBuffer[] {
    const buffers = super.share();
    const shared = this.#numbersIn(buffers);
    shared.set(this.#numbers);
    this.#numbers = shared;
    return buffers;
  }

  override adopt(
    buffers: SharedArrayBuffer[],
    threadId: number | undefined,
  ): void {
    super.adopt(buffers, threadId);
    this.#numbers = this.#numbersIn(buffers);
    this.#isAdopted = true;
  }

  /** Notes what a thread that is given the limiter needs to set its clock. */
  publishClock(): void {
    this.queue.exclusive(() => {
      const now = this.refill();
      this.#numbers[ORIGIN_LEAD] = originNow() - now;
      this.#numbers[DATE_LEAD] = Date.now() - now;
    });
  }

  /**
   * Deno has no monotonic clock that threads share, so a new thread estimates the limiter's time in
   * two ways. The exact one is wrong if the wall clock was set between the threads' starts, and the
   * other if it was set since `toHandle`. When they differ, the earlier possible one grants less.
   */
  #estimateTime(): number {
    const numbers = this.#numbers;
    const byOrigin = originNow() - numbers[ORIGIN_LEAD]!;
    const byDate = Date.now() - numbers[DATE_LEAD]!;
    if (Math.abs(byOrigin - byDate) < CLOCK_TOLERANCE_MS) return byOrigin;
    const possible = [byOrigin, byDate].filter((time) =>
      time > numbers[TIME]! - CLOCK_TOLERANCE_MS
    );
    return possible.length > 0 ? Math.min(...possible) : numbers[TIME]!;
  }

  /** Under the mutex: brings the debt up to date, and gives the time, which is at least `earliest`. */
  refill(earliest = 0): number {
    const numbers = this.#numbers;
    const last = numbers[TIME]!;
    const clock = currentClock();
    const isJoining = this.#clock === undefined && this.#isAdopted;
    const start = isJoining ? this.#estimateTime() : last;
    const reading = clock.now();
    if (clock !== this.#clock) {
      this.#clock = clock;
      this.#offset = start - reading;
    }
    const own = reading + this.#offset;
    const now = Math.max(own, last, earliest);
    if (now - own > CLOCK_TOLERANCE_MS) this.#offset = now - reading;
    // In this order, a thread that is killed between the two grants too little, not too much.
    numbers[TIME] = now;
    numbers[DEBT] = Math.max(
      numbers[DEBT]! - (now - last) * this.limit,
      -STALLED_MS * this.limit,
    );
    return now;
  }

  /** After `refill`: takes permits, if they are due, for one that has waited that long in `slot`. */
  take(count: number, slot: number, waited: number): boolean {
    if (this.dueIn(count, slot, waited) > 0) return false;
    this.#numbers[DEBT] = this.#debtFor(waited) + count * this.period;
    return true;
  }

  /** After `refill`: 0 if the permits are due, and otherwise how long to park. */
  dueIn(count: number, slot: number, waited: number): number {
    const debt = this.#numbers[DEBT]!;
    if (debt <= -STALLED_MS * this.limit) passOverAhead(this.queue, slot);
    const withOthers = count + wantedAhead(this.queue, slot);
    if (this.#timeToEarn(withOthers, this.#debtFor(waited)) <= 0) return 0;
    const due = Math.min(
      this.#timeToEarn(withOthers, debt),
      Math.max(this.#timeToEarn(count, debt), WATCHFUL_MS),
    );
    // To wake for each permit of a high rate would be to spin. The budget keeps them meanwhile.
    const timeToFill = this.burst * this.period / this.limit;
    return Math.max(due, Math.min(timeToFill / 2, 1));
  }

  #debtFor(waited: number): number {
    const credit = Math.min(waited, LATENESS_MS) * this.limit;
    return Math.max(this.#numbers[DEBT]!, -credit);
  }

  #timeToEarn(count: number, debt: number): number {
    const { limit, period, burst } = this;
    const rounding = ROUNDING * Math.min(period, limit);
    return (debt + (count - burst) * period - rounding) / limit;
  }

  describe(): string {
    const { limit, period, burst, queue } = this;
    return `${
      plural(limit, "permit")
    } in ${period} ms, burst ${burst}, ${queue.length} waiting`;
  }
}

function originNow(): number {
  return performance.timeOrigin + performance.now();
}

class PermitRequest implements Request<void> {
  readonly verb = "acquire from";
  readonly fairness = BARGING;
  readonly want: number;
  readonly #budget: Budget;
  /** When it arrived, by the limiter's clock. */
  #since: number | undefined;
  #waited = 0;
  /** When it first blocked, in real time: a fake clock cannot be moved while its thread blocks. */
  #blockedSince: number | undefined;
  readonly #blocks: boolean;

  constructor(budget: Budget, want: number, blocks: boolean) {
    this.#budget = budget;
    this.want = want;
    this.#blocks = blocks;
  }

  attempt(slot: number): Attempt<void> {
    this.refill();
    return this.#budget.take(this.want, slot, this.#waited)
      ? undefined
      : NOT_YET;
  }

  dueIn(slot: number): number {
    // A blocking wait asks right after an attempt, and an async one at any time.
    if (this.#blocks) this.#blockedSince ??= performance.now();
    else this.refill();
    return this.#budget.dueIn(this.want, slot, this.#waited);
  }

  /** Under the mutex: brings the budget up to date, and how long this request has waited. */
  refill(): void {
    const earliest = this.#blockedSince === undefined
      ? 0
      : this.#since! + performance.now() - this.#blockedSince;
    const now = this.#budget.refill(earliest);
    this.#waited = now - (this.#since ??= now);
  }

  obstacle(): string {
    return `its budget is spent (${this.#budget.describe()})`;
  }
}

/**
 * Limits how often something is done, with one budget for every thread that is given it.
 *
 * Permits come due evenly, `limit` of them in each `period`, and up to `burst` unused ones are kept.
 * So in any span `t`, at most `burst + limit * t / period` are due. None is granted before it is due.
 *
 * @example Usage
 * ```ts
 * import { RateLimiter } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const requests = new RateLimiter({ limit: 100, period: 1000 });
 * for (const page of [1, 2, 3]) {
 *   await requests.acquire(); // One every 10 ms.
 *   console.log(`fetching page ${page}`);
 * }
 *
 * const logins = new RateLimiter({ limit: 1, period: 60_000, burst: 2 });
 * assertEquals([1, 2, 3].map(() => logins.tryAcquire()), [true, true, false]);
 * ```
 */
export class RateLimiter {
  readonly #budget: Budget;

  static readonly #type: CoreType<Budget> = {
    kind: "RateLimiter",
    create: (settings) =>
      new RateLimiter(settings as RateLimiterOptions).#budget,
  };

  /**
   * Makes a limiter whose first `burst` permits are due at once.
   *
   * @throws {RangeError} If `limit` or `period` is not positive and finite, or `burst` is not a positive integer.
   */
  constructor(options: RateLimiterOptions) {
    const { name } = nameSettings(CREATE, options);
    const { limit, period, burst = 1 } = options ?? {};
    checkPositive(CREATE, "limit", limit);
    checkPositive(CREATE, "period", period);
    checkInteger(CREATE, "burst", burst, 1);
    const settings = { name, limit, period, burst };
    this.#budget = new Budget(RateLimiter.#type, this, settings);
    showAs(
      RateLimiter.prototype,
      (limiter) => `${limiter.#budget.label} { ${limiter.#budget.describe()} }`,
    );
  }

  /**
   * The limiter that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"RateLimiter">): RateLimiter {
    return fromHandle(RateLimiter.#type, handle).facade as RateLimiter;
  }

  /**
   * This limiter, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"RateLimiter"> {
    this.#budget.publishClock();
    return toHandle(this.#budget);
  }

  /** Waiters on all threads. */
  get queueLength(): number {
    return this.#budget.queue.length;
  }

  /**
   * Waits until permits are due. A thread's calls are served in order, and one that gives up uses
   * none of the budget.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {RangeError} If `permits` is not an integer from 0 to `burst`.
   */
  acquire(options?: PermitOptions & WaitOptions): Promise<void> {
    checkWaitOptions(ACQUIRE, options);
    const request = this.#request(options, false);
    return !options?.signal?.aborted && !simulator() && this.#try(request)
      ? Promise.resolve()
      : waitAsync(this.#budget.queue, request, options);
  }

  /**
   * The blocking form of {@linkcode RateLimiter.acquire}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {RangeError} If `permits` is not an integer from 0 to `burst`.
   */
  acquireSync(options?: PermitOptions & SyncWaitOptions): void {
    checkSyncWaitOptions(ACQUIRE, options);
    const request = this.#request(options, true);
    serveLocalQueues(this.#budget.queue);
    waitBlocking(this.#budget.queue, request, options);
  }

  /**
   * Takes permits if they are due now and no waiter needs them, and says whether it did.
   *
   * @throws {RangeError} If `permits` is not an integer from 0 to `burst`.
   */
  tryAcquire(options?: PermitOptions): boolean {
    checkOptions(ACQUIRE, options);
    const request = this.#request(options, false);
    serveLocalQueues(this.#budget.queue);
    return this.#try(request);
  }

  #try(request: PermitRequest): boolean {
    const { queue } = this.#budget;
    if (queue.localQueues.length === 0) {
      return queue.tryOnce(request) !== NOT_YET;
    }
    // It will wait behind them, and its permits can be due from now on.
    queue.exclusive(() => request.refill());
    return false;
  }

  #request(options: PermitOptions | undefined, blocks: boolean): PermitRequest {
    const budget = this.#budget;
    const { permits = 1 } = options ?? {};
    checkInteger(ACQUIRE, "permits", permits, 0, Infinity);
    if (permits > budget.burst) {
      throw new RangeError(refusal(
        `acquire from ${budget.label}`,
        `permits must be at most its burst, which is ${budget.burst}`,
        permits,
      ));
    }
    return new PermitRequest(budget, permits, blocks);
  }
}
