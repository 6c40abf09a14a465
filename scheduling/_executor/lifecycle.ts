// The life cycle that all executors share: admission, the count of tasks, shutdown and termination.
//
//   accept ──► queued ◄── start / requeue ──► running ── end ──► completed, failed or cancelled
//                 └────────────── its future settles ──────────────────────┘

import { checkDuration, checkWaitOptions } from "../../_internal/check.ts";
import { RejectedExecutionError } from "../../_internal/errors.ts";
import { startTimer } from "../../_internal/event_loop/timer.ts";
import { CallSite } from "../../_internal/hangs/call_site.ts";
import { type Link, LinkedList } from "../../_internal/util/linked_list.ts";
import type { WaitOptions } from "../../_internal/types.ts";
import { simulator } from "../../_internal/simulator.ts";
import {
  CANCELLED,
  Cell,
  cellOf,
  FAILED,
  FULFILLED,
  PENDING,
  type Producer,
} from "../../futures/_cell.ts";
import { abortReason } from "../../futures/_execution.ts";
import { type Nursery, nurseryOf } from "../../futures/_nursery.ts";
import { armCell } from "../../futures/_triggers.ts";
import { waitFor } from "../../futures/_waiter.ts";
import type { CompletableFuture } from "../../futures/completable_future.ts";
import { Capacity } from "./capacity.ts";
import { listExecutor, watchDisposal } from "./stalls.ts";
import type { ExecutorView, TaskView, WorkerView } from "./views.ts";
import type {
  ExecutorService,
  ExecutorStats,
  Slot,
  SubmitOptions,
} from "../types.ts";

type Phase = "outside" | "queued" | "running";

/** One task of an executor, and the link between it and its future. */
export abstract class Job implements Link<Job>, Producer {
  previous: Job | undefined;
  next: Job | undefined;
  phase: Phase = "outside";
  /** The `TaskScope` that waits for this job to end. */
  nursery: Nursery | undefined;
  readonly lifecycle: Lifecycle;
  readonly cell: Cell;

  constructor(lifecycle: Lifecycle, future: CompletableFuture<unknown>) {
    this.lifecycle = lifecycle;
    this.cell = cellOf(future)!;
  }

  /** Whether the future has settled. */
  get isDone(): boolean {
    return this.cell.state !== PENDING;
  }

  /** What the task's signal should abort with, once the future has settled. */
  get abortReason(): unknown {
    return abortReason(this.cell);
  }

  /** Makes the scope of `signal`, if there is one, wait for this job. `accept` does it for its own options. */
  joinScopeOf(signal: AbortSignal | undefined): void {
    const nursery = nurseryOf(signal);
    if (nursery === undefined || this.phase === "outside") return;
    // Set first, since a scope that is cancelled ends the job inside `adopt`.
    this.nursery = nursery;
    if (!nursery.adopt(this.cell)) this.nursery = undefined;
  }

  /** For checks and dumps. A job that has been split gives its parts. */
  abstract views(): TaskView[];

  /** The future settled while the job was queued, and the job is now off the queue. */
  protected withdraw(): void {}

  /** The future settled while the job was running. It still has to end, when its body does. */
  protected abstract interrupt(): void;

  /** Ends the job, and completes its future if that is pending. The value is not a thenable. */
  succeed(value: unknown): void {
    this.lifecycle.end(this, FULFILLED, value);
  }

  /** Ends the job, and fails its future if that is pending. */
  fail(error: unknown): void {
    this.lifecycle.end(this, FAILED, error);
  }

  release(): void {
    if (this.phase === "running") {
      this.interrupt();
    } else if (this.phase === "queued") {
      this.withdraw();
      this.fail(undefined);
    }
  }
}

export interface LifecycleOptions {
  /** The executor's class, for messages. */
  name: string;
  /** Most jobs and reserved slots at once: those that can run, plus the queue's capacity. */
  limit?: number;
  /** As the user gave it. The constructor checks it. */
  gracePeriod?: number;
  /** Called once, when shut down with no job left. Termination then waits for `terminated()`. */
  close?: (terminated: () => void) => void;
  /** For a life cycle that is a part of something else, and so is in no check or dump. */
  isInternal?: boolean;
  /** For one of very many, which is listed only once a check has seen it with a queue. */
  isBrief?: boolean;
  workers?: () => WorkerView[];
}

export class Lifecycle<J extends Job = Job> implements ExecutorView {
  readonly name: string;
  /** Whether checks and dumps see it. */
  readonly isListed: boolean;
  readonly #workers: LifecycleOptions["workers"];
  readonly #close: LifecycleOptions["close"];
  readonly #gracePeriod: number;
  readonly #capacity: Capacity;
  readonly #queued = new LinkedList<Job>();
  readonly #running = new LinkedList<Job>();
  readonly #termination = new Cell();
  /** Running jobs that have given their capacity back. */
  #uncounted: WeakSet<Job> | undefined;
  #completed = 0;
  #failed = 0;
  #cancelled = 0;
  #isShutdown = false;
  #isClosing = false;

  constructor(
    {
      name,
      limit = Infinity,
      gracePeriod = Infinity,
      close,
      isInternal,
      isBrief,
      workers,
    }: LifecycleOptions,
  ) {
    checkDuration(`create a ${name}`, "gracePeriod", gracePeriod);
    this.#gracePeriod = gracePeriod;
    this.name = name;
    this.#workers = workers;
    this.#close = close;
    this.#capacity = new Capacity(name, limit);
    simulator()?.noteExecutor(name, this);
    this.isListed = !isInternal && simulator() === undefined;
    if (this.isListed && !isBrief) listExecutor(this);
  }

  get isShutdown(): boolean {
    return this.#isShutdown;
  }

  get isTerminated(): boolean {
    return this.#termination.state !== PENDING;
  }

  get stats(): ExecutorStats {
    return {
      queued: this.#queued.size,
      running: this.#running.size,
      completed: this.#completed,
      failed: this.#failed,
      cancelled: this.#cancelled,
    };
  }

  /** The job that has been queued longest. */
  get firstQueued(): J | undefined {
    return this.#queued.first as J | undefined;
  }

  get queuedCount(): number {
    return this.#queued.size;
  }

  get runningCount(): number {
    return this.#running.size;
  }

  get endedCount(): number {
    return this.#completed + this.#failed + this.#cancelled;
  }

  get isSaturated(): boolean {
    return false;
  }

  runningTasks(): TaskView[] {
    return this.#handedOut().filter(({ key }) => key !== undefined);
  }

  unstartedTasks(): TaskView[] {
    return this.#handedOut().filter(({ key }) => key === undefined);
  }

  #handedOut(): TaskView[] {
    return this.#running.toArray().flatMap((job) => job.views());
  }

  queuedTasks(count: number): TaskView[] {
    const queued = this.#queued;
    if (queued.size <= 2 * count) {
      return queued.toArray().flatMap((job) => job.views());
    }
    const ends: Job[][] = [[queued.first!], [queued.last!]];
    const [head, tail] = ends as [Job[], Job[]];
    while (head.length < count) {
      head.push(head.at(-1)!.next!);
      tail.unshift(tail[0]!.previous!);
    }
    return ends.flat().flatMap((job) => job.views());
  }

  workers(): WorkerView[] {
    return this.#workers?.() ?? [];
  }

  /** A copy of the queued jobs, then the running ones. */
  jobs(): J[] {
    return this.#queued.toArray().concat(this.#running.toArray()) as J[];
  }

  /** Throws for bad options, and changes nothing. It comes before `accept`. */
  checkOptions(action: string, options: SubmitOptions | undefined): void {
    if (options === undefined) return;
    checkWaitOptions(action, options);
    if (options.slot !== undefined) {
      this.#capacity.checkSlot(action, options.slot);
    }
  }

  /** Queues the job and arms its options. If it cannot, it settles the job's future and gives false. */
  accept(job: J, options?: SubmitOptions): boolean {
    const { cell } = job;
    if (options?.signal?.aborted) {
      options.slot?.[Symbol.dispose]();
      cell.settle(CANCELLED, options.signal.reason);
      return false;
    }
    if (this.#isShutdown || !this.#capacity.take(options?.slot)) {
      options?.slot?.[Symbol.dispose]();
      cell.settle(FAILED, this.#refusal());
      return false;
    }
    job.phase = "queued";
    this.#queued.push(job);
    cell.attach(job);
    if (options === undefined) return true;
    armCell(cell, options, "finish the task");
    job.joinScopeOf(options.signal);
    return job.phase === "queued";
  }

  /** Counts a queued job as running. */
  start(job: J): void {
    this.#queued.remove(job);
    job.phase = "running";
    this.#running.push(job);
  }

  /** Puts a running job at the back of the queue, or ends it if its future has settled. */
  requeue(job: J): void {
    if (job.isDone) return job.fail(undefined);
    this.#running.remove(job);
    job.phase = "queued";
    this.#queued.push(job);
  }

  /** Behind `Job.succeed` and `Job.fail`. A job ends once; later calls do nothing. */
  end(job: J, state: typeof FULFILLED | typeof FAILED, value: unknown): void {
    const { cell, phase } = job;
    if (phase === "outside") return;
    job.phase = "outside";
    (phase === "queued" ? this.#queued : this.#running).remove(job);
    const outcome = cell.state === PENDING ? state : cell.state;
    if (outcome === FULFILLED) this.#completed++;
    else if (outcome === CANCELLED) this.#cancelled++;
    else this.#failed++;
    const isLate = !cell.settle(state, value);
    job.nursery?.disown(cell, isLate && state === FAILED ? value : undefined);
    if (!this.#uncounted?.delete(job)) this.#capacity.give();
    if (this.#isShutdown) this.#closeIfIdle();
  }

  /** Whether someone is waiting in `reserve`. */
  get isCapacityWanted(): boolean {
    return this.#capacity.hasWaiters;
  }

  /** Gives back the capacity of a running job that may never end. A second call does nothing. */
  freeCapacityOf(job: J): void {
    if (job.phase !== "running" || this.#uncounted?.has(job)) return;
    (this.#uncounted ??= new WeakSet()).add(job);
    this.#capacity.give();
  }

  reserve(options: WaitOptions | undefined): Promise<Slot> {
    checkWaitOptions("reserve a slot", options);
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
    if (this.#isShutdown) return Promise.reject(this.#refusal());
    return this.#capacity.reserve(options);
  }

  shutdown(): void {
    if (this.#isShutdown) return;
    this.#isShutdown = true;
    this.#capacity.refuseWaiters(() => this.#refusal());
    this.#closeIfIdle();
  }

  shutdownNow(): void {
    this.shutdown();
    for (const job of this.jobs()) job.cell.cancel(false);
  }

  awaitTermination(options?: WaitOptions): Promise<void> {
    checkWaitOptions("await termination", options);
    const action = `terminate the ${this.name}`;
    return waitFor(this.#termination, options, action) as Promise<void>;
  }

  /** Behind the disposal of `executor`, whose own methods may do more than those of this class. */
  dispose(executor: ExecutorService): Promise<void> {
    executor.shutdown();
    const terminated = executor.awaitTermination();
    if (this.#gracePeriod === Infinity) {
      if (!this.#isClosing) watchDisposal(this, new CallSite());
      return terminated;
    }
    const timer = startTimer(this.#gracePeriod, () => executor.shutdownNow());
    return terminated.finally(() => timer.cancel());
  }

  #refusal(): RejectedExecutionError {
    const why = this.#isShutdown ? "is shut down" : "is full: see reserve()";
    return new RejectedExecutionError(
      `Cannot accept a task as the ${this.name} ${why}`,
    );
  }

  #closeIfIdle(): void {
    if (this.#isClosing || this.#queued.size + this.#running.size > 0) return;
    this.#isClosing = true;
    const terminated = () =>
      void this.#termination.settle(FULFILLED, undefined);
    if (this.#close === undefined) terminated();
    else this.#close(terminated);
  }
}
