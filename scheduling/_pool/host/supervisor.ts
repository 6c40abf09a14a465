// The workers of a pool: which there are, starting more, and why that may be impossible.
//
// A worker is active until it is told to drain or is found dead. It is then draining until its end
// is known. There are at most `size` active workers, and twice that many threads.

import { LAST_WORKER_ID } from "../transport/call_ring.ts";
import { WorkerLostError } from "../../../_internal/errors.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import {
  adviceOnLoading,
  type WorkerFactory,
} from "../../../_internal/runtime/workers.ts";
import type { CallJob } from "../job.ts";
import { DEAD, DRAINING } from "../transport/protocol.ts";
import {
  RemoteWorker,
  type SharedSetup,
  type WorkerListener,
} from "./remote_worker.ts";

/** The least time that a cancelled task has to end, before its worker is ended for it. */
export const DISMISS_AFTER_MS = 3000;
/** After a worker could not start, how long until another is tried. */
const RETRY_AFTER_MS = 1000;
/** How many workers in a row may die before their first task, until that counts as not starting. */
const MOST_EARLY_DEATHS = 3;

export interface SupervisorOptions {
  readonly size: number;
  readonly setup: SharedSetup;
  readonly createWorker: WorkerFactory | undefined;
}

export interface SupervisorListener extends WorkerListener {
  onStart(worker: RemoteWorker): void;
  /** A call that is no part of a broadcast was assigned to a worker that will not take it. */
  onRecall(job: CallJob): void;
}

function describeEnding({ how, cause }: Ending): string {
  const detail = cause instanceof Error ? cause.message : cause;
  return typeof detail === "string" ? `${how}: ${detail}` : how;
}

function lostError(message: string, ending: Ending | undefined): Error {
  const hasCause = ending !== undefined && "cause" in ending;
  return new WorkerLostError(
    message,
    hasCause ? { cause: ending.cause } : undefined,
  );
}

/** What a task fails with when its worker has ended. */
export function taskLostError(ending: Ending | undefined): Error {
  const how = ending === undefined
    ? "was ended by its pool"
    : describeEnding(ending);
  return lostError(`Cannot finish the task as its worker ${how}`, ending);
}

export class Supervisor {
  /** Oldest first. Work goes to the first that is free, so that the others can retire. */
  readonly active: RemoteWorker[] = [];
  /** The active workers and the draining ones. */
  readonly all: RemoteWorker[] = [];
  /** For each place that has no worker at present, its parts of broadcasts. */
  readonly vacancies: CallJob[][] = [];
  isShutdown = false;
  readonly #options: SupervisorOptions;
  readonly #listener: SupervisorListener;
  #lastWorkerId = 0;
  #earlyDeaths = 0;
  #failure: Ending | undefined;
  #failedAt = 0;
  #advice: string | undefined;

  constructor(options: SupervisorOptions, listener: SupervisorListener) {
    this.#options = options;
    this.#listener = listener;
  }

  find(workerId: number): RemoteWorker | undefined {
    return this.all.find((worker) => worker.workerId === workerId);
  }

  /** Starts workers until there are `count` active ones and no vacancy is left, as far as it may. */
  grow(count: number): void {
    while (
      this.isShortOf(count) && !this.#isBackingOff && !this.isAtLimit
    ) this.#start();
  }

  isShortOf(count: number): boolean {
    return this.active.length < Math.min(count, this.#options.size) ||
      this.vacancies.length > 0;
  }

  /**
   * Wakes one more worker for the ring, unless there is already one awake or at work for each of
   * `jobs`: a worker looks at the ring before it parks.
   */
  wakeFor(jobs: number): void {
    let engaged = 0;
    let parked: RemoteWorker | undefined;
    let least = this.#options.setup.concurrency;
    for (const worker of this.active) {
      if (!worker.isReady) continue;
      const { status } = worker;
      const load = status.parker.isParked && !worker.hasAssigned
        ? status.running
        : Infinity;
      if (load < least) {
        parked = worker;
        least = load;
      } else if (load >= this.#options.setup.concurrency && ++engaged >= jobs) {
        return;
      }
    }
    parked?.wake();
  }

  wakeAll(): void {
    const { concurrency } = this.#options.setup;
    for (const worker of this.active) {
      if (worker.status.running < concurrency) worker.wake();
    }
  }

  /** Whether some active worker has a slot free, or another could be started. */
  get mayHaveSpare(): boolean {
    const { size, setup } = this.#options;
    return this.active.length < size ||
      this.active.some((worker) => worker.status.running < setup.concurrency);
  }

  /** The cancelled jobs that still run on workers that have given up their places. */
  get abandoned(): CallJob[] {
    return this.all
      .filter((w) => w.unwanted.size > 0 && !this.active.includes(w))
      .flatMap((w) => [...w.unwanted.keys()]);
  }

  get #living(): RemoteWorker[] {
    return this.all.filter((worker) => !worker.status.has(DEAD));
  }

  get isAtLimit(): boolean {
    return this.#living.length >= 2 * this.#options.size;
  }

  get #isBackingOff(): boolean {
    if (this.#failure === undefined) return false;
    if (performance.now() - this.#failedAt < RETRY_AFTER_MS) return true;
    this.#failure = undefined;
    return false;
  }

  #start(): void {
    this.#lastWorkerId = this.#lastWorkerId % LAST_WORKER_ID + 1;
    let worker;
    try {
      worker = new RemoteWorker(
        this.#options.setup,
        this.#lastWorkerId,
        this.vacancies.at(-1)?.filter((part) => !part.isDone) ?? [],
        this.#listener,
        this.#options.createWorker,
      );
    } catch (cause) {
      return this.#noteFailure({ how: "failed", cause }, false);
    }
    this.vacancies.pop();
    this.active.push(worker);
    this.all.push(worker);
    this.#listener.onStart(worker);
  }

  #noteFailure(ending: Ending, hasLoaded: boolean): void {
    const isOwn = this.#options.createWorker === undefined;
    this.#advice = isOwn && !hasLoaded
      ? adviceOnLoading(ending.cause)
      : undefined;
    this.#failure = ending;
    this.#failedAt = performance.now();
  }

  /** Why no further worker can be had, if waiting would not help. */
  obstacle(): (() => Error) | undefined {
    const { setup, createWorker } = this.#options;
    const failure = this.#failure;
    if (failure !== undefined) {
      const source = createWorker ? "with createWorker" : `from ${setup.url}`;
      const fault = `Cannot start a worker ${source} as it ${
        describeEnding(failure)
      }`;
      const message = this.#advice
        ? `${fault.replace(/\.$/, "")}. ${this.#advice}`
        : fault;
      return () => lostError(message, failure);
    }
    const stuckSince = performance.now() - DISMISS_AFTER_MS;
    const draining = this.#living.filter((w) => !this.active.includes(w));
    const areStuck = draining.every((w) => w.dismissedAt < stuckSince);
    if (!this.isAtLimit || !areStuck) return undefined;
    return () =>
      new WorkerLostError(
        `Cannot start a worker as ${draining.length} are stuck in cancelled tasks: call this.throwIfCancelled() in long loops`,
      );
  }

  /** Has a worker finish its tasks and take no more, which frees its place in the pool. */
  drain(worker: RemoteWorker): void {
    const index = this.active.indexOf(worker);
    if (index === -1) return;
    this.active.splice(index, 1);
    worker.raise(DRAINING);
    const { assignments } = worker;
    const recalled = assignments.waiting.filter((job) =>
      assignments.withdraw(job)
    );
    for (const job of recalled) job.workerId = 0;
    const parts = recalled.filter((job) => job.isPart);
    if (parts.length > 0) this.vacancies.push(parts);
    for (const job of recalled) if (!job.isPart) this.#listener.onRecall(job);
  }

  /** Forgets a worker that has ended. Gives whether that counts as a failure to start. */
  remove(worker: RemoteWorker, ending: Ending | undefined): boolean {
    this.drain(worker);
    this.all.splice(this.all.indexOf(worker), 1);
    if (worker.status.started !== 0) this.#earlyDeaths = 0;
    else if (ending !== undefined) {
      if (worker.isReady && ++this.#earlyDeaths < MOST_EARLY_DEATHS) {
        return false;
      }
      this.#noteFailure(ending, worker.isReady);
      return true;
    }
    return false;
  }

  /** What has to be seen to while this thread blocks, and so hears no messages. */
  attend(): void {
    for (const worker of [...this.active]) {
      worker.repeatSetup();
      if (worker.status.has(DEAD)) this.drain(worker);
    }
  }

  dismissAll(): void {
    for (const worker of [...this.all]) this.dismiss(worker);
  }

  dismiss(worker: RemoteWorker, ending?: Ending): void {
    this.drain(worker);
    worker.dismiss(ending);
  }
}
