import {
  checkDuration,
  checkFunction,
  checkOptional,
  checkOptions,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import { startTimer } from "../_internal/event_loop/timer.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { checkExecutor } from "../futures/_check.ts";
import type { CompletableFuture } from "../futures/completable_future.ts";
import type { Executor, Task } from "../futures/types.ts";
import {
  DelayedJob,
  PeriodicJob,
  type Recurrence,
  Scheduler,
  TimedFuture,
} from "./_executor/scheduled_job.ts";
import type {
  ExecutorOptions,
  ExecutorService,
  ExecutorStats,
} from "./types.ts";

/** The future of a scheduled task. That of a periodic one settles only by failing or being cancelled. */
export interface ScheduledFuture<T> extends CompletableFuture<T> {
  /** Milliseconds left until the next run; 0 if it is due, or there is none. */
  readonly delay: number;
}

/** Options of a {@linkcode ScheduledExecutor}. */
export interface ScheduledExecutorOptions extends ExecutorOptions {
  /** Runs the tasks once they are due. Default: they run at once, however many. */
  executor?: Executor;
  /** `false` lets the process end while tasks are scheduled. Default: `true`. */
  persistent?: boolean;
}

/** Taken when a task is scheduled. */
export interface ScheduleOptions {
  /** Cancels the task. Its future then fails with `signal.reason`. */
  signal?: AbortSignal;
  /** Milliseconds for each run, from when it is due. Past them it fails with `TimeoutError`, and its signal aborts. */
  timeout?: number;
}

/** Taken when a periodic task is scheduled. */
export interface PeriodicOptions extends ScheduleOptions {
  /** Milliseconds until the first run. Default: one period. */
  initialDelay?: number;
  /** With it, a failed run is reported here and the schedule goes on. Without, the future fails. */
  onError?: (error: unknown) => void;
}

const ACTION = "schedule a task";

/**
 * Runs tasks after a delay or periodically, on a monotonic clock and never early. Runs of one task
 * never overlap.
 *
 * @example Usage
 * ```ts
 * import { ScheduledExecutor } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * await using scheduler = new ScheduledExecutor();
 * scheduler.scheduleAtFixedRate(() => console.log("still working"), 10);
 * assertEquals(await scheduler.schedule(() => "done", 25), "done");
 * ```
 */
export class ScheduledExecutor implements ExecutorService {
  readonly #scheduler: Scheduler;

  /**
   * Makes a scheduler. It holds no resource while it has no task.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  constructor(options?: ScheduledExecutorOptions) {
    const action = "create a ScheduledExecutor";
    checkOptions(action, options);
    const { executor, persistent = true, gracePeriod } = options ?? {};
    checkExecutor(action, executor);
    checkOptional(action, "persistent", persistent, "boolean");
    this.#scheduler = new Scheduler(executor, persistent, gracePeriod);
  }

  /**
   * Runs `task` once, after `delay` milliseconds.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  schedule<T>(
    task: Task<T>,
    delay: number,
    options?: ScheduleOptions,
  ): ScheduledFuture<T> {
    checkTask(task, options);
    checkDuration(ACTION, "delay", delay);
    const future = new TimedFuture<T>();
    const job = new DelayedJob(this.#scheduler, future, task, options?.timeout);
    this.#begin(job, delay, options);
    return future;
  }

  /**
   * Runs `task` every `period` milliseconds, without drift. After a stall or a long run, `"skip"`
   * (the default) runs once and rejoins the grid, and `"burst"` makes up every run.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  scheduleAtFixedRate(
    task: Task<unknown>,
    period: number,
    options?: PeriodicOptions & { missed?: "skip" | "burst" },
  ): ScheduledFuture<never> {
    const { missed = "skip" } = options ?? {};
    if (missed !== "skip" && missed !== "burst") {
      const rule = 'missed must be "skip" or "burst"';
      throw new TypeError(refusal(ACTION, rule, missed));
    }
    checkPeriod("period", period);
    return this.#repeat(task, missed, period, options);
  }

  /**
   * Runs `task` again and again, `delay` milliseconds after each run has settled.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  scheduleWithFixedDelay(
    task: Task<unknown>,
    delay: number,
    options?: PeriodicOptions,
  ): ScheduledFuture<never> {
    checkPeriod("delay", delay);
    return this.#repeat(task, "delay", delay, options);
  }

  /** Refuses new tasks, cancels the periodic ones, and lets the delayed ones run when they are due. */
  shutdown(): void {
    this.#scheduler.shutdown();
    for (const job of this.#scheduler.jobs()) {
      if (job instanceof PeriodicJob) job.cell.cancel(false);
    }
  }

  /** Refuses new tasks and cancels every waiting and running one. */
  shutdownNow(): void {
    this.#scheduler.shutdownNow();
  }

  /**
   * Waits until the scheduler is shut down and the body of every task has ended.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   */
  awaitTermination(options?: WaitOptions): Promise<void> {
    const terminated = this.#scheduler.awaitTermination(options);
    if (this.#scheduler.persistent || !this.isShutdown) return terminated;
    // The tasks' own timers would let the process end in the middle of this wait.
    const last = this.#scheduler.jobs()
      .map((job) => job.delay)
      .reduce((a, b) => b === Infinity ? a : Math.max(a, b), 0);
    const keepAlive = startTimer(last, () => {});
    return terminated.finally(() => keepAlive.cancel());
  }

  /** Whether new tasks are refused. */
  get isShutdown(): boolean {
    return this.#scheduler.isShutdown;
  }

  /** Whether the scheduler is shut down and the body of every task has ended. */
  get isTerminated(): boolean {
    return this.#scheduler.isTerminated;
  }

  /** How many tasks are in each state. A periodic task counts once, however often it runs. */
  get stats(): ExecutorStats {
    return this.#scheduler.stats;
  }

  /** `shutdown()`, then `awaitTermination()`, with `shutdownNow()` once the `gracePeriod` is over. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#scheduler.dispose(this);
  }

  #repeat(
    task: Task<unknown>,
    kind: Recurrence["kind"],
    period: number,
    options: PeriodicOptions | undefined,
  ): ScheduledFuture<never> {
    checkTask(task, options);
    const { initialDelay = period, onError } = options ?? {};
    checkDuration(ACTION, "initialDelay", initialDelay);
    checkOptional(ACTION, "onError", onError, "function");
    const future = new TimedFuture<never>();
    const recurrence = { kind, period, onError };
    const job = new PeriodicJob(
      this.#scheduler,
      future,
      task,
      options?.timeout,
      recurrence,
    );
    this.#begin(job, initialDelay, options);
    return future;
  }

  #begin(
    job: DelayedJob,
    delay: number,
    options?: ScheduleOptions,
  ): void {
    if (this.#scheduler.accept(job, options && { signal: options.signal })) {
      job.runAfter(delay);
    }
  }
}

function checkTask(task: unknown, options?: ScheduleOptions): void {
  checkFunction(ACTION, "task", task);
  checkWaitOptions(ACTION, options);
}

function checkPeriod(name: string, ms: number): void {
  if (typeof ms === "number" && !(ms > 0)) {
    const rule = `${name} must be more than 0 milliseconds`;
    throw new RangeError(refusal(ACTION, rule, ms));
  }
  checkDuration(ACTION, name, ms);
}
