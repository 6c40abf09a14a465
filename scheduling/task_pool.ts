import {
  checkFunction,
  checkInteger,
  checkOptions,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { cellOf } from "../futures/_cell.ts";
import { toArray } from "../futures/_check.ts";
import { armCell } from "../futures/_triggers.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { Executor, Task } from "../futures/types.ts";
import { QueuedJob, TaskQueue } from "./_executor/task_queue.ts";
import type {
  ExecutorOptions,
  ExecutorService,
  ExecutorStats,
  Slot,
  SubmitOptions,
} from "./types.ts";

/** Options of a {@linkcode TaskPool}. */
export interface TaskPoolOptions extends ExecutorOptions {
  /** Most tasks running at once. */
  concurrency: number;
  /** Most tasks queued; past it `submit` gives a failed future. Default: no bound. */
  capacity?: number;
}

/** Options of {@linkcode TaskPool.submit}. */
export interface TaskPoolSubmitOptions extends SubmitOptions {
  /** Among queued tasks a higher priority starts first, and equals keep their order. Default: 0. */
  priority?: number;
}

/**
 * Limits how many functions run at once on this thread. Tasks start by priority and then in order,
 * never inside `submit`. A cancelled task keeps its concurrency slot until its body ends.
 *
 * @example Usage
 * ```ts
 * import { CompletableFuture, TaskPool } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * await using pool = new TaskPool({ concurrency: 2 });
 * const squares = [1, 2, 3].map((n) => pool.submit(() => n * n));
 * assertEquals(await CompletableFuture.all(squares), [1, 4, 9]);
 * ```
 */
export class TaskPool implements Executor, ExecutorService {
  readonly #lifecycle: TaskQueue;

  /**
   * Makes a pool. It holds no resource while it has no task.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  constructor(options: TaskPoolOptions) {
    const action = "create a TaskPool";
    checkOptions(action, options);
    const { concurrency, capacity = Infinity, gracePeriod } = options ?? {};
    checkInteger(action, "concurrency", concurrency, 1, Infinity);
    checkInteger(action, "capacity", capacity, 0, Infinity);
    this.#lifecycle = new TaskQueue(concurrency, {
      name: "TaskPool",
      limit: concurrency + capacity,
      gracePeriod,
    });
  }

  /**
   * Runs `task` when its turn comes. A full or shut-down pool gives a failed future.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  submit<T>(
    task: Task<T>,
    options?: TaskPoolSubmitOptions,
  ): CompletableFuture<T> {
    checkFunction("submit a task", "task", task);
    this.#lifecycle.checkOptions("submit a task", options);
    const priority = options?.priority;
    if (priority !== undefined) checkPriority(priority);
    const future = new CompletableFuture<T>();
    const job = new QueuedJob(this.#lifecycle, future, task);
    if (this.#lifecycle.accept(job, options)) {
      this.#lifecycle.add(job, priority);
    }
    return future;
  }

  /**
   * Every task's future, done, in input order. Those unfinished at `timeout` are cancelled.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   */
  invokeAll<T>(
    tasks: Iterable<Task<T>>,
    options?: WaitOptions,
  ): Promise<CompletableFuture<T>[]> {
    const list = checkInvocation("invoke all tasks", tasks, options);
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
    const futures = this.#submitAll(list, options?.signal);
    const all = CompletableFuture.allSettled(futures, {
      timeout: options?.timeout,
      signal: options?.signal,
      cancelRemaining: true,
    });
    return all.then(() => futures);
  }

  /**
   * The first success, after which the rest are cancelled.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {AggregateError} If every task fails.
   */
  invokeAny<T>(tasks: Iterable<Task<T>>, options?: WaitOptions): Promise<T> {
    const list = checkInvocation("invoke any task", tasks, options);
    if (list.length === 0) {
      throw new RangeError("Cannot invoke any task as tasks must not be empty");
    }
    const signal = options?.signal;
    if (signal?.aborted) return Promise.reject(signal.reason);
    const any = CompletableFuture.anySuccessful(
      this.#submitAll(list, signal),
      { cancelRemaining: true },
    );
    armCell(cellOf(any)!, options, "finish any task");
    return any.join();
  }

  /**
   * Back-pressure: waits for the capacity for one task, first come first served.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {RejectedExecutionError} If the pool is shut down.
   */
  reserve(options?: WaitOptions): Promise<Slot> {
    return this.#lifecycle.reserve(options);
  }

  /** Refuses new tasks and finishes the accepted ones. */
  shutdown(): void {
    this.#lifecycle.shutdown();
  }

  /** Refuses new tasks and cancels every queued and running one. */
  shutdownNow(): void {
    this.#lifecycle.shutdownNow();
  }

  /**
   * Waits until the pool is shut down and the body of every task has ended.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   */
  awaitTermination(options?: WaitOptions): Promise<void> {
    return this.#lifecycle.awaitTermination(options);
  }

  /** Whether new tasks are refused. */
  get isShutdown(): boolean {
    return this.#lifecycle.isShutdown;
  }

  /** Whether the pool is shut down and the body of every task has ended. */
  get isTerminated(): boolean {
    return this.#lifecycle.isTerminated;
  }

  /** How many tasks are in each state. */
  get stats(): ExecutorStats {
    return this.#lifecycle.stats;
  }

  /** `shutdown()`, then `awaitTermination()`, with `shutdownNow()` once the `gracePeriod` is over. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#lifecycle.dispose(this);
  }

  /** The caller acts on `signal` for all the tasks at once. Only its scope hears of each. */
  #submitAll<T>(
    tasks: Task<T>[],
    signal: AbortSignal | undefined,
  ): CompletableFuture<T>[] {
    return tasks.map((task) => {
      const future = new CompletableFuture<T>();
      const job = new QueuedJob(this.#lifecycle, future, task);
      if (this.#lifecycle.accept(job)) this.#lifecycle.add(job);
      job.joinScopeOf(signal);
      return future;
    });
  }
}

function checkPriority(priority: unknown): void {
  if (typeof priority === "number" && !Number.isNaN(priority)) return;
  const Refusal = typeof priority === "number" ? RangeError : TypeError;
  throw new Refusal(
    refusal("submit a task", "priority must be a number", priority),
  );
}

function checkInvocation<T>(
  action: string,
  tasks: Iterable<Task<T>>,
  options: WaitOptions | undefined,
): Task<T>[] {
  checkWaitOptions(action, options);
  const list = toArray(action, "tasks", tasks);
  for (const task of list) checkFunction(action, "each task", task);
  return list;
}
