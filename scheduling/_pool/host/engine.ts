// Runs a pool's jobs on workers: hands calls out in order, and settles them with what comes back.
//
// A plain call goes straight into the ring. It stays in the life cycle's queue (the backlog) only
// if the ring is full or an earlier call is there. Mail leaves the backlog once the ring is empty
// and a worker has a lane free, so calls start in the order of submission.

import { Alarm } from "../../../_internal/event_loop/alarm.ts";
import { allocateCallRing, CallProducer } from "../transport/call_ring.ts";
import { Poller, type Source } from "../transport/poller.ts";
import {
  type LocalWork,
  localWork,
} from "../../../_internal/runtime/thread.ts";
import { coreCount } from "../../../_internal/runtime/workers.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import {
  describeEnding,
  lostError,
  Supervisor,
  type SupervisorListener,
} from "./supervisor.ts";
import { JobTable } from "./job_table.ts";
import { Dispatcher, STALL_MS } from "./dispatcher.ts";
import type { Lifecycle } from "../../_executor/lifecycle.ts";
import { BroadcastJob, type CallJob, type Engine } from "../job.ts";
import {
  GRANT,
  INTERRUPTED,
  PoolStatus,
  type PostedResult,
} from "../transport/protocol.ts";
import type { RemoteWorker } from "./remote_worker.ts";
import { deliverPosted, drain } from "./results.ts";
import { Watchdog } from "./watchdog.ts";
import type { Definition } from "../definition.ts";

/** Room for arguments of a megabyte or two. Memory that is never used costs nothing. */
const CALL_RING_BYTES = 4 * 1024 * 1024;
const TIDY_EVERY = 2048;
/** In calls for each worker. */
const LONG_QUEUE = 4;
/** How long `pump` stays for as long as mail keeps being taken, and how long it waits for each. */
const PUMP_MS = 1;
const PUMP_PATIENCE_MS = 0.2;

export interface EngineOptions {
  readonly size: number;
  readonly concurrency: number;
  readonly idleTimeout: number;
}

export class WorkerEngine
  implements Engine, Source, SupervisorListener, LocalWork {
  readonly largeBuffer: number = CALL_RING_BYTES * 3 / 8;
  /** The pool's thread is the user's own. */
  readonly mayBlock = false;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #size: number;
  readonly #status = new PoolStatus();
  readonly #calls: CallProducer;
  readonly #supervisor: Supervisor;
  readonly #watchdog: Watchdog;
  readonly #poller = new Poller(this, this.#status.parker);
  readonly #alarm = new Alarm(() => this.#review());
  /** The jobs that have left the backlog and not ended, by id. */
  readonly #jobs = new JobTable();
  readonly #dispatcher: Dispatcher;
  #added = 0;
  #reviewedAt = 0;
  /** No call will be handed out again, and no worker started. */
  #isStopping = false;
  #hasBacklog = false;
  #isLocalWork = false;
  #terminated: (() => void) | undefined;

  constructor(
    lifecycle: Lifecycle<CallJob>,
    definition: Definition,
    options: EngineOptions,
  ) {
    const { size, concurrency, idleTimeout } = options;
    const { url, ordinal, indexes, loadMs } = definition;
    this.#lifecycle = lifecycle;
    this.#size = size;
    const calls = allocateCallRing(CALL_RING_BYTES);
    this.#calls = new CallProducer(calls, (id, workerId) => {
      const job = this.#jobs.get(id);
      if (job === undefined) return;
      job.position = -1;
      job.workerId = workerId;
    });
    const names = [...indexes.keys()];
    this.#supervisor = new Supervisor({
      size,
      setup: {
        url,
        ordinal,
        names,
        concurrency,
        calls,
        pool: this.#status.buffer,
      },
    }, this);
    this.#watchdog = new Watchdog(this.#supervisor, {
      concurrency,
      idleTimeout,
      startTimeout: Math.min(30_000 + 10 * loadMs, 120_000),
    });
    this.#dispatcher = new Dispatcher(
      this.#supervisor,
      size,
      concurrency,
      (job, error) => this.#drop(job, error),
    );
  }

  add(job: CallJob): void {
    const payload = job.payload!;
    if (!this.#hasBacklog && this.#fitsRing(job) && this.#push(job)) {
      this.#supervisor.wakeFor(this.#jobs.size);
    } else {
      payload.seal();
      payload.share();
      this.#dispatch();
    }
    if (!this.#isLocalWork) localWork.add(this);
    this.#isLocalWork = true;
    if (++this.#added === TIDY_EVERY) this.#tidy();
    this.#staff();
    this.#listen();
  }

  get unstarted(): number {
    return this.#calls.countWaiting() + this.#dispatcher.waiting;
  }

  withdraw(job: CallJob): void {
    job.payload = undefined;
    this.#listen();
  }

  interrupt(job: CallJob): void {
    if (this.#takeBack(job)) this.#drop(job, undefined);
    else this.#workerOf(job)?.cancel(job);
    this.#alarm.within(STALL_MS);
    this.#listen();
  }

  grant(job: CallJob, count: number): void {
    if (this.#workerOf(job)?.order(GRANT, job.id, count) === false) {
      this.#alarm.within(STALL_MS);
    }
  }

  shutdown(): void {
    this.#supervisor.isShutdown = true;
  }

  interruptAll(): void {
    this.#isStopping = true;
    for (const worker of this.#supervisor.all) worker.raise(INTERRUPTED);
  }

  close(terminated: () => void): void {
    this.#isStopping = true;
    this.#terminated = terminated;
    // The last job may have ended in the middle of a loop over the workers.
    queueMicrotask(() => {
      this.#supervisor.dismissAll();
      this.#review();
    });
  }

  get isListening(): boolean {
    return this.#jobs.size > 0 || this.#lifecycle.queuedCount > 0;
  }

  get maySpin(): boolean {
    return Math.min(this.#jobs.size, this.#supervisor.all.length) < coreCount();
  }

  poll(): boolean {
    let worked = false;
    for (const worker of this.#supervisor.all) {
      worked = drain(worker, this.#jobs) || worked;
    }
    return this.#hasBacklog && this.#dispatch() || worked;
  }

  onAsyncPark(): void {
    if (this.#size === 1) return;
    this.#alarm.within(STALL_MS);
    const workers = this.#supervisor.active.length;
    this.#status.isSaturated = workers >= coreCount() &&
      this.#jobs.size >= LONG_QUEUE * workers;
  }

  onWake(): void {
    this.#alarm.isPersistent = this.#watchdog.needsWatching;
    this.#poller.wake();
  }

  /** Does the work of the poller and of the alarm while this thread blocks. */
  pump(): void {
    const start = performance.now();
    this.#supervisor.attend();
    let workedAt = this.poll() ? start : -Infinity;
    // Mail needs this thread for every call, which would otherwise be one a millisecond.
    for (let now = start; this.#hasBacklog; now = performance.now()) {
      if (now - workedAt > PUMP_PATIENCE_MS || now - start > PUMP_MS) break;
      if (this.poll()) workedAt = now;
    }
    this.#staff();
    if (start - this.#reviewedAt >= STALL_MS) this.#review();
    if (!this.isListening) this.#leaveLocalWork();
  }

  onPostedResult(worker: RemoteWorker, result: PostedResult): void {
    deliverPosted(worker, this.#jobs, result);
  }

  onDrain(worker: RemoteWorker): void {
    this.#dispatcher.recall(worker);
    this.#setBacklog(true);
  }

  onEnd(worker: RemoteWorker, ending: Ending | undefined): void {
    drain(worker, this.#jobs);
    const lost = this.#jobs.toArray().filter((job) =>
      this.#workerIdOf(job) === worker.workerId &&
      !(worker.hasOffer && worker.offered === job)
    );
    const failedToStart = this.#supervisor.remove(worker, ending);
    const how = ending === undefined
      ? "was ended by its pool"
      : describeEnding(ending);
    const isHeard = lost.some((job) => !job.isDone) ||
      failedToStart && this.isListening;
    for (const job of lost) {
      if (job.position !== -1) this.#calls.releaseFor(job.position);
      this.#drop(
        job,
        lostError(`Cannot finish the task as its worker ${how}`, ending),
      );
    }
    if (!isHeard && ending?.cause !== undefined) {
      console.error(
        "A worker of a WorkerPool ended between tasks:",
        ending.cause,
      );
    }
    this.#review();
  }

  #listen(): void {
    if (this.isListening) this.#poller.start();
  }

  /** Keeps the rings from filling during a long run of submissions. */
  #tidy(): void {
    this.#added = 0;
    for (const worker of this.#supervisor.all) drain(worker, this.#jobs);
    this.#calls.reclaim();
  }

  #fitsRing(job: CallJob): boolean {
    const payload = job.payload!;
    return payload.isPlain && payload.size <= this.#calls.maxBytes &&
      !(job instanceof BroadcastJob);
  }

  #push(job: CallJob): boolean {
    const id = this.#jobs.newId();
    job.position = this.#calls.push(id, job.task, job.payload!);
    if (job.position === -1) return false;
    job.payload = undefined;
    this.#jobs.add(job, id);
    this.#lifecycle.start(job);
    return true;
  }

  #setBacklog(value: boolean): void {
    if (value !== this.#hasBacklog) this.#status.hasBacklog = value;
    this.#hasBacklog = value;
  }

  /** Hands out as much of the backlog as it can, and gives whether that was any. */
  #dispatch(): boolean {
    if (this.#isStopping) return false;
    // Set first, so that a worker either sees it or has done what the looks below will find.
    this.#setBacklog(true);
    let worked = this.#dispatcher.dispatch();
    for (
      let job;
      !this.#dispatcher.hasReturned && (job = this.#lifecycle.firstQueued);
    ) {
      if (!this.#handOut(job)) break;
      worked = true;
    }
    this.#setBacklog(
      this.#lifecycle.queuedCount > 0 || this.#dispatcher.hasBacklog,
    );
    return worked;
  }

  #handOut(job: CallJob): boolean {
    if (this.#fitsRing(job)) {
      if (!this.#push(job)) return false;
      this.#supervisor.wakeFor(this.#jobs.size);
      return true;
    }
    if (!this.#calls.reclaim()) return false;
    if (job instanceof BroadcastJob) {
      const parts = job.split(this.#size);
      this.#lifecycle.start(job);
      for (const part of parts) this.#jobs.add(part, this.#jobs.newId());
      this.#dispatcher.distribute(parts);
      this.#staff();
      return true;
    }
    const worker = this.#dispatcher.choose(job);
    if (worker === undefined) return false;
    this.#jobs.add(job, this.#jobs.newId());
    this.#lifecycle.start(job);
    this.#dispatcher.offer(worker, job);
    return true;
  }

  #workerIdOf(job: CallJob): number {
    return job.position === -1
      ? job.workerId
      : this.#calls.workerIdOf(job.position);
  }

  #workerOf(job: CallJob): RemoteWorker | undefined {
    return this.#supervisor.find(this.#workerIdOf(job));
  }

  /** False if a worker has started the job. */
  #takeBack(job: CallJob): boolean {
    if (job.position !== -1) return this.#calls.withdraw(job.position);
    return this.#dispatcher.takeBack(job);
  }

  /** Ends a job that no worker will report on. */
  #drop(job: CallJob, error: unknown): void {
    this.#jobs.delete(job.id);
    job.fail(error);
  }

  /** Starts the workers that are called for, and fails the jobs for which none can be had. */
  #staff(demand: number = this.#jobs.size + this.#lifecycle.queuedCount): void {
    const supervisor = this.#supervisor;
    if (!supervisor.isShortOf(demand) || this.#isStopping) return;
    supervisor.grow(demand);
    this.#alarm.isPersistent = this.#watchdog.needsWatching;
    this.#alarm.within(STALL_MS);
    const obstacle = supervisor.obstacle();
    if (obstacle === undefined) return;
    for (const part of supervisor.spareInboxes.splice(0).flat()) {
      this.#drop(part, obstacle());
    }
    if (supervisor.active.length > 0) return;
    for (const job of this.#jobs.toArray()) {
      if (this.#takeBack(job)) this.#drop(job, obstacle());
    }
    for (let job; (job = this.#lifecycle.firstQueued);) job.fail(obstacle());
  }

  /** Sees to whatever depends on time, or on a worker that does not answer. */
  #review(): void {
    const supervisor = this.#supervisor;
    this.#reviewedAt = performance.now();
    // A cancelled task that has ended must not be mistaken for the one that is running now.
    for (const worker of supervisor.all) drain(worker, this.#jobs);
    const inRing = this.#calls.countWaiting();
    const hasWaiting =
      inRing + this.#dispatcher.waiting + this.#lifecycle.queuedCount > 0;
    let next = this.#watchdog.review(
      hasWaiting,
      this.#lifecycle.isCapacityWanted,
    );
    for (const job of supervisor.abandoned) {
      this.#lifecycle.freeCapacityOf(job.whole ?? job);
    }
    this.#dispatcher.redirect();
    if (this.#hasBacklog) this.#dispatch();
    this.#staff();
    // A worker that counts as free may be busy with a timer that an earlier task left behind.
    if (this.#watchdog.isStalled(hasWaiting)) {
      this.#staff(supervisor.active.length + 1);
    }
    if (inRing > 0) supervisor.wakeAll();
    if (hasWaiting) {
      next = Math.min(next, supervisor.mayHaveSpare ? STALL_MS : 10 * STALL_MS);
    }
    this.#alarm.cancel();
    this.#alarm.isPersistent = this.#watchdog.needsWatching;
    this.#alarm.within(next);
    this.#poller.release(!this.isListening);
    if (this.isListening) return this.#poller.wake();
    if (supervisor.all.length > 0) return;
    // The last worker may have ended during this very review, after asking for another.
    this.#alarm.cancel();
    this.#leaveLocalWork();
    this.#terminated?.();
  }

  #leaveLocalWork(): void {
    this.#isLocalWork = false;
    localWork.delete(this);
  }
}
