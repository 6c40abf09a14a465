// Runs a pool's jobs on workers: hands calls out in order, and settles them with what comes back.
//
// A call goes straight into the ring. It stays in the life cycle's queue (the backlog) only if the
// ring is full or an earlier call is there. A broadcast leaves the backlog once the ring is empty,
// so calls start in the order of submission.

import {
  allocateWarnings,
  type Classes,
} from "../../../_internal/codec/mod.ts";
import { Alarm } from "../../../_internal/event_loop/alarm.ts";
import { allocateCallRing, CallProducer } from "../transport/call_ring.ts";
import { Poller, type Source } from "../transport/poller.ts";
import {
  type LocalWork,
  localWork,
} from "../../../_internal/runtime/thread.ts";
import {
  coreCount,
  type WorkerFactory,
} from "../../../_internal/runtime/workers.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import {
  Supervisor,
  type SupervisorListener,
  taskLostError,
} from "./supervisor.ts";
import { JobTable } from "./job_table.ts";
import { bodyOf, LARGEST_ASSIGNED } from "./assignments.ts";
import { blockUntilDone } from "./blocking.ts";
import { Dispatcher } from "./dispatcher.ts";
import {
  RejectedExecutionError,
  WorkerLostError,
} from "../../../_internal/errors.ts";
import { canBlock } from "../../../_internal/runtime/platform.ts";
import type { SyncWaitOptions } from "../../../_internal/types.ts";
import { Cell, FAILED, FULFILLED } from "../../../futures/_cell.ts";
import type { Lifecycle } from "../../_executor/lifecycle.ts";
import {
  BroadcastJob,
  type CallJob,
  CompositeJob,
  type Engine,
} from "../job.ts";
import {
  type Attachments,
  DEAD,
  GRANT,
  INTERRUPTED,
  PoolStatus,
  type PostedResult,
} from "../transport/protocol.ts";
import type { RemoteWorker } from "./remote_worker.ts";
import { Results } from "./results.ts";
import { Watchdog } from "./watchdog.ts";
import type { Definition } from "../definition.ts";

/** Room for arguments of a megabyte or two. Memory that is never used costs nothing. */
const CALL_RING_BYTES = 4 * 1024 * 1024;
const TIDY_EVERY = 2048;
/** In calls for each worker. */
const LONG_QUEUE = 4;
/** How long a call may wait for a worker that should be free, before another is woken. */
const STALL_MS = 10;
/** How long `pump` stays while the workers keep needing this thread, and how long it waits each time. */
const PUMP_MS = 1;
const PUMP_PATIENCE_MS = 0.2;

export interface EngineOptions {
  readonly size: number;
  readonly concurrency: number;
  readonly idleTimeout: number;
  readonly createWorker: WorkerFactory | undefined;
}

export class WorkerEngine
  implements Engine, Source, SupervisorListener, LocalWork {
  readonly classes: Classes | undefined;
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
  readonly #results: Results;
  /** The parts of ranges that are in the ring or running. Each has attachments. */
  readonly #rangeParts = new Set<CallJob>();
  /** Parts of a range for which the ring had no space. They come before the backlog. */
  #unsentParts: CallJob[] = [];
  /** Pending while `ready()` waits. */
  #readiness: Cell | undefined;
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
    this.classes = definition.classes;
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
      createWorker: options.createWorker,
      setup: {
        warnings: allocateWarnings(),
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
    const { active } = this.#supervisor;
    this.#dispatcher = new Dispatcher(active, size, concurrency);
    this.#results = new Results(this.#jobs, this.#dispatcher);
  }

  add(job: CallJob): void {
    this.#dispatcher.attach(job, this.#calls.maxBytes);
    const isDirect = !this.#hasBacklog && job.posted === undefined &&
      !(job instanceof CompositeJob);
    if (!isDirect || !this.#push(job)) {
      job.payload!.seal();
      this.#dispatch();
    }
    if (!this.#isLocalWork) localWork.add(this);
    this.#isLocalWork = true;
    if (++this.#added === TIDY_EVERY) this.#tidy();
    this.#staff();
    this.#listen();
  }

  get unstarted(): number {
    const parts = [...this.#rangeParts].filter((part) =>
      this.#workerIdOf(part) === 0
    );
    const assigned = this.#supervisor.active
      .flatMap((worker) => worker.assignments.waiting)
      .filter((job) => !job.isPart);
    return this.#calls.countWaiting() - parts.length + assigned.length;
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

  detach(job: CallJob): void {
    this.#dispatcher.detach(job);
    this.#rangeParts.delete(job);
  }

  prepare(): Cell {
    const cell = this.#readiness ??= new Cell();
    cell.observe();
    this.#staff();
    this.#checkReadiness();
    return cell;
  }

  checkBlocking(action: string): void {
    if (canBlock()) return;
    throw new TypeError(
      `Cannot ${action} as this runtime forbids this thread to block: use submit`,
    );
  }

  awaitSync(job: CallJob, options: SyncWaitOptions | undefined): void {
    if (this.#size > 1) this.#status.isSaturated = false;
    blockUntilDone(job, options, this.#poller, () => this.#noticeDeaths(job));
  }

  grant(job: CallJob, count: number): void {
    if (this.#workerOf(job)?.order(GRANT, job.id, count) === false) {
      this.#alarm.within(STALL_MS);
    }
  }

  shutdown(): void {
    this.#supervisor.isShutdown = true;
    if (this.#readiness === undefined) return;
    const message = "Cannot start the workers as the WorkerPool is shut down";
    this.#endReadiness(new RejectedExecutionError(message));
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
      worked = this.#results.drain(worker) || worked;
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
    this.#checkReadiness();
    this.#poller.wake();
  }

  /** Does the work of the poller and of the alarm while this thread blocks. */
  pump(): void {
    const start = performance.now();
    this.#supervisor.attend();
    const { requests } = this.#results;
    let workedAt = this.poll() ? start : -Infinity;
    // Calls that need this thread would otherwise go one a millisecond.
    const isNeeded = this.#hasBacklog || this.#results.requests !== requests;
    for (let now = start; isNeeded; now = performance.now()) {
      if (now - workedAt > PUMP_PATIENCE_MS || now - start > PUMP_MS) break;
      if (this.poll()) workedAt = now;
    }
    this.#staff();
    if (start - this.#reviewedAt >= STALL_MS) this.#review();
    if (!this.isListening) this.#leaveLocalWork();
  }

  onPostedResult(worker: RemoteWorker, result: PostedResult): void {
    this.#results.onPosted(worker, result);
  }

  onAttachments(worker: RemoteWorker, message: Attachments): void {
    this.#results.onAttachments(worker, message);
  }

  onStart(worker: RemoteWorker): void {
    this.#dispatcher.table.addRecipient(worker.recipient);
  }

  onRecall(job: CallJob): void {
    const message =
      "Cannot start the task as its arguments were transferred to a worker that was then lost";
    this.#drop(job, new WorkerLostError(message));
  }

  onEnd(worker: RemoteWorker, ending: Ending | undefined): void {
    this.#supervisor.drain(worker);
    this.#results.drain(worker);
    this.#dispatcher.table.removeRecipient(worker.recipient);
    const lost = this.#jobs.toArray().filter((job) =>
      this.#workerIdOf(job) === worker.workerId
    );
    const failedToStart = this.#supervisor.remove(worker, ending);
    const isHeard = lost.some((job) => !job.isDone) ||
      failedToStart && (this.isListening || this.#readiness !== undefined);
    for (const job of lost) {
      if (job.position !== -1) this.#calls.releaseFor(job.position);
      this.#drop(job, taskLostError(ending));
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
    for (const worker of this.#supervisor.all) this.#results.drain(worker);
    this.#calls.reclaim();
  }

  /** What a blocked thread can learn of deaths. One with unread messages fails only `awaited` for now. */
  #noticeDeaths(awaited: CallJob): void {
    for (const worker of [...this.#supervisor.all]) {
      if (!worker.status.has(DEAD)) continue;
      this.#results.drain(worker);
      worker.endUnheard();
      if (!awaited.isDone && this.#workerOf(awaited) === worker) {
        awaited.cell.settle(FAILED, taskLostError(worker.ending));
      }
    }
  }

  #checkReadiness(): void {
    if (this.#readiness === undefined) return;
    const ready = this.#supervisor.active.filter((worker) => worker.isReady);
    if (ready.length === this.#size) this.#endReadiness(undefined);
  }

  #endReadiness(error: Error | undefined): void {
    this.#readiness?.settle(error === undefined ? FULFILLED : FAILED, error);
    this.#readiness = undefined;
  }

  /** Puts a call in the ring that all workers take from. False if that is full. */
  #push(job: CallJob): boolean {
    const jobs = this.#jobs;
    const id = job.isPart ? job.id : jobs.newId();
    const taker = job.hasAttachments
      ? this.#dispatcher.anticipate(job, jobs.size)
      : undefined;
    job.position = this.#calls.push(id, job.task, bodyOf(job));
    if (job.position === -1) return false;
    if (!job.hasAttachments) job.payload = undefined;
    if (job.isPart) this.#rangeParts.add(job);
    else this.#start(job, id);
    if (taker !== undefined) taker.wake();
    else this.#supervisor.wakeFor(jobs.size);
    return true;
  }

  #start(job: CallJob, id: number): void {
    this.#jobs.add(job, id);
    this.#lifecycle.start(job);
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
    let worked = false;
    while (this.#handOutNext()) worked = true;
    this.#setBacklog(
      this.#lifecycle.queuedCount + this.#unsentParts.length > 0,
    );
    return worked;
  }

  #handOutNext(): boolean {
    const [part] = this.#unsentParts;
    if (part !== undefined) {
      if (!part.isDone && !this.#push(part)) return false;
      this.#unsentParts.shift();
      return true;
    }
    const job = this.#lifecycle.firstQueued;
    if (job === undefined) return false;
    if (job instanceof BroadcastJob) return this.#broadcast(job);
    if (job instanceof CompositeJob) {
      this.#unsentParts = this.#split(job, this.#calls.maxBytes);
      return true;
    }
    // Moved arguments can go only once. Unless a worker is idle, the one that takes the call asks.
    const worker = job.payload!.moves && this.#calls.reclaim()
      ? this.#dispatcher.idleWorker()
      : undefined;
    if (worker === undefined) return this.#push(job);
    this.#start(job, this.#jobs.newId());
    this.#dispatcher.supply(worker, job);
    worker.assign(job);
    return true;
  }

  #split(job: CompositeJob, maxBytes: number): CallJob[] {
    const parts = job.split();
    this.#lifecycle.start(job);
    for (const part of parts) {
      this.#dispatcher.attach(part, maxBytes);
      this.#jobs.add(part, this.#jobs.newId());
    }
    return parts;
  }

  /** Gives one part to each place in the pool, whether it has a worker yet or not. */
  #broadcast(job: BroadcastJob): boolean {
    const { active, vacancies } = this.#supervisor;
    if (
      !this.#calls.reclaim() || vacancies.length > 0 ||
      active.some((worker) => worker.assignments.isFull)
    ) return false;
    this.#split(job, LARGEST_ASSIGNED).forEach((part, i) => {
      const worker = active[i];
      if (worker === undefined) return vacancies.push([part]);
      if (part.hasAttachments) this.#dispatcher.supplyEarly(worker, part, 0);
      worker.assign(part);
    });
    this.#staff();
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
    return job.workerId === 0 ||
      (this.#workerOf(job)?.assignments.withdraw(job) ?? false);
  }

  /** Ends a job that no worker will report on. */
  #drop(job: CallJob, error: unknown): void {
    this.#jobs.delete(job.id);
    job.fail(error);
  }

  /** Starts the workers that are called for, and fails the jobs for which none can be had. */
  #staff(demand: number = this.#jobs.size + this.#lifecycle.queuedCount): void {
    const supervisor = this.#supervisor;
    if (this.#readiness !== undefined) demand = this.#size;
    if (!supervisor.isShortOf(demand) || this.#isStopping) return;
    supervisor.grow(demand);
    this.#alarm.isPersistent = this.#watchdog.needsWatching;
    this.#alarm.within(STALL_MS);
    const obstacle = supervisor.obstacle();
    if (obstacle === undefined) return;
    if (this.#readiness !== undefined) this.#endReadiness(obstacle());
    for (const part of supervisor.vacancies.splice(0).flat()) {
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
    for (const worker of supervisor.all) this.#results.drain(worker);
    const inRing = this.#calls.countWaiting();
    const hasWaiting = inRing + this.#lifecycle.queuedCount > 0;
    let next = this.#watchdog.review(
      hasWaiting || this.#readiness !== undefined,
      this.#lifecycle.isCapacityWanted,
    );
    for (const job of supervisor.abandoned) {
      this.#lifecycle.freeCapacityOf(job.whole ?? job);
    }
    this.#staff();
    if (this.#hasBacklog) this.#dispatch();
    this.#checkReadiness();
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
    this.#dispatcher.table.close();
    this.#terminated?.();
  }

  #leaveLocalWork(): void {
    this.#isLocalWork = false;
    localWork.delete(this);
  }
}
