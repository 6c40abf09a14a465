import { checkInteger, checkWaitOptions } from "../_internal/check.ts";
import { BrokenBarrierError } from "../_internal/errors.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  checkSyncWaitOptions,
  waitBlocking,
} from "../_internal/parking/wait_blocking.ts";
import {
  serveLocalQueues,
  waitAsync,
} from "../_internal/parking/wait_async.ts";
import {
  type Attempt,
  BARGING,
  type ConditionWait,
  NOT_YET,
  type Request,
} from "../_internal/parking/wait_request.ts";
import { reapQueue } from "../_internal/parking/wait_queue.ts";
import { OWN } from "../_internal/parking/wait_table.ts";
import { type CoreType, nameSettings, QueuedCore, showAs } from "./_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

const BROKEN = OWN;
const CHANNEL = 1;

/**
 * The parties that have arrived are the queue's dormant waiters. The last one signals them all,
 * and a break does too, with a poisoned signal. So each waiter's slot keeps the outcome of its own
 * round, however many more rounds pass before its thread runs.
 */
class BarrierState extends QueuedCore {
  get parties(): number {
    return this.settings.parties!;
  }

  get isBroken(): boolean {
    return this.queue.exclusive(() => this.words[BROKEN] !== 0);
  }

  get arrived(): number {
    return this.queue.dormantCount(CHANNEL);
  }

  admits(): boolean {
    return true;
  }

  /** Ends the round. */
  release(fails: boolean, staysBroken: boolean): void {
    this.queue.exclusive(() => {
      this.words[BROKEN] = staysBroken ? 1 : 0;
      this.queue.signalAll(CHANNEL, fails);
      this.queue.wakeAll();
    });
  }

  override reap(dead: number): void {
    reapQueue(this.queue, dead, ({ wasInside, places }) => {
      if (wasInside || places.some(({ dormant }) => dormant > 0)) {
        this.release(true, true);
      }
    });
  }
}

class Arrival implements Request<number>, ConditionWait<number> {
  readonly verb = "await";
  readonly want = 0;
  readonly fairness = BARGING;
  readonly channel = CHANNEL;
  readonly conditionWait = this;
  readonly subject: object | undefined;
  readonly #state: BarrierState;
  #index = 0;

  constructor(state: BarrierState) {
    this.#state = state;
    this.subject = state.facade;
  }

  arrive(): Attempt<number> {
    const state = this.#state;
    // A local wait queue has one outcome, so those of the last round must leave it before this one joins.
    serveLocalQueues(state.queue);
    this.refuse(state.isBroken);
    this.#index = state.parties - 1 - state.arrived;
    if (this.#index > 0) return NOT_YET;
    state.release(false, false);
    return 0;
  }

  abandon(): void {
    this.#state.release(true, true);
  }

  refuse(isBroken: boolean): void {
    if (!isBroken) return;
    throw new BrokenBarrierError(
      `Cannot await ${this.#state.label} as it is broken: a party timed out, was aborted or died, or it was reset`,
    );
  }

  attempt(): number {
    return this.#index;
  }

  obstacle(): string {
    return `not all of its ${this.#state.parties} parties have arrived`;
  }
}

/**
 * A meeting point for a fixed number of parties, which can be used again and again. A party that
 * times out or aborts breaks it for all, until `reset`.
 *
 * @example Usage
 * ```ts
 * import { CyclicBarrier } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const barrier = new CyclicBarrier(3);
 * const indexes = await Promise.all([barrier.await(), barrier.await(), barrier.await()]);
 * assertEquals(indexes, [2, 1, 0]);
 * ```
 */
export class CyclicBarrier {
  readonly #state: BarrierState;

  static readonly #type: CoreType<BarrierState> = {
    kind: "CyclicBarrier",
    create: (settings) => new CyclicBarrier(settings.parties!, settings).#state,
  };

  /**
   * Makes a barrier that opens each time `parties` waits have arrived.
   *
   * @throws {RangeError} If `parties` is not an integer from 1 to 2 ** 31 - 1.
   */
  constructor(parties: number, options?: NameOptions) {
    checkInteger("create a CyclicBarrier", "parties", parties, 1);
    const settings = {
      ...nameSettings("create a CyclicBarrier", options),
      parties,
    };
    this.#state = new BarrierState(CyclicBarrier.#type, this, settings);
    showAs(CyclicBarrier.prototype, (barrier) => {
      const { label, isBroken, arrived, parties } = barrier.#state;
      return `${label} { ${
        isBroken ? "broken" : `${arrived} of ${parties} waiting`
      } }`;
    });
  }

  /**
   * The barrier that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"CyclicBarrier">): CyclicBarrier {
    return fromHandle(CyclicBarrier.#type, handle).facade as CyclicBarrier;
  }

  /**
   * This barrier, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"CyclicBarrier"> {
    return toHandle(this.#state);
  }

  /** How many waits open it. */
  get parties(): number {
    return this.#state.parties;
  }

  /** Whether a party has given up since the last `reset`. */
  get isBroken(): boolean {
    return this.#state.isBroken;
  }

  /** The parties that have arrived in this round, on all threads. */
  get numberWaiting(): number {
    return this.#state.arrived;
  }

  /**
   * Waits for the other parties. Gives the arrival index: `parties - 1` for the first, 0 for the
   * last.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {BrokenBarrierError} If another party has given up or died, or the barrier is reset.
   */
  await(options?: WaitOptions): Promise<number> {
    checkWaitOptions("await a CyclicBarrier", options);
    return waitAsync(this.#state.queue, new Arrival(this.#state), options);
  }

  /**
   * The blocking form of {@linkcode CyclicBarrier.await}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {BrokenBarrierError} If another party has given up or died, or the barrier is reset.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the barrier.
   */
  awaitSync(options?: SyncWaitOptions): number {
    checkSyncWaitOptions("await a CyclicBarrier", options);
    return waitBlocking(this.#state.queue, new Arrival(this.#state), options);
  }

  /** Starts a new round. Parties that were waiting get a `BrokenBarrierError`. */
  reset(): void {
    this.#state.release(true, false);
  }
}
