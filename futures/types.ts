import type { WaitOptions } from "../_internal/types.ts";

/**
 * A function for an executor to run. `signal` aborts when the task's future is cancelled, times
 * out or is completed by hand.
 */
export type Task<T> = (signal: AbortSignal) => T | PromiseLike<T>;

/** Anything that runs functions on this thread: a `TaskPool`, or a few lines around a limiter. */
export interface Executor {
  /** Runs `task` and gives its outcome. `signal` aborts once that outcome is no longer wanted. */
  submit<T>(task: Task<T>, options?: { signal?: AbortSignal }): PromiseLike<T>;
}

/** How far a cancellation or a timeout reaches. */
export interface CancelOptions {
  /**
   * Also cancel each earlier stage that nothing else depends on, back to the running task. The
   * future that a callback returned counts as earlier.
   */
  upstream?: boolean;
}

/** Taken by every combinator. `timeout` and `signal` act on its result, and leave the inputs alone. */
export interface CombineOptions extends WaitOptions {
  /** Once the outcome is known, cancel (upstream) the inputs that are still pending. */
  cancelRemaining?: boolean;
}
