import type { WaitOptions } from "../_internal/types.ts";
import type { TaskFunctions } from "./task_types.ts";
import type { ExecutorOptions, SubmitOptions } from "./types.ts";

/**
 * Options of a `WorkerPool`.
 *
 * @typeParam D What the tasks' `init` takes.
 */
export interface WorkerPoolOptions<D = undefined> extends ExecutorOptions {
  /** Most workers, started on demand. Default: `navigator.hardwareConcurrency`. */
  size?: number;
  /** Async tasks in progress on one worker. Default: 1. */
  concurrency?: number;
  /** Most tasks queued; past it `submit` gives a failed future. Default: no bound. */
  capacity?: number;
  /** An idle worker retires after this many milliseconds, so a forgotten pool lets the process end. Default: 10 000. */
  idleTimeout?: number;
  /** For `init`. Copied when the pool is made; it may hold locks and shared memory. */
  data?: D;
  /** Milliseconds that a worker has for `init` and the broadcasts that it replays. Default: 30 000. */
  initTimeout?: number;
  /** The default of each call's `hardTimeout`. Default: no limit. */
  hardTimeout?: number;
  /** Bytes of JavaScript heap for each worker. One that nears it is replaced between tasks; one that hits it dies alone. */
  maxHeap?: number;
  /** "auto", the default, uses workers where the runtime has them and this thread where it does not. */
  mode?: "auto" | "workers" | "inline";
  /**
   * Starts each worker, for bundlers and for the runtime's own options, such as Deno's permissions.
   * It passes `options` on, and loads the task module:
   * `(options) => new Worker(new URL("./tasks.ts", import.meta.url), { ...options, type: "module" })`.
   * On Node it returns a `Worker` of `node:worker_threads`.
   */
  createWorker?: (options: { name: string }) => {
    postMessage(message: unknown): void;
    terminate(): unknown;
  };
}

/** The option that every call of a `WorkerPool` takes, to stop a task that runs away. */
export interface HardTimeoutOptions {
  /**
   * Milliseconds of running, not of queueing, for each call of the task's function. Past it the
   * future fails with `TimeoutError` and the worker ends as in a crash. On Deno a loop that begins
   * after the task's first `await` cannot be stopped: its worker is replaced, and keeps its locks.
   * Default: the pool's. `Infinity` lifts that.
   */
  hardTimeout?: number;
}

/** Options of `WorkerPool.broadcast`. */
export interface BroadcastOptions extends SubmitOptions, HardTimeoutOptions {
  /** A key. The latest broadcast under each key also runs on every later worker, after `init`, in the order sent. */
  replay?: string;
}

/** Options of `WorkerPool.submit`. */
export interface WorkerSubmitOptions extends SubmitOptions, HardTimeoutOptions {
  /** Buffers and other objects among the arguments to move, and not copy. A refused task leaves them alone. */
  transfer?: readonly object[];
}

/**
 * Options of `WorkerPool.map`.
 *
 * @typeParam A The task's parameters after the first.
 * @typeParam S Whether it is `settled`.
 */
export interface MapOptions<A = never, S extends boolean = false>
  extends HardTimeoutOptions {
  /** Passed after the item in every call. A task that has more parameters needs it. */
  args?: A;
  /** Yield a `PromiseSettledResult` for each item, so that one failure ends nothing. Default: false. */
  settled?: S;
  /** Cancels the calls under way, and ends the iteration with `signal.reason`. */
  signal?: AbortSignal;
  /** Milliseconds for each call, or each batch, from its submission. */
  timeout?: number;
  /** Whether results come in the order of the items, and not as they finish. Default: true. */
  ordered?: boolean;
  /** Items that travel together. The task still sees one at a time. A slow input is never held back to fill a batch. Default: 1. */
  batch?: number;
  /** Most calls, or batches, ahead of the reader. Default: 16 for each worker. */
  buffer?: number;
}

/**
 * Options of `WorkerPool.mapRange`. `timeout` and `signal` are for the whole range.
 *
 * @typeParam A The task's parameters after the first two.
 */
export interface RangeOptions<A = never>
  extends WaitOptions, HardTimeoutOptions {
  /** Passed after `from` and `to` in every call. */
  args?: A;
  /** The length of a piece. Default: what makes 64 pieces for each task that the pool runs at once. */
  chunk?: number;
}

/** Options of `WorkerPool.stream`. */
export interface StreamOptions extends WorkerSubmitOptions {
  /** Most values ahead of the reader. Default: 16. */
  buffer?: number;
}

/** What a call of the task `K` gives. */
export type TaskResult<F extends TaskFunctions, K extends keyof F> = Awaited<
  ReturnType<F[K]>
>;

/** What the generator task `K` yields. */
export type TaskItem<F extends TaskFunctions, K extends keyof F> =
  TaskResult<F, K> extends AsyncIterable<infer V> ? V
    : TaskResult<F, K> extends Iterable<infer V> ? Awaited<V>
    : never;

/** The parameters of the task `K` after a mapped item. */
export type MapArguments<F extends TaskFunctions, K extends keyof F> =
  F[K] extends (item: never, ...args: infer A) => unknown ? Readonly<A> : never;

/** The parameters of the task `K` after the bounds of a piece. */
export type RangeArguments<F extends TaskFunctions, K extends keyof F> =
  F[K] extends (from: number, to: number, ...args: infer A) => unknown
    ? Readonly<A>
    : never;
