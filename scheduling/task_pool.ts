import {
  checkFunction,
  checkInteger,
  checkOptions,
  checkWaitOptions,
} from "../_internal/check.ts";
import {
  type Continuation,
  resume,
  suspend,
  type Suspension,
} from "../_internal/event_loop/continuation.ts";
import { TimeoutError } from "../_internal/errors.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { cellOf, FAILED } from "../futures/_cell.ts";
import { toArray } from "../futures/_check.ts";
import { cancelOnAbort, whilePendingAfter } from "../futures/_triggers.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { Executor, Task } from "../futures/types.ts";
import { Lifecycle } from "./_executor/lifecycle.ts";
import { LocalJob } from "./_executor/local_job.ts";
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

/** Starts queued jobs as places come free. */
class PoolLifecycle extends Lifecycle<PoolJob> {
  readonly #concurrency: number;

  constructor(concurrency: number, capacity: number, gracePeriod?: number) {
    super({ name: "TaskPool", limit: concurrency + capacity, gracePeriod });
    this.#concurrency = concurrency;
  }

  dispatch(): void {
    while (this.runningCount < this.#concurrency) {
      const job = this.firstQueued;
      if (job === undefined) return;
      this.start(job);
      resume(job.suspension, job);
    }
  }
}

class PoolJob extends LocalJob implements Continuation {
  declare readonly lifecycle: PoolLifecycle;
  readonly suspension: Suspension = suspend();
  readonly #task: Task<unknown>;

  constructor(
    lifecycle: PoolLifecycle,
    future: CompletableFuture<unknown>,
    task: Task<unknown>,
  ) {
    super(lifecycle, future);
    this.#task = task;
  }

  proceed(): void {
    if (this.isDone) this.afterBody(false, undefined);
    else this.runBody(this.#task);
  }

  protected afterBody(succeeded: boolean, outcome: unknown): void {
    if (succeeded) this.succeed(outcome);
    else this.fail(outcome);
    this.lifecycle.dispatch();
  }
}

/**
 * Limits how many functions run at once on this thread. Tasks start in the order of submission,
 * never inside `submit`. A cancelled task keeps its place until its body ends.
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
  readonly #lifecycle: PoolLifecycle;

  /** Makes a pool. It holds no resource while it has no task. */
  constructor(options: TaskPoolOptions) {
    const action = "create a TaskPool";
    checkOptions(action, options);
    const { concurrency, capacity = Infinity, gracePeriod } = options ?? {};
    checkInteger(action, "concurrency", concurrency, 1, Infinity);
    checkInteger(action, "capacity", capacity, 0, Infinity);
    this.#lifecycle = new PoolLifecycle(concurrency, capacity, gracePeriod);
  }

  /** Runs `task` when its turn comes. A full or shut-down pool gives a failed future. */
  submit<T>(task: Task<T>, options?: SubmitOptions): CompletableFuture<T> {
    checkFunction("submit a task", "task", task);
    this.#lifecycle.checkOptions("submit a task", options);
    const future = new CompletableFuture<T>();
    const job = new PoolJob(this.#lifecycle, future, task);
    if (this.#lifecycle.accept(job, options)) this.#lifecycle.dispatch();
    return future;
  }

  /** Every task's future, done, in input order. Those unfinished at `timeout` are cancelled. */
  invokeAll<T>(
    tasks: Iterable<Task<T>>,
    options?: WaitOptions,
  ): Promise<CompletableFuture<T>[]> {
    const list = checkInvocation("invoke all tasks", tasks, options);
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
    const futures = list.map((task) => this.submit(task));
    const all = CompletableFuture.allSettled(futures, {
      timeout: options?.timeout,
      cancelRemaining: true,
    });
    cancelOnAbort(cellOf(all)!, options?.signal);
    return all.then(() => futures);
  }

  /** The first success, after which the rest are cancelled; an `AggregateError` if all fail. */
  invokeAny<T>(tasks: Iterable<Task<T>>, options?: WaitOptions): Promise<T> {
    const list = checkInvocation("invoke any task", tasks, options);
    if (list.length === 0) {
      throw new RangeError("Cannot invoke any task as tasks must not be empty");
    }
    const { signal, timeout = Infinity } = options ?? {};
    if (signal?.aborted) return Promise.reject(signal.reason);
    const any = CompletableFuture.anySuccessful(
      list.map((task) => this.submit(task)),
      { cancelRemaining: true },
    );
    const cell = cellOf(any)!;
    cancelOnAbort(cell, signal);
    whilePendingAfter(cell, timeout, () => {
      const error = new TimeoutError(`No task succeeded within ${timeout} ms`);
      cell.settle(FAILED, error);
    });
    return any.join();
  }

  /** Back-pressure: waits for room for one task, first come first served. */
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

  /** Waits until the pool is shut down and the body of every task has ended. */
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
