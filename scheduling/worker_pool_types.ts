import type { WaitOptions } from "../_internal/types.ts";
import type { TaskFunctions } from "./task_types.ts";
import type { ExecutorOptions, SubmitOptions } from "./types.ts";

/** Options of a `WorkerPool`. */
export interface WorkerPoolOptions extends ExecutorOptions {
  /** Most workers, started on demand. Default: `navigator.hardwareConcurrency`. */
  size?: number;
  /** Async tasks in progress on one worker. Default: 1. */
  concurrency?: number;
  /** Most tasks queued; past it `submit` gives a failed future. Default: no bound. */
  capacity?: number;
  /** An idle worker retires after this many milliseconds, so a forgotten pool lets the process end. Default: 10 000. */
  idleTimeout?: number;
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

/** Options of `WorkerPool.submit`. */
export interface WorkerSubmitOptions extends SubmitOptions {
  /** Buffers and other objects among the arguments to move, and not copy. A refused task leaves them alone. */
  transfer?: readonly object[];
}

/**
 * Options of `WorkerPool.map`.
 *
 * @typeParam A The task's parameters after the first.
 * @typeParam S Whether it is `settled`.
 */
export interface MapOptions<A = never, S extends boolean = false> {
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
export interface RangeOptions<A = never> extends WaitOptions {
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
