// The jobs of a ScheduledExecutor. One is queued while its timer runs, and running while its body does.

import { runWithoutLocks } from "../_internal/context.ts";
import { currentClock, type Timer } from "../_internal/timer.ts";
import { cellOf, ignore } from "../futures/_cell.ts";
import { cancelOnAbort } from "../futures/_triggers.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { Executor, Task } from "../futures/types.ts";
import type { Lifecycle } from "./_lifecycle.ts";
import { LocalJob } from "./_local_job.ts";

/** What the jobs of one ScheduledExecutor share. */
export interface Scheduler {
  readonly lifecycle: Lifecycle<DelayedJob>;
  readonly executor: Executor | undefined;
  readonly persistent: boolean;
}

/** A future that knows when its task runs next. */
export class TimedFuture<T> extends CompletableFuture<T> {
  /** Unset once the future has settled, so that it does not keep its task alive. */
  #job: DelayedJob | undefined = undefined;

  static link(future: TimedFuture<unknown>, job: DelayedJob | undefined): void {
    future.#job = job;
  }

  get delay(): number {
    return this.#job?.delay ?? 0;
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
    (signal) => body = Promise.resolve(task(signal)),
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
  protected readonly clock = currentClock();
  /** When the next run is due, on `clock`. */
  protected due = 0;
  readonly #scheduler: Scheduler;
  readonly #future: TimedFuture<unknown>;
  readonly #task: Task<unknown>;
  #timer: Timer | undefined = undefined;

  constructor(
    scheduler: Scheduler,
    future: TimedFuture<unknown>,
    task: Task<unknown>,
  ) {
    super(scheduler.lifecycle, future);
    this.#scheduler = scheduler;
    this.#future = future;
    this.#task = task;
  }

  get delay(): number {
    return Math.max(this.due - this.clock.now(), 0);
  }

  begin(delay: number): void {
    TimedFuture.link(this.#future, this);
    this.due = this.clock.now() + delay;
    this.waitUntilDue();
  }

  override release(): void {
    TimedFuture.link(this.#future, undefined);
    super.release();
  }

  protected override withdraw(): void {
    this.#timer?.cancel();
  }

  protected waitUntilDue(): void {
    const { persistent } = this.#scheduler;
    this.#timer = this.clock.startAt(this.due, () => this.run(), persistent);
  }

  protected run(): void {
    const { executor } = this.#scheduler;
    this.lifecycle.start(this);
    if (executor === undefined) this.runBody(this.#task);
    else this.runBody((signal) => runOn(executor, this.#task, signal));
  }

  protected afterBody(succeeded: boolean, outcome: unknown): void {
    if (succeeded) this.succeed(outcome);
    else this.fail(outcome);
  }
}

/** How one run follows another: a period after it ended, or on a grid with missed runs skipped or made up. */
export interface Rhythm {
  readonly kind: "delay" | "skip" | "burst";
  readonly period: number;
  readonly onError: ((error: unknown) => void) | undefined;
}

export class PeriodicJob extends DelayedJob {
  readonly #rhythm: Rhythm;
  /** The first run's due time. Later ones are counted from it, so that errors do not add up. */
  #origin = 0;
  #periods = 0;

  constructor(
    scheduler: Scheduler,
    future: TimedFuture<unknown>,
    task: Task<unknown>,
    rhythm: Rhythm,
  ) {
    super(scheduler, future, task);
    this.#rhythm = rhythm;
  }

  override get delay(): number {
    const { kind, period } = this.#rhythm;
    return kind === "delay" && this.phase === "running" ? period : super.delay;
  }

  protected override run(): void {
    const { kind, period } = this.#rhythm;
    if (this.#periods++ === 0) this.#origin = this.due;
    if (kind === "skip") {
      const passed = Math.floor((this.clock.now() - this.#origin) / period);
      this.#periods = Math.max(this.#periods, passed + 1);
    }
    this.due = this.#origin + this.#periods * period;
    super.run();
  }

  protected override afterBody(succeeded: boolean, outcome: unknown): void {
    const { kind, period, onError } = this.#rhythm;
    if (kind === "delay") this.due = this.clock.now() + period;
    if (!succeeded && !this.isDone) {
      if (onError === undefined) return this.fail(outcome);
      try {
        runWithoutLocks(onError, outcome);
      } catch (error) {
        return this.fail(error);
      }
    }
    this.lifecycle.requeue(this);
    if (!this.isDone) this.waitUntilDue();
  }
}
