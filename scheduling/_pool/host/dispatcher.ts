// Calls that go by `postMessage`: which worker each is offered to, and taking offers back.

import { WorkerLostError } from "../../../_internal/errors.ts";
import type { Supervisor } from "./supervisor.ts";
import type { CallJob } from "../job.ts";
import { HELD } from "../transport/protocol.ts";
import type { RemoteWorker } from "./remote_worker.ts";

/** How long a call may wait for a worker that should be free, before another is asked. */
export const STALL_MS = 10;

export class Dispatcher {
  readonly #supervisor: Supervisor;
  readonly #size: number;
  readonly #concurrency: number;
  readonly #drop: (job: CallJob, error: unknown) => void;
  /** Calls that were taken back from a worker. They come before the backlog. */
  readonly #returned: CallJob[] = [];

  /** `drop` ends a job that cannot be delivered. */
  constructor(
    supervisor: Supervisor,
    size: number,
    concurrency: number,
    drop: (job: CallJob, error: unknown) => void,
  ) {
    this.#supervisor = supervisor;
    this.#size = size;
    this.#concurrency = concurrency;
    this.#drop = drop;
  }

  get hasReturned(): boolean {
    return this.#returned.length > 0;
  }

  /** Whether `dispatch` has anything left to do. */
  get hasBacklog(): boolean {
    return this.hasReturned || this.#supervisor.spareInboxes.length > 0 ||
      this.#supervisor.active.some((w) =>
        w.inbox.length > 0 || w.isOfferBare && w.hasOffer
      );
  }

  /** How many calls are here or on offer, broadcasts aside. */
  get waiting(): number {
    const offers = this.#supervisor.active.filter((w) =>
      w.hasOffer && !w.offered!.isPart
    );
    return this.#returned.length + offers.length;
  }

  /** The worker to offer `job` to, if one can take it. */
  choose(job: CallJob): RemoteWorker | undefined {
    // A sole worker is sent its next call early, as no other could take it sooner.
    const early = this.#size === 1 && !job.payload!.moves;
    let chosen: RemoteWorker | undefined;
    let least = Infinity;
    for (const worker of this.#supervisor.active) {
      if (!worker.isReady || worker.hasOffer || worker.inbox.length > 0) {
        continue;
      }
      if (worker.hasUnreadCall) continue;
      const { running, started } = worker.status;
      if (running >= this.#concurrency && !early) continue;
      const load = started === worker.stalledAt ? this.#concurrency : running;
      if (load >= least) continue;
      chosen = worker;
      least = load;
    }
    return chosen;
  }

  offer(worker: RemoteWorker, job: CallJob): void {
    // Moved arguments go only once, so a worker whose thread may be busy has to ask for them.
    const isBare = job.payload?.moves === true && this.#size > 1 &&
      (job.offers > 0 || worker.status.running > 0);
    job.offers++;
    this.#post(worker, job, isBare);
  }

  #post(worker: RemoteWorker, job: CallJob, isBare: boolean): void {
    try {
      worker.offer(job, isBare);
    } catch (error) {
      this.#drop(job, error);
    }
  }

  /** Gives one part to each place in the pool, whether it has a worker yet or not. */
  distribute(parts: readonly CallJob[]): void {
    const { active, spareInboxes } = this.#supervisor;
    parts.forEach((part, i) => {
      const worker = active[i];
      worker?.status.raise(HELD);
      (worker?.inbox ?? (spareInboxes[i - active.length] ??= [])).push(part);
    });
    this.dispatch();
  }

  /** Makes the offers that can be made now, and gives whether there were any. */
  dispatch(): boolean {
    let worked = false;
    for (const worker of this.#supervisor.active) {
      if (worker.isOfferBare && worker.status.offer < 0) {
        this.#post(worker, worker.offered!, false);
        worked = true;
      }
      const { inbox } = worker;
      if (inbox.length === 0 || !worker.isReady || worker.hasOffer) continue;
      if (worker.hasUnreadCall && !inbox[0].isDone) continue;
      worked = true;
      const part = inbox.shift()!;
      if (!part.isDone) this.offer(worker, part);
      if (inbox.length > 0) continue;
      worker.status.lower(HELD);
      // It may have run the part already, and gone to sleep on seeing the flag.
      worker.wake();
    }
    while (this.hasReturned) {
      const worker = this.choose(this.#returned[0]);
      if (worker === undefined) break;
      this.offer(worker, this.#returned.shift()!);
      worked = true;
    }
    return worked;
  }

  /** False if a worker has accepted the job. */
  takeBack(job: CallJob): boolean {
    if (job.workerId !== 0) {
      const worker = this.#supervisor.find(job.workerId);
      return worker?.offered === job && worker.revoke() === job;
    }
    for (const { inbox } of job.isPart ? this.#supervisor.active : []) {
      // The first is left for `dispatch` to pass over, which also lifts the worker's hold.
      const at = inbox.indexOf(job);
      if (at > 0) inbox.splice(at, 1);
    }
    const index = this.#returned.indexOf(job);
    if (index !== -1) this.#returned.splice(index, 1);
    return true;
  }

  /** Takes back the offer to a worker that is leaving. */
  recall(worker: RemoteWorker): void {
    const job = worker.revoke();
    if (job === undefined) return;
    if (job.isPart) {
      worker.inbox.unshift(job);
    } else if (job.payload!.moves && !worker.isOfferBare) {
      this.#drop(
        job,
        new WorkerLostError(
          "Cannot start the task as its arguments were transferred to a worker that was then lost",
        ),
      );
    } else {
      this.#returned.push(job);
    }
  }

  /** Moves offers from workers whose threads are busy to ones that are free. */
  redirect(): void {
    const now = performance.now();
    for (const worker of this.#supervisor.active) {
      if (!worker.hasOffer) continue;
      const job = worker.offered!;
      // The wait doubles each time, since a large call takes long to receive.
      const isLate = now - worker.offeredAt >= STALL_MS * 2 ** (job.offers - 1);
      const hasMoved = job.payload!.moves && !worker.isOfferBare;
      if (!isLate || job.isPart || hasMoved) continue;
      const other = this.choose(job);
      const { started } = worker.status;
      if (other === undefined || worker.revoke() === undefined) continue;
      worker.stalledAt = started;
      this.offer(other, job);
    }
  }
}
