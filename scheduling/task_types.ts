import type { TaskSignal } from "../_internal/types.ts";

/** `this` inside a task. */
export interface TaskContext {
  /**
   * Aborts when the task's future is cancelled, times out or is completed by hand. It also ends
   * a blocking wait that it is passed to, such as `lockSync({ signal })`.
   */
  readonly signal: TaskSignal;
  /** For a durable task, an id that is the same on every attempt. Otherwise `undefined`. */
  readonly id: string | undefined;
  /**
   * Checks for cancellation. It works inside a synchronous loop.
   *
   * @throws The signal's reason, if the task is cancelled.
   */
  throwIfCancelled(): void;
  /**
   * Marks buffers of the result, or of the next item yielded, to be moved and not copied.
   *
   * @throws {TypeError} If `buffers` is not an array.
   */
  transfer<T>(result: T, buffers: readonly object[]): T;
}

/** Tasks, by name. */
// deno-lint-ignore no-explicit-any
export type TaskFunctions = Record<string, (...args: any[]) => unknown>;

/**
 * Options of {@linkcode defineTasks}.
 *
 * @typeParam D The `data` of a pool.
 * @typeParam S The state of a worker.
 */
export interface DefineTasksOptions<D = undefined, S = undefined> {
  /**
   * Runs on every worker, replacements included, before its first task; inline, once for each
   * pool. It is given the pool's `data`, and its result is `this.state` in every task.
   */
  init?: (data: D) => S | PromiseLike<S>;
  /** Runs when a worker retires or the pool shuts down, but not after a crash. `awaitTermination` waits for it. */
  dispose?: (state: S) => unknown;
  /**
   * Instances of these keep their class across threads, errors too. Own enumerable fields travel;
   * `#private` ones cannot. `Buffer` may be listed.
   */
  classes?: Record<string, { readonly prototype: object }>;
}

/** What {@linkcode defineTasks} returns, and a `WorkerPool` runs. */
export interface TaskSet<F extends TaskFunctions, D = undefined> {
  /** The module that each worker loads. */
  readonly url: string;
  /** The tasks, as they were given. */
  readonly functions: F;
  /** The `init`, as it was given. Its parameter is the type of a pool's `data`. */
  readonly init?: (data: D) => unknown;
  /**
   * Whether this thread is a worker that was started to load this module. A script that both
   * defines tasks and creates their pool must create it only where this is false.
   */
  readonly isWorker: boolean;
}
