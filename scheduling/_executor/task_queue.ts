// Runs functions on this thread, so many at once. It is behind TaskPool and TaskScope.

import {
  type Continuation,
  startTask,
  suspend,
  type Suspension,
} from "../../_internal/event_loop/continuation.ts";
import { type CallSite, sampleSite } from "../../_internal/hangs/call_site.ts";
import { currentTask } from "../../_internal/task_context.ts";
import { DeadlineHeap, type HeapNode } from "../../_internal/util/heap.ts";
import type { CompletableFuture } from "../../futures/completable_future.ts";
import type { Task } from "../../futures/types.ts";
import { Lifecycle, type LifecycleOptions } from "./lifecycle.ts";
import { LocalJob } from "./local_job.ts";
import { watchExecutor } from "./stalls.ts";
import type { TaskView } from "./views.ts";

export class TaskQueue extends Lifecycle<QueuedJob> {
  readonly #concurrency: number;
  /** Every queued job, highest priority first. It exists from a job with a priority until it is empty. */
  #ranking: DeadlineHeap<QueuedJob> | undefined;

  constructor(concurrency: number, options: LifecycleOptions) {
    super(options);
    this.#concurrency = concurrency;
  }

  /** Takes a job that was just accepted. */
  add(job: QueuedJob, priority = 0): void {
    if (this.#ranking === undefined && priority !== 0) {
      this.#ranking = new DeadlineHeap();
      for (let other = this.firstQueued!; other !== job;) {
        this.#ranking.push(other, 0);
        other = other.next as QueuedJob;
      }
    }
    this.#ranking?.push(job, -priority);
    this.dispatch();
    if (!this.isListed) return;
    job.noteSubmitter();
    if (job.phase === "queued") watchExecutor(this);
  }

  override get isSaturated(): boolean {
    return this.queuedCount > 0;
  }

  /** For a job that leaves the queue. */
  unrank(job: QueuedJob): void {
    if (job.index < 0) return;
    this.#ranking!.remove(job);
    if (this.#ranking!.size === 0) this.#ranking = undefined;
  }

  /** Starts queued jobs for as long as a concurrency slot is free. */
  dispatch(): void {
    while (this.runningCount < this.#concurrency) {
      const job = this.#ranking?.first ?? this.firstQueued;
      if (job === undefined) return;
      this.unrank(job);
      this.start(job);
      startTask(job.suspension, job);
    }
  }
}

export class QueuedJob extends LocalJob implements Continuation, HeapNode {
  declare readonly lifecycle: TaskQueue;
  index = -1;
  readonly suspension: Suspension = suspend();
  readonly #task: Task<unknown>;
  /** Set if another task submitted it. */
  #origin: { submitter: number; site: CallSite | undefined } | undefined;

  constructor(
    queue: TaskQueue,
    future: CompletableFuture<unknown>,
    task: Task<unknown>,
  ) {
    super(queue, future);
    this.#task = task;
  }

  noteSubmitter(): void {
    const submitter = currentTask();
    if (submitter >= 0) return;
    this.#origin = { submitter, site: sampleSite(performance.now()) };
  }

  protected view(): TaskView {
    return { name: this.#task.name, cell: this.cell, ...this.#origin };
  }

  proceed(): void {
    if (this.isDone) this.afterBody(false, undefined);
    else this.runBody(this.#task);
  }

  protected override withdraw(): void {
    this.lifecycle.unrank(this);
  }

  protected afterBody(succeeded: boolean, outcome: unknown): void {
    if (succeeded) this.succeed(outcome);
    else this.fail(outcome);
    this.lifecycle.dispatch();
  }
}
