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

/**
 * A flow that more stages can follow. Each method gives a new stage and leaves this one as it is.
 * A stage that several others follow runs once.
 */
export interface FlowStage<T, F extends TaskFunctions> extends Flow<T> {
  /** Runs the task with this stage's value, then `args`. A failure passes through. */
  thenApply<K extends keyof F & string>(
    name: K,
    ...args: StageArgs<PartlyApplied<F[K], T>>
  ): FlowStage<StageResult<F[K]>, F>;

  /** Runs the task with both values, then `args`. If both fail, this stage's error wins. */
  thenCombine<U, K extends keyof F & string>(
    other: Flow<U>,
    name: K,
    ...args: StageArgs<PartlyApplied<PartlyApplied<F[K], T>, U>>
  ): FlowStage<StageResult<F[K]>, F>;

  /** If this stage fails, runs the task with the error, then `args`. A value passes through. */
  exceptionally<K extends keyof F & string>(
    name: K,
    ...args: StageArgs<PartlyApplied<F[K], never>>
  ): FlowStage<T | StageResult<F[K]>, F>;

  /** Yields this stage's value `ms` later. A failure passes through at once. */
  delay(ms: number): FlowStage<T, F>;
}
