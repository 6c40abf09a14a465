import { checkWaitOptions } from "../_internal/check.ts";
import { createTimeoutError } from "../_internal/errors.ts";
import { type Link, LinkedList } from "../_internal/util/linked_list.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { cellOf, FULFILLED } from "../futures/_cell.ts";
import { checkExecutor, withoutIndex } from "../futures/_check.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { Executor, Task } from "../futures/types.ts";
import { WaiterQueue } from "./_executor/waiters.ts";

/** One outcome. It is a record, since awaiting a promise of a future would unwrap the future. */
export type Completion<T> = PromiseSettledResult<T> & {
  /** Position in submission order. */
  readonly index: number;
  /** The future that `submit` or `add` gave. */
  readonly future: CompletableFuture<T>;
};

interface Finished<T> extends Link<Finished<T>> {
  readonly completion: Completion<T>;
}

/**
 * Hands out outcomes in the order in which they finish.
 *
 * @example Usage
 * ```ts
 * import { CompletableFuture, CompletionService } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const service = new CompletionService<string>();
 * service.add(CompletableFuture.delay(20).thenApply(() => "slow"));
 * service.add(Promise.resolve("quick"));
 *
 * const order = [];
 * for await (const { index } of service) order.push(index);
 * assertEquals(order, [1, 0]);
 * ```
 */
export class CompletionService<T> implements AsyncIterable<Completion<T>> {
  readonly #executor: Executor | undefined;
  readonly #finished = new LinkedList<Finished<T>>();
  readonly #takers = new WaiterQueue<Completion<T>>(
    "take from",
    "a CompletionService",
  );
  #added = 0;
  #size = 0;
  /** Aborts when `size` reaches 0, for loops that were waiting while another taker got the last outcome. */
  #emptied: AbortController | undefined;

  /**
   * Without an executor, each submitted task runs in a later turn of the event loop.
   *
   * @throws {TypeError} If `executor` has no `submit` method.
   */
  constructor(executor?: Executor) {
    checkExecutor("create a CompletionService", executor);
    this.#executor = executor;
  }

  /** How many were submitted or added, and not yet taken. */
  get size(): number {
    return this.#size;
  }

  /**
   * Runs `task` on the executor and tracks it. A `timeout` counts from this call.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  submit(task: Task<T>, options?: WaitOptions): CompletableFuture<T>;
  /** The same, as a callback of `Array.map`. */
  submit(task: Task<T>): CompletableFuture<T>;
  submit(task: Task<T>, options?: WaitOptions): CompletableFuture<T> {
    return this.add(
      CompletableFuture.supplyAsync(
        task,
        this.#executor,
        withoutIndex(options),
      ),
    );
  }

  /**
   * Tracks work that is already under way, such as `pool.submit(…)`.
   *
   * @throws {TypeError} If `work` is not a future or promise.
   */
  add(work: PromiseLike<T>): CompletableFuture<T> {
    const future = CompletableFuture.from(work);
    const index = this.#added++;
    this.#size++;
    cellOf(future)!.subscribe({
      previous: undefined,
      next: undefined,
      notify: ({ state, value }) =>
        this.#deliver(
          state === FULFILLED
            ? { status: "fulfilled", value: value as T, index, future }
            : { status: "rejected", reason: value, index, future },
        ),
    });
    return future;
  }

  /**
   * Waits for the next outcome, also of work that is yet to be submitted. Giving up loses none.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   */
  take(options?: WaitOptions): Promise<Completion<T>> {
    checkWaitOptions("take a completion", options);
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
    const completion = this.poll();
    if (completion !== undefined) return Promise.resolve(completion);
    return this.#takers.wait(
      options,
      () =>
        createTimeoutError(
          "take a completion",
          options!.timeout!,
          "no task has ended",
        ),
    );
  }

  /** The next outcome, if there is one already. */
  poll(): Completion<T> | undefined {
    const finished = this.#finished.shift();
    if (finished !== undefined) this.#countTaken();
    return finished?.completion;
  }

  /** Takes outcomes until `size` is 0. */
  async *[Symbol.asyncIterator](): AsyncIterator<Completion<T>> {
    while (this.#size > 0) {
      const completion = this.poll() ?? await this.#takeUnlessEmptied();
      if (completion !== undefined) yield completion;
    }
  }

  #takeUnlessEmptied(): Promise<Completion<T> | undefined> {
    const { signal } = this.#emptied ??= new AbortController();
    return this.take({ signal }).catch(() => undefined);
  }

  #deliver(completion: Completion<T>): void {
    if (this.#takers.size === 0) {
      this.#finished.push({ previous: undefined, next: undefined, completion });
    } else {
      this.#takers.serve(completion);
      this.#countTaken();
    }
  }

  #countTaken(): void {
    if (--this.#size > 0 || this.#takers.size === 0) return;
    this.#emptied?.abort();
    this.#emptied = undefined;
  }
}
