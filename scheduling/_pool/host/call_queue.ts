// Hands a pool's calls to its workers in order, and knows where each call is.
//
// A call goes straight into the ring. It stays in the life cycle's queue (the backlog) only if the
// ring is full or an earlier call is there. A broadcast leaves the backlog once the ring is empty,
// so calls start in the order of submission. While the ring is empty, a call whose attachments went
// to one idle worker is assigned to it, since another would have to ask a thread that may be busy.

import { WorkerLostError } from "../../../_internal/errors.ts";
import type { Lifecycle } from "../../_executor/lifecycle.ts";
import {
  BroadcastJob,
  type CallJob,
  CompositeJob,
  countWholeJobs,
} from "../job.ts";
import { CallProducer } from "../transport/call_ring.ts";
import type { PoolStatus } from "../transport/protocol.ts";
import { bodyOf, LARGEST_ASSIGNED } from "./assignments.ts";
import type { Dispatcher } from "./dispatcher.ts";
import { JobTable } from "./job_table.ts";
import type { RemoteWorker } from "./remote_worker.ts";
import type { Supervisor } from "./supervisor.ts";

export class CallQueue {
  /** The jobs that have left the backlog and not ended, by id. */
  readonly jobs: JobTable = new JobTable();
  readonly ring: CallProducer;
  hasBacklog = false;
  /** No call will be handed out again, and no worker started. */
  isStopping = false;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #status: PoolStatus;
  readonly #supervisor: Supervisor;
  readonly #dispatcher: Dispatcher;
  readonly #staff: () => void;
  /** The parts of ranges that are in the ring or running. Each has attachments. */
  readonly #rangeParts = new Set<CallJob>();
  /** Parts of a range, and recalled calls, that wait for space in the ring. They come before the backlog. */
  #unsent: CallJob[] = [];

  /** `staff` starts the workers that a broadcast calls for. */
  constructor(
    lifecycle: Lifecycle<CallJob>,
    ring: SharedArrayBuffer,
    status: PoolStatus,
    supervisor: Supervisor,
    dispatcher: Dispatcher,
    staff: () => void,
  ) {
    this.#lifecycle = lifecycle;
    this.#status = status;
    this.#supervisor = supervisor;
    this.#dispatcher = dispatcher;
    this.#staff = staff;
    this.ring = new CallProducer(ring, (id, workerId) => {
      const job = this.jobs.get(id);
      if (job === undefined) return;
      job.position = -1;
      job.workerId = workerId;
    });
  }

  add(job: CallJob): void {
    this.#dispatcher.attach(job, this.ring.maxBytes);
    const isDirect = !this.hasBacklog && job.posted === undefined &&
      !(job instanceof CompositeJob);
    if (isDirect && this.#push(job)) return;
    job.payload!.seal();
    this.dispatch();
  }

  /** How many jobs it has, in the backlog or handed out. */
  get size(): number {
    return this.jobs.size + this.#lifecycle.queuedCount;
  }

  /** How many jobs have left the backlog and not started. */
  get unstarted(): number {
    const parts = [...this.#rangeParts].filter((part) =>
      this.workerIdOf(part) === 0
    );
    const others = this.#supervisor.active
      .flatMap((worker) => worker.assignments.waiting)
      .concat(this.#unsent, ...this.#supervisor.vacancies, parts)
      .filter((job) => !job.isDone);
    // Workers may have taken some of the parts since they were counted.
    const inRing = Math.max(this.ring.countWaiting() - parts.length, 0);
    return inRing + countWholeJobs(others);
  }

  /** Hands out as much of the backlog as it can, and gives whether that was any. */
  dispatch(): boolean {
    if (this.isStopping) return false;
    // Set first, so that a worker either sees it or has done what the looks below will find.
    this.#setBacklog(true);
    let worked = false;
    while (this.#handOutNext()) worked = true;
    this.#setBacklog(
      this.#lifecycle.queuedCount + this.#unsent.length > 0,
    );
    return worked;
  }

  workerIdOf(job: CallJob): number {
    return job.position === -1
      ? job.workerId
      : this.ring.workerIdOf(job.position);
  }

  workerOf(job: CallJob): RemoteWorker | undefined {
    return this.#supervisor.find(this.workerIdOf(job));
  }

  jobsOf(worker: RemoteWorker): CallJob[] {
    return this.jobs.toArray().filter((job) =>
      this.workerIdOf(job) === worker.workerId
    );
  }

  /** False if a worker has started the job. */
  takeBack(job: CallJob): boolean {
    if (job.position !== -1) return this.ring.withdraw(job.position);
    return job.workerId === 0 ||
      (this.workerOf(job)?.assignments.withdraw(job) ?? false);
  }

  /** Takes over a call that was withdrawn from the worker to which it was assigned. */
  recall(job: CallJob): void {
    if (job.payload!.moves) {
      const message =
        "Cannot start the task as its arguments were transferred to a worker that was then lost";
      return this.drop(job, new WorkerLostError(message));
    }
    job.workerId = 0;
    this.#unsent.push(job);
    this.#setBacklog(true);
  }

  /** Lets any worker take the assigned calls that any could run. One that seemed idle may be busy with a timer. */
  reopenAssigned(): void {
    for (const { assignments } of this.#supervisor.active) {
      if (!assignments.hasReassignable) continue;
      const [job] = assignments.waiting;
      if (job?.isPart === false && assignments.withdraw(job)) this.recall(job);
    }
    if (this.hasBacklog) this.dispatch();
  }

  /** Ends a job that no worker will report on. */
  drop(job: CallJob, error: unknown): void {
    this.jobs.delete(job.id);
    job.fail(error);
  }

  /** Ends every job that no worker has started. */
  dropWaiting(error: () => Error): void {
    for (const job of this.jobs.toArray()) {
      if (this.takeBack(job)) this.drop(job, error());
    }
    for (let job; (job = this.#lifecycle.firstQueued);) job.fail(error());
  }

  detach(job: CallJob): void {
    this.#dispatcher.detach(job);
    this.#rangeParts.delete(job);
  }

  /** Puts a call in the ring that all workers take from. False if that is full. */
  #push(job: CallJob): boolean {
    const { jobs } = this;
    const isNew = job.id === 0;
    const id = isNew ? jobs.newId() : job.id;
    const worker = job.hasAttachments
      ? this.#dispatcher.anticipate(job, jobs.size)
      : undefined;
    if (isNew && worker !== undefined && this.#mayAssign(job)) {
      if (job.posted === undefined) job.payload!.seal();
      this.#start(job, id);
      worker.assign(job);
      return true;
    }
    job.position = this.ring.push(id, job.task, bodyOf(job));
    if (job.position === -1) return false;
    if (!job.hasAttachments) job.payload = undefined;
    if (job.isPart) this.#rangeParts.add(job);
    else if (isNew) this.#start(job, id);
    if (worker !== undefined) worker.wake();
    else this.#supervisor.wakeFor(jobs.size);
    return true;
  }

  #mayAssign(job: CallJob): boolean {
    return this.#supervisor.active.length > 1 &&
      bodyOf(job).size <= LARGEST_ASSIGNED && this.ring.reclaim();
  }

  #start(job: CallJob, id: number): void {
    this.jobs.add(job, id);
    this.#lifecycle.start(job);
  }

  #setBacklog(value: boolean): void {
    if (value !== this.hasBacklog) this.#status.hasBacklog = value;
    this.hasBacklog = value;
  }

  #handOutNext(): boolean {
    const [unsent] = this.#unsent;
    if (unsent !== undefined) {
      if (!unsent.isDone && !this.#push(unsent)) return false;
      this.#unsent.shift();
      return true;
    }
    const job = this.#lifecycle.firstQueued;
    if (job === undefined) return false;
    if (job instanceof BroadcastJob) return this.#broadcast(job);
    if (job instanceof CompositeJob) {
      this.#unsent = this.#split(job, this.ring.maxBytes);
      return true;
    }
    // Moved arguments can go only once. Unless a worker is idle, the one that takes the call asks.
    const worker = job.payload!.moves && this.ring.reclaim()
      ? this.#dispatcher.idleWorker()
      : undefined;
    if (worker === undefined) return this.#push(job);
    this.#start(job, this.jobs.newId());
    this.#dispatcher.supply(worker, job);
    worker.assign(job);
    return true;
  }

  #split(job: CompositeJob, maxBytes: number): CallJob[] {
    const parts = job.split();
    this.#lifecycle.start(job);
    for (const part of parts) {
      this.#dispatcher.attach(part, maxBytes);
      this.jobs.add(part, this.jobs.newId());
    }
    return parts;
  }

  /** Gives one part to each place in the pool, whether it has a worker yet or not. */
  #broadcast(job: BroadcastJob): boolean {
    const { active, vacancies, preludes } = this.#supervisor;
    if (this.#supervisor.drainFull()) this.#staff();
    // It has failed if no worker could be started.
    if (job.isDone) return true;
    if (
      !this.ring.reclaim() || vacancies.length > 0 ||
      active.some(({ assignments }) =>
        assignments.isFull || assignments.hasReassignable
      )
    ) return false;
    const parts = this.#split(job, LARGEST_ASSIGNED);
    if (job.replay !== undefined) preludes.add(job, parts);
    parts.forEach((part, i) => {
      const worker = active[i];
      if (worker === undefined) return vacancies.push([part]);
      if (part.hasAttachments) this.#dispatcher.supplyEarly(worker, part, 0);
      worker.assign(part);
    });
    this.#staff();
    return true;
  }
}
