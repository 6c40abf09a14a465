import { checkDuration, checkWaitOptions } from "../_internal/check.ts";
import { createTimeoutError } from "../_internal/errors.ts";
import { INSPECT } from "../_internal/runtime/platform.ts";
import type { WaitOptions } from "../_internal/types.ts";
import {
  CANCELLED,
  Cell,
  type cellOf,
  FAILED,
  FULFILLED,
  PENDING,
  setCellReader,
} from "./_cell.ts";
import {
  checkExecutor,
  checkThenable,
  checkValue,
  readUpstream,
  withoutIndex,
} from "./_check.ts";
import {
  ALL,
  ALL_OF,
  ALL_SETTLED,
  ANY_OF,
  ANY_SUCCESSFUL,
  Combination,
  combine,
  type Rule,
} from "./_combination.ts";
import { execute } from "./_execution.ts";
import { inspectFuture } from "./_inspect.ts";
import { dropValue, follow, keepValue, mirror } from "./_reaction.ts";
import {
  ACCEPT,
  ACCEPT_PAIR,
  addStage,
  APPLY,
  APPLY_PAIR,
  type Callback,
  checkStage,
  COMPOSE,
  HANDLE,
  INLINE,
  PEEK,
  type Place,
  RECOVER,
  RECOVER_COMPOSE,
  RUN,
  runStep,
  type Step,
} from "./_stage.ts";
import { chain } from "./_then.ts";
import { armCell, whilePendingAfter } from "./_triggers.ts";
import { waitFor } from "./_waiter.ts";
import type { CancelOptions, CombineOptions, Executor, Task } from "./types.ts";

/** Completes the class, and gives `reader` back. A static block would keep it in every bundle. */
function setUp(
  { prototype }: { prototype: object },
  reader: typeof cellOf,
): typeof cellOf {
  setCellReader(reader);
  // Libraries tell promises by `instanceof`. Extending the class would cost a promise for each future.
  Object.setPrototypeOf(prototype, Promise.prototype);
  Object.defineProperty(prototype, INSPECT, { value: inspectFuture });
  return reader;
}

/**
 * A promise that can be completed by hand, inspected, timed out and cancelled, with the stage
 * methods of Java's `CompletableFuture`. It passes `instanceof Promise`, and can be awaited.
 *
 * Callbacks run in a microtask, in the async context of the code that supplied them, and one that
 * returns a thenable is waited for. A failure that nobody observes is an unhandled rejection.
 *
 * @example Usage
 * ```ts
 * import { CompletableFuture } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const price = CompletableFuture.supplyAsync(() => 20);
 * const quantity = new CompletableFuture<number>();
 * const total = price.thenCombine(quantity, (a, b) => a * b).orTimeout(10_000);
 *
 * quantity.complete(3);
 * assertEquals(await total, 60);
 * ```
 */
export class CompletableFuture<T> implements Promise<T> {
  readonly #cell = new Cell();

  // `instanceof` comes first since `in` is ten times slower once it has missed.
  static readonly #cellOf = /* @__PURE__ */ setUp(
    this,
    (value) =>
      value instanceof CompletableFuture && #cell in value
        ? value.#cell
        : undefined,
  );

  /**
   * A pending future. Unlike a promise it takes no callback: settle it through its methods.
   *
   * @throws {TypeError} If it is given an argument.
   */
  constructor() {
    if (arguments[0] !== undefined) {
      throw new TypeError(
        "Cannot create a future as its constructor takes no argument: use supplyAsync() or from()",
      );
    }
  }

  /**
   * A future that already has `value`.
   *
   * @throws {TypeError} If `value` is a future or promise: use `from`.
   */
  static completedFuture<T>(value: T): CompletableFuture<T> {
    const future = new CompletableFuture<T>();
    future.complete(value);
    return future;
  }

  /** A future that has already failed with `error`. */
  static failedFuture<T = never>(error: unknown): CompletableFuture<T> {
    const future = new CompletableFuture<T>();
    future.completeExceptionally(error);
    return future;
  }

  /**
   * A future that settles as `source` does. A future is returned as it is.
   *
   * @throws {TypeError} If `source` is not a future or promise.
   */
  static from<T>(source: PromiseLike<T>): CompletableFuture<T> {
    checkThenable("make a future", "source", source);
    if (CompletableFuture.#cellOf(source) !== undefined) {
      return source as CompletableFuture<T>;
    }
    const future = new CompletableFuture<T>();
    mirror(source, future.#cell);
    return future;
  }

  /**
   * The outcome of `task`, which runs on `executor` or in a later turn of the event loop.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static supplyAsync<T>(
    task: Task<T>,
    executor?: Executor,
    options?: WaitOptions,
  ): CompletableFuture<T> {
    return new CompletableFuture<T>().completeAsync(task, executor, options);
  }

  /**
   * {@linkcode CompletableFuture.supplyAsync}, without the value.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static runAsync(
    task: Task<unknown>,
    executor?: Executor,
    options?: WaitOptions,
  ): CompletableFuture<void> {
    const future = new CompletableFuture<void>();
    execute(future.#cell, task, executor, dropValue, options);
    return future;
  }

  /**
   * Completes after `ms`. An abort fails it with `signal.reason`. That, or cancelling it, drops the timer.
   *
   * @throws {RangeError} If `ms` is negative or `NaN`.
   */
  static delay(
    ms: number,
    options?: { signal?: AbortSignal },
  ): CompletableFuture<void>;
  /** The same, as a callback of `Array.map`. */
  static delay(ms: number): CompletableFuture<void>;
  static delay(
    ms: number,
    options?: { signal?: AbortSignal },
  ): CompletableFuture<void> {
    options = withoutIndex(options);
    checkWaitOptions("delay", options);
    const future = new CompletableFuture<void>().completeOnTimeout(
      undefined,
      ms,
    );
    armCell(future.#cell, options, "finish the delay");
    return future;
  }

  /**
   * An executor that waits `ms` before it runs each task, or hands it to `executor`.
   *
   * @throws {RangeError} If `ms` is negative or `NaN`.
   */
  static delayedExecutor(ms: number, executor?: Executor): Executor {
    checkDuration("make a delayed executor", "ms", ms);
    checkExecutor("make a delayed executor", executor);
    return {
      submit<T>(task: Task<T>, options?: WaitOptions) {
        const future = new CompletableFuture<T>();
        execute(future.#cell, task, executor, keepValue, options, ms);
        return future;
      },
    };
  }

  /**
   * The values, once every input has settled. If some failed, the error of the earliest among the inputs.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static allOf<T extends readonly PromiseLike<unknown>[] | []>(
    inputs: T,
    options?: CombineOptions,
  ): CompletableFuture<{ -readonly [K in keyof T]: Awaited<T[K]> }>;
  /**
   * The same, for any iterable.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static allOf<T>(
    inputs: Iterable<PromiseLike<T>>,
    options?: CombineOptions,
  ): CompletableFuture<T[]>;
  /** The same, as a callback of `Array.map`. */
  static allOf<T>(inputs: Iterable<PromiseLike<T>>): CompletableFuture<T[]>;
  static allOf(
    inputs: Iterable<PromiseLike<unknown>>,
    options?: CombineOptions,
  ): CompletableFuture<unknown> {
    const future = new CompletableFuture();
    combine(future.#cell, ALL_OF, inputs, withoutIndex(options));
    return future;
  }

  /**
   * The first outcome, failure included. Ties go to the earlier input; with no input it stays pending.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static anyOf<T extends readonly PromiseLike<unknown>[] | []>(
    inputs: T,
    options?: CombineOptions,
  ): CompletableFuture<Awaited<T[number]>>;
  /**
   * The same, for any iterable.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static anyOf<T>(
    inputs: Iterable<PromiseLike<T>>,
    options?: CombineOptions,
  ): CompletableFuture<T>;
  static anyOf(
    inputs: Iterable<PromiseLike<unknown>>,
    options?: CombineOptions,
  ): CompletableFuture<unknown> {
    const future = new CompletableFuture();
    combine(future.#cell, ANY_OF, inputs, options);
    return future;
  }

  /**
   * The values, or the first failure as soon as it happens.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static all<T extends readonly PromiseLike<unknown>[] | []>(
    inputs: T,
    options?: CombineOptions,
  ): CompletableFuture<{ -readonly [K in keyof T]: Awaited<T[K]> }>;
  /**
   * The same, for any iterable.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static all<T>(
    inputs: Iterable<PromiseLike<T>>,
    options?: CombineOptions,
  ): CompletableFuture<T[]>;
  static all(
    inputs: Iterable<PromiseLike<unknown>>,
    options?: CombineOptions,
  ): CompletableFuture<unknown> {
    const future = new CompletableFuture();
    combine(future.#cell, ALL, inputs, options);
    return future;
  }

  /**
   * The first success; an `AggregateError` of every error, in input order, if there is none.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static anySuccessful<T extends readonly PromiseLike<unknown>[] | []>(
    inputs: T,
    options?: CombineOptions,
  ): CompletableFuture<Awaited<T[number]>>;
  /**
   * The same, for any iterable.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static anySuccessful<T>(
    inputs: Iterable<PromiseLike<T>>,
    options?: CombineOptions,
  ): CompletableFuture<T>;
  static anySuccessful(
    inputs: Iterable<PromiseLike<unknown>>,
    options?: CombineOptions,
  ): CompletableFuture<unknown> {
    const future = new CompletableFuture();
    combine(future.#cell, ANY_SUCCESSFUL, inputs, options);
    return future;
  }

  /**
   * Every outcome. At `timeout` it keeps what has arrived, and the rest read as `TimeoutError`.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  static allSettled<T extends readonly PromiseLike<unknown>[] | []>(
    inputs: T,
    options?: CombineOptions,
  ): CompletableFuture<
    { -readonly [K in keyof T]: PromiseSettledResult<Awaited<T[K]>> }
  >;
  /**
   * The same, for any iterable.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  static allSettled<T>(
    inputs: Iterable<PromiseLike<T>>,
    options?: CombineOptions,
  ): CompletableFuture<PromiseSettledResult<T>[]>;
  static allSettled(
    inputs: Iterable<PromiseLike<unknown>>,
    options?: CombineOptions,
  ): CompletableFuture<unknown> {
    const future = new CompletableFuture();
    combine(future.#cell, ALL_SETTLED, inputs, options);
    return future;
  }

  /** Whether the future has settled, in any way. */
  get isDone(): boolean {
    return this.#cell.state !== PENDING;
  }

  /** Whether this very future was cancelled. Its dependents only fail. */
  get isCancelled(): boolean {
    return this.#cell.state === CANCELLED;
  }

  /** Whether the future failed or was cancelled. */
  get isCompletedExceptionally(): boolean {
    return this.isDone && this.#cell.state !== FULFILLED;
  }

  /** How many stages, combinators and waits are waiting for this future. */
  get numberOfDependents(): number {
    return this.#cell.dependentCount;
  }

  /**
   * Sets the value; false if the future had settled.
   *
   * @throws {TypeError} If `value` is a future or promise: use `from`.
   */
  complete(value: T): boolean {
    checkValue(value);
    return this.#cell.settle(FULFILLED, value);
  }

  /** Sets the error; false if the future had settled. */
  completeExceptionally(error: unknown): boolean {
    return this.#cell.settle(FAILED, error);
  }

  /**
   * Fails a pending future with `CancellationError` and aborts its task. Gives `isCancelled`.
   *
   * @throws {TypeError} If `options` is not an object, as in `cancel(true)`.
   */
  cancel(options?: CancelOptions): boolean {
    this.#cell.cancel(readUpstream("cancel", options));
    return this.isCancelled;
  }

  /**
   * Settles this future with the outcome of `task`, unless something else does first.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  completeAsync(
    task: Task<T>,
    executor?: Executor,
    options?: WaitOptions,
  ): this {
    execute(this.#cell, task, executor, keepValue, options);
    return this;
  }

  /**
   * Fails this future with `TimeoutError` if it is still pending after `ms`.
   *
   * @throws {RangeError} If `ms` is negative or `NaN`.
   */
  orTimeout(ms: number, options?: CancelOptions): this {
    const upstream = readUpstream("set a timeout", options);
    whilePendingAfter(this.#cell, ms, () => {
      const error = createTimeoutError("complete the future", ms);
      this.#cell.settle(FAILED, error, upstream);
    });
    return this;
  }

  /**
   * Completes this future with `value` if it is still pending after `ms`.
   *
   * @throws {TypeError} If `value` is a future or promise: use `from`.
   * @throws {RangeError} If `ms` is negative or `NaN`.
   */
  completeOnTimeout(value: T, ms: number, options?: CancelOptions): this {
    checkValue(value);
    const upstream = readUpstream("set a timeout", options);
    const cell = this.#cell;
    whilePendingAfter(cell, ms, () => cell.settle(FULFILLED, value, upstream));
    return this;
  }

  /** A dependent with the same outcome, to time out or hand out without touching this future. */
  copy(): CompletableFuture<T> {
    const future = new CompletableFuture<T>();
    follow(future.#cell, this, keepValue);
    return future;
  }

  /**
   * Waits for the outcome. Giving up leaves the future pending.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  get(options?: WaitOptions): Promise<T> {
    checkWaitOptions("wait for a future", options);
    return waitFor(this.#cell, options, "get the future's outcome") as Promise<
      T
    >;
  }

  /** The outcome as a plain promise. */
  join(): Promise<T> {
    return chain(this.#cell, undefined, undefined);
  }

  /**
   * The value, or `fallback` while pending.
   *
   * @throws {unknown} The error of a future that has failed.
   */
  getNow<U>(fallback: U): T | U {
    const cell = this.#cell;
    if (cell.state === PENDING) return fallback;
    if (cell.state === FULFILLED) return cell.value as T;
    cell.observe();
    throw cell.value;
  }

  /**
   * Transforms the value.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenApply<U>(fn: (value: T) => U | PromiseLike<U>): CompletableFuture<U> {
    return this.#stage(APPLY, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.thenApply}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenApplyAsync<U>(
    fn: (value: T) => U | PromiseLike<U>,
    executor?: Executor,
  ): CompletableFuture<U> {
    return this.#stage(APPLY, fn, executor);
  }

  /**
   * Consumes the value.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenAccept(fn: (value: T) => unknown): CompletableFuture<void> {
    return this.#stage(ACCEPT, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.thenAccept}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenAcceptAsync(
    fn: (value: T) => unknown,
    executor?: Executor,
  ): CompletableFuture<void> {
    return this.#stage(ACCEPT, fn, executor);
  }

  /**
   * Runs `fn` after a success.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenRun(fn: () => unknown): CompletableFuture<void> {
    return this.#stage(RUN, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.thenRun}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenRunAsync(
    fn: () => unknown,
    executor?: Executor,
  ): CompletableFuture<void> {
    return this.#stage(RUN, fn, executor);
  }

  /**
   * Continues with the future or promise that `fn` must return.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenCompose<U>(fn: (value: T) => PromiseLike<U>): CompletableFuture<U> {
    return this.#stage(COMPOSE, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.thenCompose}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenComposeAsync<U>(
    fn: (value: T) => PromiseLike<U>,
    executor?: Executor,
  ): CompletableFuture<U> {
    return this.#stage(COMPOSE, fn, executor);
  }

  /**
   * Waits for both, and combines their values. If both fail, this future's error wins.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenCombine<U, V>(
    other: PromiseLike<U>,
    fn: (a: T, b: U) => V | PromiseLike<V>,
  ): CompletableFuture<V> {
    return this.#joint(ALL_OF, other, APPLY_PAIR, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.thenCombine}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenCombineAsync<U, V>(
    other: PromiseLike<U>,
    fn: (a: T, b: U) => V | PromiseLike<V>,
    executor?: Executor,
  ): CompletableFuture<V> {
    return this.#joint(ALL_OF, other, APPLY_PAIR, fn, executor);
  }

  /**
   * Waits for both, and consumes their values.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenAcceptBoth<U>(
    other: PromiseLike<U>,
    fn: (a: T, b: U) => unknown,
  ): CompletableFuture<void> {
    return this.#joint(ALL_OF, other, ACCEPT_PAIR, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.thenAcceptBoth}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  thenAcceptBothAsync<U>(
    other: PromiseLike<U>,
    fn: (a: T, b: U) => unknown,
    executor?: Executor,
  ): CompletableFuture<void> {
    return this.#joint(ALL_OF, other, ACCEPT_PAIR, fn, executor);
  }

  /**
   * Waits for both, and runs `fn` if both succeeded.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  runAfterBoth(
    other: PromiseLike<unknown>,
    fn: () => unknown,
  ): CompletableFuture<void> {
    return this.#joint(ALL_OF, other, RUN, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.runAfterBoth}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  runAfterBothAsync(
    other: PromiseLike<unknown>,
    fn: () => unknown,
    executor?: Executor,
  ): CompletableFuture<void> {
    return this.#joint(ALL_OF, other, RUN, fn, executor);
  }

  /**
   * Transforms the value of whichever settles first, or fails as that one does.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  applyToEither<U>(
    other: PromiseLike<T>,
    fn: (value: T) => U | PromiseLike<U>,
  ): CompletableFuture<U> {
    return this.#joint(ANY_OF, other, APPLY, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.applyToEither}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  applyToEitherAsync<U>(
    other: PromiseLike<T>,
    fn: (value: T) => U | PromiseLike<U>,
    executor?: Executor,
  ): CompletableFuture<U> {
    return this.#joint(ANY_OF, other, APPLY, fn, executor);
  }

  /**
   * Consumes the value of whichever settles first, or fails as that one does.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  acceptEither(
    other: PromiseLike<T>,
    fn: (value: T) => unknown,
  ): CompletableFuture<void> {
    return this.#joint(ANY_OF, other, ACCEPT, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.acceptEither}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  acceptEitherAsync(
    other: PromiseLike<T>,
    fn: (value: T) => unknown,
    executor?: Executor,
  ): CompletableFuture<void> {
    return this.#joint(ANY_OF, other, ACCEPT, fn, executor);
  }

  /**
   * Runs `fn` if whichever settles first succeeded, or fails as that one does.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  runAfterEither(
    other: PromiseLike<unknown>,
    fn: () => unknown,
  ): CompletableFuture<void> {
    return this.#joint(ANY_OF, other, RUN, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.runAfterEither}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  runAfterEitherAsync(
    other: PromiseLike<unknown>,
    fn: () => unknown,
    executor?: Executor,
  ): CompletableFuture<void> {
    return this.#joint(ANY_OF, other, RUN, fn, executor);
  }

  /**
   * Turns either outcome into a value.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  handle<U>(
    fn: (value: T | undefined, error: unknown) => U | PromiseLike<U>,
  ): CompletableFuture<U> {
    return this.#stage(HANDLE, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.handle}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  handleAsync<U>(
    fn: (value: T | undefined, error: unknown) => U | PromiseLike<U>,
    executor?: Executor,
  ): CompletableFuture<U> {
    return this.#stage(HANDLE, fn, executor);
  }

  /**
   * Looks at either outcome and passes it on. If `fn` fails after a success, so does the stage. If
   * both fail, the source's error wins and the callback's joins its `suppressed` array.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  whenComplete(
    fn: (value: T | undefined, error: unknown) => unknown,
  ): CompletableFuture<T> {
    return this.#stage(PEEK, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.whenComplete}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  whenCompleteAsync(
    fn: (value: T | undefined, error: unknown) => unknown,
    executor?: Executor,
  ): CompletableFuture<T> {
    return this.#stage(PEEK, fn, executor);
  }

  /**
   * Turns a failure into a value.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  exceptionally<U = T>(
    fn: (error: unknown) => U | PromiseLike<U>,
  ): CompletableFuture<T | U> {
    return this.#stage(RECOVER, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.exceptionally}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  exceptionallyAsync<U = T>(
    fn: (error: unknown) => U | PromiseLike<U>,
    executor?: Executor,
  ): CompletableFuture<T | U> {
    return this.#stage(RECOVER, fn, executor);
  }

  /**
   * After a failure, continues with the future or promise that `fn` must return.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  exceptionallyCompose<U = T>(
    fn: (error: unknown) => PromiseLike<U>,
  ): CompletableFuture<T | U> {
    return this.#stage(RECOVER_COMPOSE, fn, INLINE);
  }

  /**
   * {@linkcode CompletableFuture.exceptionallyCompose}, on `executor` or in a later turn.
   *
   * @throws {TypeError} For an argument of the wrong type.
   */
  exceptionallyComposeAsync<U = T>(
    fn: (error: unknown) => PromiseLike<U>,
    executor?: Executor,
  ): CompletableFuture<T | U> {
    return this.#stage(RECOVER_COMPOSE, fn, executor);
  }

  /** As on a promise. The result is a plain promise. */
  then<U = T, V = never>(
    onFulfilled?: ((value: T) => U | PromiseLike<U>) | null,
    // deno-lint-ignore no-explicit-any
    onRejected?: ((reason: any) => V | PromiseLike<V>) | null,
  ): Promise<U | V> {
    return chain(this.#cell, onFulfilled, onRejected);
  }

  /** As on a promise. The result is a plain promise. */
  catch<U = never>(
    // deno-lint-ignore no-explicit-any
    onRejected?: ((reason: any) => U | PromiseLike<U>) | null,
  ): Promise<T | U> {
    return chain(this.#cell, undefined, onRejected);
  }

  /** As on a promise. The result is a plain promise. */
  finally(onFinally?: (() => void) | null): Promise<T> {
    if (typeof onFinally !== "function") return this.then();
    // The engine's own callbacks would look like an `await` to the check for a starved pool.
    const before = (outcome: () => T | Promise<never>) =>
      Promise.resolve(onFinally()).then(outcome);
    return this.then(
      (value) => before(() => value),
      (error) => before(() => Promise.reject(error)),
    );
  }

  /** Always `"CompletableFuture"`. */
  get [Symbol.toStringTag](): string {
    return "CompletableFuture";
  }

  #stage<U>(step: Step, fn: Callback, place: Place): CompletableFuture<U> {
    const future = new CompletableFuture<U>();
    addStage(future.#cell, this.#cell, step, fn, place);
    return future;
  }

  #joint<U>(
    rule: Rule,
    other: PromiseLike<unknown>,
    step: Step,
    fn: Callback,
    place: Place,
  ): CompletableFuture<U> {
    checkThenable("add a stage", "other", other);
    checkStage(fn, place);
    const future = new CompletableFuture<U>();
    new Combination(
      future.#cell,
      rule,
      false,
      (target, state, input) => runStep(target, state, input, step, fn, place),
    ).watch([this, other]);
    return future;
  }
}
