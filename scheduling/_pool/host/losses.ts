// What becomes of a pool's jobs when their worker dies, or is stopped for a `hardTimeout`.

import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import { FAILED } from "../../../futures/_cell.ts";
import { reportEnding, taskLostError } from "../endings.ts";
import type { CallJob } from "../job.ts";
import { hardTimeoutError } from "../time_limit.ts";
import { DEAD, OVERDUE } from "../transport/protocol.ts";
import type { CallQueue } from "./call_queue.ts";
import type { RemoteWorker } from "./remote_worker.ts";
import type { Results } from "./results.ts";
import type { Supervisor } from "./supervisor.ts";

/** How often the pool looks for a worker's new deadline. */
const LOOK_MS = 20;
/** How long the futures of an overdue worker wait for its end, so that its locks are free when they fail. */
const END_PATIENCE_MS = 100;

function errorFor(
  job: CallJob,
  worker: RemoteWorker,
  ending: Ending | undefined,
): Error {
  const { overdue } = worker.status.deadline;
  if (overdue === undefined) return taskLostError(ending);
  return overdue.id === job.id
    ? hardTimeoutError(overdue.ms)
    : taskLostError({ how: OVERDUE });
}

export class Losses {
  /** Whether a job may have a `hardTimeout`. */
  hasDeadlines = false;
  readonly #supervisor: Supervisor;
  readonly #queue: CallQueue;
  readonly #results: Results;
  /** How a worker ended that may have left a call of the ring half taken. */
  #jam: { readonly ending: Ending | undefined } | undefined;

  constructor(supervisor: Supervisor, queue: CallQueue, results: Results) {
    this.#supervisor = supervisor;
    this.#queue = queue;
    this.#results = results;
  }

  /** Fails the jobs of a worker that has ended, and reports an end that nothing else will. */
  onEnd(
    worker: RemoteWorker,
    ending: Ending | undefined,
    isReadyAwaited: boolean,
  ): void {
    const queue = this.#queue;
    const lost = this.#jobsOf(worker);
    const failedToStart = this.#supervisor.remove(worker, ending);
    const isHeard = lost.some((job) => !job.isDone) || failedToStart &&
        (isReadyAwaited ||
          queue.size > 0 && !this.#supervisor.active.some((w) => w.isReady));
    for (const job of lost) {
      if (job.position !== -1) queue.ring.releaseFor(job.position);
      queue.drop(job, errorFor(job, worker, ending));
    }
    if (worker.status.isTaking) this.#jam = { ending };
    if (ending === undefined || isHeard) return;
    if (worker.isInHook) {
      // The watchdog has seen to one that it dismissed.
      if (worker.dismissedAt === Infinity) reportEnding(ending);
    } else if (ending.cause !== undefined) {
      reportEnding({ ...ending, how: "ended between tasks" });
    }
  }

  /** What a blocked thread can learn of deaths. One with unread messages fails only `awaited` for now. */
  noticeDeaths(awaited: CallJob | undefined): void {
    for (const worker of [...this.#supervisor.all]) {
      if (!worker.status.has(DEAD)) continue;
      this.#results.drain(worker);
      worker.endUnheard();
      if (
        awaited?.isDone === false && this.#queue.workerOf(awaited) === worker
      ) {
        awaited.cell.settle(FAILED, errorFor(awaited, worker, worker.ending));
      }
    }
  }

  /** Acts on the time that has passed, and gives how long until it should be called again. */
  review(): number {
    if (this.#jam !== undefined) this.#clearJam(this.#jam.ending);
    let next = this.#jam === undefined ? Infinity : LOOK_MS;
    this.hasDeadlines &&= this.#queue.size > 0;
    if (!this.hasDeadlines) return next;
    for (const worker of [...this.#supervisor.all]) {
      next = Math.min(next, this.#reviewDeadline(worker));
    }
    return Math.min(next, LOOK_MS);
  }

  #reviewDeadline(worker: RemoteWorker): number {
    const left = worker.status.deadline.check();
    if (left > 0) return left;
    if (worker.dismissedAt === Infinity) this.#supervisor.dismiss(worker);
    if (performance.now() - worker.dismissedAt < END_PATIENCE_MS) {
      return LOOK_MS;
    }
    for (const job of this.#jobsOf(worker)) {
      if (job.isDone || job.hasReturned) continue;
      (job.whole ?? job).cell.settle(FAILED, errorFor(job, worker, undefined));
    }
    return Infinity;
  }

  /** The overdue job comes first, as a range fails with the first error among its parts. */
  #jobsOf(worker: RemoteWorker): CallJob[] {
    const overdue = worker.status.deadline.overdue?.id;
    return this.#queue.jobsOf(worker).sort((a, b) =>
      Number(b.id === overdue) - Number(a.id === overdue)
    );
  }

  #clearJam(ending: Ending | undefined): void {
    const queue = this.#queue;
    const ids = queue.ring.releaseUnclaimed(() =>
      this.#supervisor.all.every((worker) => !worker.status.isTaking)
    );
    if (ids === undefined) return;
    this.#jam = undefined;
    for (const id of ids) {
      queue.drop(queue.jobs.get(id)!, taskLostError(ending));
    }
  }
}
