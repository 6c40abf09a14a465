// How a pool settles its jobs with what the workers send back.

import { FAILED } from "../../../futures/_cell.ts";
import type { JobTable } from "./job_table.ts";
import { openPosted } from "../transport/payload.ts";
import type { CallJob } from "../job.ts";
import { POSTED, type PostedResult, YIELDED } from "../transport/protocol.ts";
import type { RemoteWorker } from "./remote_worker.ts";

interface Result {
  readonly kind: number;
  readonly id: number;
  readonly number: number;
  value(): unknown;
}

/** Delivers what is in the worker's ring, and gives whether there was anything. */
export function drain(worker: RemoteWorker, jobs: JobTable): boolean {
  const { results } = worker;
  if (!results.refresh()) return false;
  while (results.next()) deliver(worker, jobs, results);
  return true;
}

export function deliverPosted(
  worker: RemoteWorker,
  jobs: JobTable,
  { kind, id, number, payload }: PostedResult,
): void {
  // Whatever the worker wrote to its ring before this was posted settles first.
  drain(worker, jobs);
  deliver(worker, jobs, { kind, id, number, value: () => openPosted(payload) });
}

function deliver(worker: RemoteWorker, jobs: JobTable, result: Result): void {
  const { kind, id, number } = result;
  const job = jobs.get(id);
  if (job === undefined) return;
  if (kind === POSTED) return noteReturn(worker, job);
  let value;
  try {
    if (!job.isDone) value = result.value();
  } catch (error) {
    job.cell.settle(FAILED, error);
  }
  job.receive(kind, number, value);
  if (job.phase !== "outside") {
    if (kind !== YIELDED) noteReturn(worker, job);
    return;
  }
  jobs.delete(id);
  if (worker.unwanted.size > 0) worker.unwanted.delete(job);
  if (worker.offered === job) worker.offered = undefined;
}

function noteReturn(worker: RemoteWorker, job: CallJob): void {
  job.hasReturned = true;
  worker.unwanted.delete(job);
}
