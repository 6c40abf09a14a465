import {
  checkInteger,
  checkWaitOptions,
  MAX_COUNT,
  refusal,
} from "../_internal/check.ts";
import { encode, type Encoded, Refusal } from "../_internal/codec/mod.ts";
import { QueueClosedError } from "../_internal/errors.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import {
  checkSyncWaitOptions,
  isAbortedSync,
  waitBlocking,
} from "../_internal/parking/wait_blocking.ts";
import { serveLocalQueues } from "../_internal/parking/wait_async.ts";
import { NOT_YET } from "../_internal/parking/wait_request.ts";
import { simulator } from "../_internal/simulator.ts";
import { type CoreType, nameSettings, showAs } from "./_core.ts";
import { type Payload, storageBytes } from "./_queue/cells.ts";
import { QueueState } from "./_queue/state.ts";
import { takeAny, takeAnySync } from "./_queue/take_any.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

/** Options for a `BlockingQueue`. */
export interface BlockingQueueOptions extends NameOptions {
  /**
   * The most that one value may take once encoded. Memory for `capacity` such values is reserved.
   * Default: 64 KiB, or less where that would reserve over 64 MiB, but at least 256.
   */
  maxBytes?: number;
}

const CREATE = "create a BlockingQueue";
const PUT = "put to a BlockingQueue";
const TAKE = "take from a BlockingQueue";
const TAKE_ANY = "take from any of several queues";

function defaultMaxBytes(capacity: number): number {
  return Math.max(Math.min(Math.floor(2 ** 26 / capacity), 2 ** 16), 256);
}

/** A copy that takes no more memory than it needs, for a value that has to wait. */
function compact(encoded: Encoded): Payload {
  const bytes = new Uint8Array(encoded.slice());
  return {
    size: bytes.length,
    copyTo: (region, byteOffset) => region.bytes.set(bytes, byteOffset),
  };
}

/**
 * A bounded first-in, first-out queue for any number of producers and consumers, on any threads.
 * Values are plain data, and are copied when they are put.
 *
 * @typeParam T The type of the values.
 *
 * @example Usage
 * ```ts
 * import { BlockingQueue } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const queue = new BlockingQueue<{ id: number }>(2);
 * const consumer = Array.fromAsync(queue);
 * for (const id of [1, 2, 3]) await queue.put({ id });
 * queue.close();
 * assertEquals(await consumer, [{ id: 1 }, { id: 2 }, { id: 3 }]);
 * ```
 */
export class BlockingQueue<T> implements AsyncIterable<T> {
  readonly #state: QueueState;

  static readonly #type: CoreType<QueueState> = {
    kind: "BlockingQueue",
    create: (settings) =>
      new BlockingQueue(settings.capacity!, settings).#state,
  };

  /**
   * Makes an empty queue that holds up to `capacity` values.
   *
   * @throws {RangeError} If `capacity` or `maxBytes` is not a positive integer, or they need 2 GiB or more.
   */
  constructor(capacity: number, options?: BlockingQueueOptions) {
    checkInteger(CREATE, "capacity", capacity, 1);
    const { name } = nameSettings(CREATE, options);
    const { maxBytes = defaultMaxBytes(capacity) } = options ?? {};
    checkInteger(CREATE, "maxBytes", maxBytes, 1);
    const bytes = storageBytes(capacity, maxBytes);
    if (bytes > MAX_COUNT) {
      throw new RangeError(
        `Cannot ${CREATE} as its storage must be under 2 GiB: a capacity of ${capacity} and a maxBytes of ${maxBytes} need ${bytes} bytes`,
      );
    }
    this.#state = new QueueState(BlockingQueue.#type, this, {
      name,
      capacity,
      maxBytes,
    });
    showAs(BlockingQueue.prototype, (queue) => {
      const { label, size, capacity, isClosed } = queue.#state;
      return `${label} { ${size} of ${capacity}${
        isClosed ? ", closed" : ""
      }, ${queue.queueLength} waiting }`;
    });
  }

  /**
   * The queue that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle<T>(handle: Handle<"BlockingQueue">): BlockingQueue<T> {
    return fromHandle(BlockingQueue.#type, handle).facade as BlockingQueue<T>;
  }

  /**
   * Waits for a value in any of `queues`, and takes only that one. `index` is its queue's place in
   * the array. Queues that have values take turns, so none is starved.
   *
   * @example Usage
   * ```ts
   * import { BlockingQueue } from "@latchwork/concurrent";
   * import { assertEquals } from "@std/assert";
   *
   * const orders = new BlockingQueue<string>(8);
   * const refunds = new BlockingQueue<string>(8);
   * const next = BlockingQueue.takeAny([orders, refunds]);
   * await refunds.put("r1");
   * assertEquals(await next, { index: 1, value: "r1" });
   * ```
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {QueueClosedError} If all the queues are closed and empty.
   * @throws {TypeError} If `queues` is not an array of queues.
   * @throws {RangeError} If the array is empty.
   */
  static takeAny<T>(
    queues: readonly BlockingQueue<T>[],
    options?: WaitOptions,
  ): Promise<{ index: number; value: T }> {
    checkWaitOptions(TAKE_ANY, options);
    return takeAny(BlockingQueue.#statesOf(queues), options) as Promise<
      { index: number; value: T }
    >;
  }

  /**
   * The blocking form of {@linkcode BlockingQueue.takeAny}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {QueueClosedError} If all the queues are closed and empty.
   * @throws {DeadlockError} If it would block for ever, as no other thread has any open one.
   * @throws {TypeError} If `queues` is not an array of queues.
   * @throws {RangeError} If the array is empty.
   */
  static takeAnySync<T>(
    queues: readonly BlockingQueue<T>[],
    options?: SyncWaitOptions,
  ): { index: number; value: T } {
    checkSyncWaitOptions(TAKE_ANY, options);
    return takeAnySync(BlockingQueue.#statesOf(queues), options) as {
      index: number;
      value: T;
    };
  }

  static #statesOf(queues: readonly BlockingQueue<unknown>[]): QueueState[] {
    if (!Array.isArray(queues)) {
      throw new TypeError(refusal(TAKE_ANY, "queues must be an array", queues));
    }
    if (queues.length === 0) {
      throw new RangeError(`Cannot ${TAKE_ANY} as the array is empty`);
    }
    const states: QueueState[] = [];
    for (const queue of queues) {
      if (!(queue instanceof BlockingQueue)) {
        const rule = `queues[${states.length}] must be a BlockingQueue`;
        throw new TypeError(refusal(TAKE_ANY, rule, queue));
      }
      states.push(queue.#state);
    }
    return states;
  }

  /**
   * This queue, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"BlockingQueue"> {
    return toHandle(this.#state);
  }

  /** How many values it holds. */
  get size(): number {
    return this.#state.size;
  }

  /** Whether `close` has been called, on any thread. */
  get isClosed(): boolean {
    return this.#state.isClosed;
  }

  /** Waiting puts and takes, on all threads. */
  get queueLength(): number {
    return this.#state.putters.queue.length + this.#state.takers.queue.length;
  }

  /**
   * Waits until the queue is not full, and adds the value as it was at the call.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {QueueClosedError} If the queue is closed.
   * @throws {TypeError} If the value is not plain data.
   * @throws {RangeError} If the value takes more than `maxBytes`.
   */
  put(value: T, options?: WaitOptions): Promise<void> {
    checkWaitOptions(PUT, options);
    const state = this.#state;
    const { queue } = state.putters;
    const encoded = this.#encode(value);
    try {
      const mayTry = queue.localQueues.length === 0 &&
        !options?.signal?.aborted && simulator() === undefined;
      if (
        mayTry && state.putters.trySoon(state.put(encoded), options) !== NOT_YET
      ) {
        return state.putters.resolveFairly(undefined);
      }
      return state.putters.wait(state.put(compact(encoded)), options);
    } catch (error) {
      return Promise.reject(error);
    } finally {
      encoded.release();
    }
  }

  /**
   * The blocking form of {@linkcode BlockingQueue.put}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {QueueClosedError} If the queue is closed.
   * @throws {TypeError} If the value is not plain data.
   * @throws {RangeError} If the value takes more than `maxBytes`.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the queue.
   */
  putSync(value: T, options?: SyncWaitOptions): void {
    checkSyncWaitOptions(PUT, options);
    const { queue } = this.#state.putters;
    const encoded = this.#encode(value);
    try {
      serveLocalQueues(queue);
      const request = this.#state.put(encoded);
      if (
        isAbortedSync(options?.signal) ||
        this.#state.putters.trySoon(request, options) === NOT_YET
      ) {
        waitBlocking(queue, request, options);
      }
    } finally {
      encoded.release();
    }
  }

  /**
   * Adds the value unless the queue is full, and says whether it did.
   *
   * @throws {QueueClosedError} If the queue is closed.
   * @throws {TypeError} If the value is not plain data.
   * @throws {RangeError} If the value takes more than `maxBytes`.
   */
  offer(value: T): boolean {
    const encoded = this.#encode(value);
    try {
      const { queue } = this.#state.putters;
      serveLocalQueues(queue);
      return queue.tryOnce(this.#state.put(encoded)) !== NOT_YET;
    } finally {
      encoded.release();
    }
  }

  /**
   * Waits for the oldest value. A take that times out or aborts removes nothing.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {QueueClosedError} If the queue is closed and empty.
   */
  take(options?: WaitOptions): Promise<T> {
    checkWaitOptions(TAKE, options);
    const { takers, take } = this.#state;
    try {
      const mayTry = takers.queue.localQueues.length === 0 &&
        !options?.signal?.aborted && simulator() === undefined;
      const value = mayTry ? takers.trySoon(take, options) : NOT_YET;
      return (value === NOT_YET
        ? takers.wait(take, options)
        : takers.resolveFairly(value)) as Promise<T>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * The blocking form of {@linkcode BlockingQueue.take}.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {QueueClosedError} If the queue is closed and empty.
   * @throws {DeadlockError} If it would block for ever, as no other thread has the queue.
   */
  takeSync(options?: SyncWaitOptions): T {
    checkSyncWaitOptions(TAKE, options);
    const { takers, take } = this.#state;
    const value = isAbortedSync(options?.signal)
      ? NOT_YET
      : takers.trySoon(take, options);
    return (value === NOT_YET
      ? waitBlocking(takers.queue, take, options)
      : value) as T;
  }

  /** The oldest value, or `undefined` if there is none. */
  poll(): T | undefined {
    const value = this.#state.takers.queue.tryOnce(this.#state.poll);
    return value === NOT_YET ? undefined : value as T;
  }

  /** Puts fail from now on; takes drain what is left, then fail, and iteration ends. */
  close(): void {
    this.#state.close();
  }

  /** Takes values until the queue is closed and empty. Leaving the loop does not close it. */
  async *[Symbol.asyncIterator](): AsyncIterator<T> {
    for (;;) {
      let value: T;
      try {
        value = await this.take();
      } catch (error) {
        if (error instanceof QueueClosedError) return;
        throw error;
      }
      yield value;
    }
  }

  #encode(value: T): Encoded {
    const { maxBytes } = this.#state.settings;
    try {
      return encode(value, maxBytes!);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      const { label } = this.#state;
      if (error.tooLarge) {
        throw new RangeError(
          `Cannot put to ${label} as the value takes more than maxBytes, which is ${maxBytes}`,
        );
      }
      throw new TypeError(
        `Cannot put to ${label} as it carries only plain data: value${error.path} is ${error.what}`,
      );
    }
  }
}
