import {
  checkInteger,
  checkWaitOptions,
  MAX_COUNT,
} from "../_internal/check.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  checkSyncWaitOptions,
  waitBlocking,
} from "../_internal/parking/wait_blocking.ts";
import { waitAsync } from "../_internal/parking/wait_async.ts";
import {
  type Attempt,
  BARGING,
  NOT_YET,
  type Request,
} from "../_internal/parking/wait_request.ts";
import { STATE } from "../_internal/parking/wait_table.ts";
import { type CoreType, nameSettings, QueuedCore, showAs } from "./_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

/** STATE is QUEUED and the count. All waits are alike, so the state is its own request. */
class LatchState extends QueuedCore implements Request<void> {
  readonly verb = "await";
  readonly want = 0;
  readonly fairness = BARGING;
  readonly subject = this.facade;

  get count(): number {
    return Atomics.load(this.words, STATE) & MAX_COUNT;
  }

  countDown(): void {
    for (;;) {
      const state = Atomics.load(this.words, STATE);
      const count = state & MAX_COUNT;
      if (count === 0) return;
      if (
        Atomics.compareExchange(this.words, STATE, state, state - 1) !== state
      ) continue;
      if (count === 1) this.queue.wakeAll();
      return;
    }
  }

  admits(): boolean {
    return this.count === 0;
  }

  attempt(): Attempt<void> {
    return this.count === 0 ? undefined : NOT_YET;
  }

  obstacle(): string {
    return `its count is still ${this.count}`;
  }
}

/**
 * A gate that opens for good once it has been counted down to zero.
 *
 * @example Usage
 * ```ts
 * import { CountDownLatch } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const ready = new CountDownLatch(2);
 * setTimeout(() => ready.countDown(), 1);
 * setTimeout(() => ready.countDown(), 2);
 *
 * await ready.await({ timeout: 10_000 });
 * assertEquals(ready.count, 0);
 * ```
 */
export class CountDownLatch {
  readonly #state: LatchState;

  static readonly #type: CoreType<LatchState> = {
    kind: "CountDownLatch",
    create: (settings) => new CountDownLatch(0, settings).#state,
  };

  /**
   * Makes a latch that opens after `count` calls of `countDown`.
   *
   * @throws {RangeError} If `count` is not an integer from 0 to 2 ** 31 - 1.
   */
  constructor(count: number, options?: NameOptions) {
    checkInteger("create a CountDownLatch", "count", count, 0);
    this.#state = new LatchState(
      CountDownLatch.#type,
      this,
      nameSettings("create a CountDownLatch", options),
    );
    this.#state.words[STATE] = count;
    showAs(
      CountDownLatch.prototype,
      (latch) =>
        `${latch.#state.label} { count ${latch.count}, ${latch.#state.queue.length} waiting }`,
    );
  }

  /**
   * The latch that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"CountDownLatch">): CountDownLatch {
    return fromHandle(CountDownLatch.#type, handle).facade as CountDownLatch;
  }

  /**
   * This latch, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"CountDownLatch"> {
    return toHandle(this.#state);
  }

  /** How many calls of `countDown` are still to come. */
  get count(): number {
    return this.#state.count;
  }

  /** Waiters on all threads. */
  get queueLength(): number {
    return this.#state.queue.length;
  }

  /** Lowers the count by one. At zero it does nothing. */
  countDown(): void {
    this.#state.countDown();
  }

  /**
   * Waits until the count is zero.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   */
  await(options?: WaitOptions): Promise<void> {
    checkWaitOptions("await a CountDownLatch", options);
    return waitAsync(this.#state.queue, this.#state, options);
  }

  /**
   * The blocking form of {@linkcode CountDownLatch.await}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the latch.
   */
  awaitSync(options?: SyncWaitOptions): void {
    checkSyncWaitOptions("await a CountDownLatch", options);
    waitBlocking(this.#state.queue, this.#state, options);
  }
}
