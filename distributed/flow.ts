import type { TaskFunctions } from "../scheduling/task_types.ts";

/**
 * A graph of work that yields a `T`. It is only a description: nothing runs until it is given to
 * a {@linkcode FlowClient} or returned from a task.
 */
export interface Flow<T> {
  /** Carries the result's type. It does not exist at run time. */
  readonly "~result": T;
}

/** The value that `R` stands for: a flow's result, or `R` itself. */
export type FlowValue<R> = R extends Flow<infer T> ? T : R;

/** What a stage that runs the task `Fn` yields. */
export type StageResult<Fn> = Fn extends (...args: never) => infer R
  ? FlowValue<Awaited<R>>
  : never;

/** The task `Fn` once it has been given a `T`, or `never` if it does not take one. */
export type PartlyApplied<Fn, T> = Fn extends
  (value: T, ...rest: infer R) => infer V ? (...args: R) => V
  : never;

/** The array of arguments for `Fn`, which may be left out if it can be empty. */
export type StageArgs<Fn> = [Fn] extends [never] ? [args: never]
  : Fn extends (...args: infer R) => unknown
    ? [] extends R ? [args?: R] : [args: R]
  : never;

/** Taken, as the last argument, by every stage that runs a task. */
export interface StageOptions {
  /** Runs a task that threw or timed out again. Waiting for that holds no runner. */
  retry?: {
    /** How many times the task may run in all. */
    attempts: number;
    /** Milliseconds before the second attempt. Default: 0. */
    delay?: number;
    /** Each wait is this many times the one before. Default: 1. */
    backoff?: number;
  };
  /** Milliseconds for each attempt, after which it fails with `TimeoutError` and its signal aborts. */
  timeout?: number;
}

/** The array of arguments for `Fn`, and then the options. An empty array may be left out. */
export type StageCall<Fn> = [Fn] extends [never] ? [args: never]
  : Fn extends (...args: infer R) => unknown
    ? [] extends R
      ? [args?: R, options?: StageOptions] | [options: StageOptions]
    : [args: R, options?: StageOptions]
  : never;

/**
 * A flow that more stages can follow. Each method gives a new stage and leaves this one as it is.
 * A stage that several others follow runs once.
 */
export interface FlowStage<T, F extends TaskFunctions> extends Flow<T> {
  /**
   * Runs the task with this stage's value, then `args`. A failure passes through.
   *
   * @throws {TypeError | RangeError} As {@linkcode FlowBuilder.task} does.
   */
  thenApply<K extends keyof F & string>(
    name: K,
    ...args: StageCall<PartlyApplied<F[K], T>>
  ): FlowStage<StageResult<F[K]>, F>;

  /**
   * Runs the task with both values, then `args`. If both fail, this stage's error wins.
   *
   * @throws {TypeError | RangeError} As {@linkcode FlowBuilder.task} does.
   */
  thenCombine<U, K extends keyof F & string>(
    other: Flow<U>,
    name: K,
    ...args: StageCall<PartlyApplied<PartlyApplied<F[K], T>, U>>
  ): FlowStage<StageResult<F[K]>, F>;

  /**
   * If this stage fails, runs the task with the error, then `args`. A value passes through.
   *
   * @throws {TypeError | RangeError} As {@linkcode FlowBuilder.task} does.
   */
  exceptionally<K extends keyof F & string>(
    name: K,
    ...args: StageCall<PartlyApplied<F[K], never>>
  ): FlowStage<T | StageResult<F[K]>, F>;

  /**
   * Runs the task with this stage's value and error, then `args`. The one that the stage does not
   * have is `undefined`.
   *
   * @throws {TypeError | RangeError} As {@linkcode FlowBuilder.task} does.
   */
  handle<K extends keyof F & string>(
    name: K,
    ...args: StageCall<PartlyApplied<PartlyApplied<F[K], T | undefined>, never>>
  ): FlowStage<StageResult<F[K]>, F>;

  /**
   * Runs the task as `handle` does, to clean up. Keeps this stage's outcome, unless this stage
   * succeeded and the task fails.
   *
   * @throws {TypeError | RangeError} As {@linkcode FlowBuilder.task} does.
   */
  whenComplete<K extends keyof F & string>(
    name: K,
    ...args: StageCall<PartlyApplied<PartlyApplied<F[K], T | undefined>, never>>
  ): FlowStage<T, F>;

  /**
   * Yields this stage's value `ms` later. A failure passes through at once.
   *
   * @throws {TypeError | RangeError} If `ms` is not a number, or is negative.
   */
  delay(ms: number): FlowStage<T, F>;
}
