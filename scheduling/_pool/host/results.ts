// How a pool settles its jobs with what the workers send back.

import type { Classes } from "../../../_internal/codec/mod.ts";
import { openChannel } from "../../../_internal/runtime/workers.ts";
import { FAILED } from "../../../futures/_cell.ts";
import type { CallJob } from "../job.ts";
import { openPosted } from "../transport/payload.ts";
import {
  type Attachments,
  ENDING,
  type LastWords,
  NEEDS_ATTACHMENTS,
  NEEDS_PORT,
  NUMBERED_RESULT,
  POSTED,
  type PostedResult,
  REPLIED,
  type Share,
  THREW,
  YIELDED,
} from "../transport/protocol.ts";
import {
  type BodyView,
  copyBody,
  decodeWith,
  gather,
} from "../transport/record.ts";
import { noteForgotten } from "../transport/shared_table.ts";
import type { Dispatcher } from "./dispatcher.ts";
import type { JobTable } from "./job_table.ts";
import type { RemoteWorker, ResultRecord } from "./remote_worker.ts";

interface Header {
  readonly kind: number;
  readonly id: number;
  readonly number: number;
}

function decode({ decoder, offset }: BodyView, classes?: Classes): unknown {
  return decoder.decode(offset, undefined, classes);
}

export class Results {
  /** How often a worker has asked for something. */
  requests = 0;
  readonly #jobs: JobTable;
  readonly #dispatcher: Dispatcher;

  constructor(jobs: JobTable, dispatcher: Dispatcher) {
    this.#jobs = jobs;
    this.#dispatcher = dispatcher;
  }

  /** Deals with what is in the worker's ring, and gives whether there was anything. */
  drain(worker: RemoteWorker): boolean {
    const { results } = worker;
    if (!results.refresh()) return false;
    while (results.next()) {
      if (results.kind <= YIELDED) this.#deliver(worker, results, decode);
      else this.#readOther(worker, results);
    }
    return true;
  }

  // Whatever the worker wrote to its ring before it posted a message is dealt with first.

  onPosted(worker: RemoteWorker, result: PostedResult): void {
    this.drain(worker);
    this.#deliver(worker, result, this.#open);
  }

  onAttachments(worker: RemoteWorker, { added, forgotten }: Attachments): void {
    for (const [number, share] of added) {
      worker.shares.set(number, share as Share);
    }
    worker.early = worker.early.filter((it) => !this.#tryNumbered(worker, it));
    this.drain(worker);
    for (const number of forgotten) {
      noteForgotten(worker.shares.get(number));
      worker.shares.delete(number);
    }
  }

  readonly #open = ({ payload }: PostedResult, classes?: Classes): unknown =>
    openPosted(payload, this.#dispatcher.open, classes);

  #readOther(worker: RemoteWorker, record: ResultRecord): void {
    const { kind, id, number } = record;
    const job = this.#jobs.get(id);
    if (kind & NUMBERED_RESULT) {
      if (this.#tryNumbered(worker, record)) return;
      worker.early.push({ kind, id, number, ...copyBody(record) });
      const isOutcome = kind !== (YIELDED | NUMBERED_RESULT);
      if (job !== undefined && isOutcome) noteReturn(worker, job);
    } else if (kind === POSTED) {
      if (job !== undefined) noteReturn(worker, job);
    } else if (kind === NEEDS_ATTACHMENTS) {
      this.requests++;
      if (job !== undefined) this.#dispatcher.answer(worker, job);
    } else if (kind === NEEDS_PORT) {
      worker.sendPort(id, openChannel());
    } else if (kind === REPLIED) {
      this.#readReply(worker, id);
    } else if (kind === ENDING) {
      worker.lastWords = decode(record, worker.classes) as LastWords;
    }
  }

  #readReply(worker: RemoteWorker, id: number): void {
    const reply = worker.takeReply(id);
    if (reply !== undefined) return this.#deliver(worker, reply, this.#open);
    this.#deliver(worker, { kind: THREW, id, number: 0 }, () => {
      throw new TypeError(
        "Cannot take the task's result as it has to be posted, and on this runtime a blocked thread cannot read a message: use submit",
      );
    });
  }

  /** False if the record names an attachment whose message is unread. */
  #tryNumbered(worker: RemoteWorker, record: ResultRecord): boolean {
    const shares = gather(record, worker.shares);
    if (shares === undefined) return false;
    const { id, number } = record;
    this.#deliver(
      worker,
      { kind: record.kind - NUMBERED_RESULT, id, number },
      (_, classes) =>
        decodeWith(record, shares.map(this.#dispatcher.open), classes),
    );
    return true;
  }

  #deliver<R extends Header>(
    worker: RemoteWorker,
    result: R,
    read: (result: R, classes?: Classes) => unknown,
  ): void {
    const { kind, id, number } = result;
    const job = this.#jobs.get(id);
    if (job === undefined) return;
    let value;
    try {
      if (job.wants(kind)) value = read(result, job.engine.classes);
    } catch (error) {
      job.cell.settle(FAILED, error);
    }
    job.receive(kind, number, value);
    if (job.phase !== "outside") {
      if (kind !== YIELDED) noteReturn(worker, job);
      return;
    }
    this.#jobs.delete(id);
    if (worker.unwanted.size > 0) worker.unwanted.delete(job);
  }
}

function noteReturn(worker: RemoteWorker, job: CallJob): void {
  job.hasReturned = true;
  worker.unwanted.delete(job);
}
