// The jobs of a ScheduledExecutor. One is queued while its timer runs, and running while its body does.

import { createTimeoutError } from "../../_internal/errors.ts";
import { runWithoutLocks } from "../../_internal/lock_context.ts";
import {
  type Clock,
  currentClock,
  type Timer,
} from "../../_internal/event_loop/timer.ts";
import { cellOf, FAILED, ignore } from "../../futures/_cell.ts";
import { markSignalOnce, nurseryOf } from "../../futures/_nursery.ts";
import { cancelOnAbort } from "../../futures/_triggers.ts";
import { CompletableFuture } from "../../futures/completable_future.ts";
import type { Executor, Task } from "../../futures/types.ts";
import { Lifecycle } from "./lifecycle.ts";
import { LocalJob } from "./local_job.ts";
import type { TaskView } from "./views.ts";

/** What the jobs of one ScheduledExecutor share. */
export class Scheduler extends Lifecycle<DelayedJob> {
  readonly executor: Executor | undefined;
  readonly persistent: boolean;

  constructor(
    executor: Executor | undefined,
    persistent: boolean,
    gracePeriod: number | undefined,
  ) {
    super({ name: "ScheduledExecutor", gracePeriod });
    this.executor = executor;
    this.persistent = persistent;
  }
}

/** A future that knows when its task runs next. */
export class TimedFuture<T> extends CompletableFuture<T> {
  #job: DelayedJob | undefined;

  static link(future: TimedFuture<unknown>, job: DelayedJob): void {
    future.#job = job;
  }

  get delay(): number {
    return this.isDone ? 0 : this.#job!.delay;
  }
}

/** Runs `task` on `executor`, and lasts as long as its body, even if that ignores `signal`. */
async function runOn(
  executor: Executor,
  task: Task<unknown>,
  signal: AbortSignal,
): Promise<unknown> {
  let body: unknown;
  const run = CompletableFuture.supplyAsync(
    (own) => {
      markSignalOnce(own, nurseryOf(signal));
      return body = Promise.resolve(task(own));
    },
    executor,
  );
  cancelOnAbort(cellOf(run)!, signal);
  try {
    return await run;
  } finally {
    await Promise.resolve(body).catch(ignore);
  }
}

export class DelayedJob extends LocalJob {
  declare readonly lifecycle: Scheduler;
  protected readonly clock: Clock = currentClock();
  #due = 0;
  /** That of the next run, or the timeout of the one in progress. */
  #timer: Timer | undefined;
  /** Unset once the future has settled, since the future keeps this job alive. */
  #task: Task<unknown> | undefined;
  readonly #timeout: number | undefined;

  constructor(
    scheduler: Scheduler,
    future: TimedFuture<unknown>,
    task: Task<unknown>,
    timeout: number | undefined,
  ) {
    super(scheduler, future);
    this.#timeout = timeout;
    this.#task = task;
    TimedFuture.link(future, this);
  }

  get delay(): number {
    if (this.phase === "running") return 0;
    return Math.max(this.#due - this.clock.now(), 0);
  }

  protected view(): TaskView {
    return { name: this.#task?.name ?? "", cell: this.cell };
  }

  /** Starts the timer of the first run. */
  runAfter(delay: number): void {
    this.runAt(this.clock.now() + delay);
  }

  protected runAt(due: number): void {
    this.#due = due;
    this.#timer?.cancel();
    this.#timer = this.clock.startAt(due, this, this.lifecycle.persistent);
  }

  onTimer(): void {
    const task = this.#task!;
    const { executor } = this.lifecycle;
    this.lifecycle.start(this);
    if (this.#timeout !== undefined) this.startTimeout(this.#timeout);
    if (executor === undefined) this.runBody(task);
    else this.runBody((signal) => runOn(executor, task, signal));
  }

  // Not `#private`, since a private method adds a word to every instance.
  private startTimeout(ms: number): void {
    const clock = currentClock();
    const expire = () =>
      this.onTimeout(createTimeoutError("finish the task", ms));
    this.#timer = clock.startAt(
      clock.now() + ms,
      expire,
      this.lifecycle.persistent,
    );
  }

  protected onTimeout(error: Error): void {
    this.cell.settle(FAILED, error);
  }

  override release(): void {
    this.#task = undefined;
    this.#timer?.cancel();
    super.release();
  }

  protected afterBody(succeeded: boolean, outcome: unknown): void {
    if (succeeded) this.succeed(outcome);
    else this.fail(outcome);
  }
}

/** How one run follows another: a period after it ended, or on a grid with missed runs skipped or made up. */
export interface Recurrence {
  readonly kind: "delay" | "skip" | "burst";
  readonly period: number;
  readonly onError: ((error: unknown) => void) | undefined;
}

export class PeriodicJob extends DelayedJob {
  readonly #recurrence: Recurrence;
  /** The first run's due time. Later ones are counted from it, so that errors do not add up. */
  #origin = 0;
  #periods = 0;
  /** Whether the run in progress has timed out, so that its own outcome is not reported too. */
  #hasTimedOut = false;

  constructor(
    scheduler: Scheduler,
    future: TimedFuture<unknown>,
    task: Task<unknown>,
    timeout: number | undefined,
    recurrence: Recurrence,
  ) {
    super(scheduler, future, task, timeout);
    this.#recurrence = recurrence;
  }

  override get delay(): number {
    if (this.phase !== "running") return super.delay;
    return Math.max(this.#nextDue() - this.clock.now(), 0);
  }

  override runAfter(delay: number): void {
    this.#origin = this.clock.now() + delay;
    this.runAt(this.#origin);
  }

  override onTimer(): void {
    const { kind, period } = this.#recurrence;
    this.#periods++;
    if (kind === "skip") {
      const passed = Math.floor((this.clock.now() - this.#origin) / period);
      this.#periods = Math.max(this.#periods, passed + 1);
    }
    super.onTimer();
  }

  protected override onTimeout(error: Error): void {
    this.#hasTimedOut = true;
    this.abortBody(error);
    this.#report(error);
  }

  protected override afterBody(succeeded: boolean, outcome: unknown): void {
    if (!succeeded && this.isDone) return this.fail(outcome);
    if (!succeeded && !this.#hasTimedOut) this.#report(outcome);
    this.#hasTimedOut = false;
    this.lifecycle.requeue(this);
    if (!this.isDone) this.runAt(this.#nextDue());
  }

  /** Gives a run's failure to `onError`, or else ends the schedule with it. */
  #report(error: unknown): void {
    const { onError } = this.#recurrence;
    try {
      if (onError === undefined) this.cell.settle(FAILED, error);
      else runWithoutLocks(onError, error);
    } catch (thrown) {
      this.cell.settle(FAILED, thrown);
    }
  }

  #nextDue(): number {
    const { kind, period } = this.#recurrence;
    return kind === "delay"
      ? this.clock.now() + period
      : this.#origin + this.#periods * period;
  }
}
