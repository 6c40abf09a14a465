import type { WaitOptions } from "../_internal/types.ts";

/** Taken by the constructor of every executor. */
export interface ExecutorOptions {
  /** Disposal waits this many milliseconds, and then calls `shutdownNow()`. Default: no limit. */
  gracePeriod?: number;
}

/** Taken when a task is submitted to a pool. */
export interface SubmitOptions {
  /** Cancels the task. Its future then fails with `signal.reason`. */
  signal?: AbortSignal;
  /** Milliseconds from submission, after which the future fails with `TimeoutError` and the task's signal aborts. */
  timeout?: number;
  /** Capacity from `reserve()`, which this submission uses up. */
  slot?: Slot;
}

/** Capacity for one task in a pool. Disposing it unused gives the capacity back. */
export interface Slot extends Disposable {}

/** A snapshot of an executor's tasks. Each task that it accepted is in exactly one count. */
export interface ExecutorStats {
  /** Waiting for their turn or their time. */
  queued: number;
  /** Started. One whose future is cancelled or times out stays here until its body ends. */
  running: number;
  /** Ended with a value. */
  completed: number;
  /** Ended with an error, timeouts included. */
  failed: number;
  /** Ended by `cancel`, a signal or a shutdown. */
  cancelled: number;
}

/** The life cycle of every executor. Disposing is `shutdown()`, then `awaitTermination()`, for at most the `gracePeriod` before `shutdownNow()`. */
export interface ExecutorService extends AsyncDisposable {
  /** Refuses new tasks and finishes the accepted ones. */
  shutdown(): void;
  /** Also cancels every queued and running task. */
  shutdownNow(): void;
  /**
   * Waits until the executor is shut down and the body of every task has ended.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   */
  awaitTermination(options?: WaitOptions): Promise<void>;
  /** Whether new tasks are refused. */
  readonly isShutdown: boolean;
  /** Whether the executor is shut down and the body of every task has ended. */
  readonly isTerminated: boolean;
  /** How many tasks are in each state. */
  readonly stats: ExecutorStats;
}
