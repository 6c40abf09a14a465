// Gets the attachments of calls to the workers that need them.
//
// A worker that takes a call and lacks an attachment asks for it, which is always enough. To save
// that round trip, attachments are also posted ahead, to the workers that may take the call.

import { FAILED } from "../../../futures/_cell.ts";
import type { CallJob } from "../job.ts";
import { openShare } from "../transport/payload.ts";
import {
  HEAP_FULL,
  IS_POSTED,
  NUMBERED,
  type Share,
} from "../transport/protocol.ts";
import { SharedTable } from "../transport/shared_table.ts";
import type { RemoteWorker } from "./remote_worker.ts";

/** Up to this many workers, all are sent a shared object at its first use, and not at its second. */
const FEW_WORKERS = 4;
/** How many messages a worker may leave unread and still be sent more, besides one for each call. */
const UNREAD_SLACK = 8;
/** How many later calls are provided for when a worker asks for one. */
const LOOKAHEAD = 64;

export class Dispatcher {
  readonly table: SharedTable;
  readonly #active: readonly RemoteWorker[];
  readonly #size: number;
  readonly #concurrency: number;

  /** `active` is the supervisor's list. */
  constructor(
    active: readonly RemoteWorker[],
    size: number,
    concurrency: number,
    table: SharedTable = new SharedTable(),
  ) {
    this.table = table;
    this.#active = active;
    this.#size = size;
    this.#concurrency = concurrency;
  }

  /** Numbers the job's attachments. A payload of more than `maxBytes` is posted. It may throw. */
  attach(job: CallJob, maxBytes: number): void {
    const payload = job.payload!;
    const { shared } = payload;
    let flags = 0;
    if (shared !== undefined) {
      job.entries = this.table.pin(shared);
      flags = NUMBERED;
    }
    const numbersSize = 8 + 4 * (shared?.length ?? 0);
    if (!payload.suitsRing || numbersSize + payload.size > maxBytes) {
      job.posted = this.table.newEntry();
      flags = NUMBERED | IS_POSTED;
    }
    job.task = job.task & ~(NUMBERED | IS_POSTED) | flags;
  }

  detach(job: CallJob): void {
    if (job.entries !== undefined) this.table.unpin(job.entries);
    if (job.posted !== undefined) this.table.forget(job.posted);
    job.entries = job.posted = undefined;
  }

  /** This thread's object for what a worker has shared: the caller's own, if it came from here. */
  readonly open = (share: Share): object =>
    this.table.objectOf(share[1]) ?? openShare(share);

  /**
   * Posts the attachments of a call that any worker may take, and has `ahead` calls before it.
   * Gives the worker that should take it, if only one was provided for.
   */
  anticipate(job: CallJob, ahead: number): RemoteWorker | undefined {
    const active = this.#active;
    if (job.posted === undefined) {
      const entries = job.entries!;
      let isKnown = true;
      for (const entry of entries) isKnown &&= entry.holders >= active.length;
      if (isKnown) return undefined;
      if (active.length <= FEW_WORKERS || entries.every((e) => e.isReused)) {
        for (const worker of active) this.supplyEarly(worker, job, ahead);
        return undefined;
      }
    }
    if (job.payload!.moves) return undefined;
    // A sole worker is sent its calls while it is busy, as no other could take them.
    const worker = this.#size === 1
      ? active[0]
      : ahead < active.length
      ? this.idleWorker()
      : undefined;
    return worker && this.supplyEarly(worker, job, ahead) ? worker : undefined;
  }

  /** A worker that can start a call now. */
  idleWorker(): RemoteWorker | undefined {
    const most = this.#size === 1 ? this.#concurrency - 1 : 0;
    return this.#active.find((worker) =>
      worker.isReady && worker.status.running <= most &&
      worker.unread === 0 && !worker.hasAssigned &&
      !worker.status.has(HEAP_FULL)
    );
  }

  /** As `supply`, unless the message would only take up memory. Gives whether it was sent. */
  supplyEarly(worker: RemoteWorker, job: CallJob, ahead: number): boolean {
    const isWelcome = job.posted !== undefined && job.payload!.isLarge
      ? worker.unread <= 1 && ahead <= this.#concurrency
      : worker.unread < UNREAD_SLACK + ahead;
    if (!worker.isReady || !isWelcome) return false;
    this.supply(worker, job);
    return true;
  }

  /** Answers a worker that has taken the call. */
  answer(worker: RemoteWorker, job: CallJob): void {
    this.supply(worker, job);
    let later = job.next as CallJob | undefined;
    for (let ahead = 1; ahead <= LOOKAHEAD && later !== undefined; ahead++) {
      const next = later.next as CallJob | undefined;
      if (later.position !== -1 && later.hasAttachments) {
        this.anticipate(later, ahead);
      }
      later = next;
    }
  }

  /** Posts what the worker has not been sent of the job's attachments. */
  supply({ recipient }: RemoteWorker, job: CallJob): void {
    const { payload, entries, posted } = job;
    if (job.isDone) return;
    try {
      if (posted === undefined) {
        entries!.forEach((entry, i) => {
          if (recipient.held.has(entry)) return;
          recipient.add(entry, [
            entry.wire ?? payload!.shared![i],
            entry.number,
          ]);
        });
        if (recipient.hasAdded) recipient.flush();
      } else if (!recipient.held.has(posted)) {
        const [form, transfer] = payload!.toPost(
          false,
          (_, i) => entries![i].number,
        );
        recipient.add(posted, form);
        recipient.flush(transfer);
      }
    } catch (error) {
      // The job may be on its way into a ring, where a cancellation would not find it yet.
      queueMicrotask(() => job.cell.settle(FAILED, error));
    }
  }
}
