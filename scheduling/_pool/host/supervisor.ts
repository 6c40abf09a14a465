// The workers of a pool: which there are, starting more, and why that may be impossible.
//
// A worker is active until it is told to drain or is found dead. It is then draining until its end
// is known. There are at most `size` active workers, and twice that many threads.

import { WorkerLostError } from "../../../_internal/errors.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import {
  adviceOnLoading,
  type WorkerFactory,
} from "../../../_internal/runtime/workers.ts";
import { describeEnding, lostError, RETRY_AFTER_MS } from "../endings.ts";
import type { CallJob } from "../job.ts";
import { LAST_WORKER_ID } from "../transport/call_ring.ts";
import {
  DEAD,
  DISPOSING,
  DRAINING,
  HEAP_FULL,
  READY,
  STARTING,
} from "../transport/protocol.ts";
import type { Preludes } from "./preludes.ts";
import {
  RemoteWorker,
  type SharedSetup,
  type WorkerListener,
} from "./remote_worker.ts";

/** The least time that a cancelled task has to end, before its worker is ended for it. */
export const DISMISS_AFTER_MS = 3000;
/** How many workers in a row may die before their first task, until that counts as not starting. */
const MOST_EARLY_DEATHS = 3;

export interface SupervisorOptions {
  readonly size: number;
  readonly setup: SharedSetup;
  readonly preludes: Preludes;
  readonly createWorker: WorkerFactory | undefined;
}

export interface SupervisorListener extends WorkerListener {
  onStart(worker: RemoteWorker): void;
  /** A call that is no part of a broadcast was assigned to a worker that will not take it. */
  onRecall(job: CallJob): void;
}

export class Supervisor {
  /** Oldest first. Work goes to the first that is free, so that the others can retire. */
  readonly active: RemoteWorker[] = [];
  /** The active workers and the draining ones. */
  readonly all: RemoteWorker[] = [];
  /** For each place that has no worker at present, its parts of broadcasts. */
  readonly vacancies: CallJob[][] = [];
  isShutdown = false;
  /** When the pool was left with no job and no more to come. */
  closedAt = Infinity;
  /** When `shutdownNow` was called. */
  interruptedAt = Infinity;
  readonly #options: SupervisorOptions;
  readonly #listener: SupervisorListener;
  #lastWorkerId = 0;
  #earlyDeaths = 0;
  #failure: Ending | undefined;
  #failedAt = 0;
  #hasWarned = false;
  #advice: string | undefined;

  constructor(options: SupervisorOptions, listener: SupervisorListener) {
    this.#options = options;
    this.#listener = listener;
  }

  get preludes(): Preludes {
    return this.#options.preludes;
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
    // Or slow failures could overlap for ever, and the waiting tasks would never hear of one.
    if (this.active.some((worker) => !worker.isReady)) return true;
    this.#failure = undefined;
    return false;
  }

  #start(): void {
    this.#lastWorkerId = this.#lastWorkerId % LAST_WORKER_ID + 1;
    const parts = this.vacancies.at(-1)?.filter((part) => !part.isDone) ?? [];
    let worker;
    try {
      worker = new RemoteWorker(
        this.#options.setup,
        this.#lastWorkerId,
        parts,
        this.preludes.next(parts),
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
    if (this.#options.setup.maxHeap !== Infinity) this.#checkHeapLimit(worker);
  }

  #checkHeapLimit(worker: RemoteWorker): void {
    if (worker.hasHeapLimit || this.#hasWarned) return;
    this.#hasWarned = true;
    console.warn(
      "A WorkerPool's maxHeap cannot stop a task here: that takes Node, or Deno 2.9 and a task module on disk, and no createWorker. A worker that nears it is still replaced between tasks, except in a browser.",
    );
  }

  #noteFailure(ending: Ending, hasLoaded: boolean): void {
    this.#advice = hasLoaded ? undefined : this.#adviceOn(ending);
    this.#failure = ending;
    this.#failedAt = performance.now();
  }

  #adviceOn({ cause }: Ending): string | undefined {
    if (this.#options.createWorker === undefined) return adviceOnLoading(cause);
    return cause === undefined
      ? undefined
      : "createWorker has to start a worker from the task module, and pass its options on";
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
    else if (ending !== undefined && !worker.status.has(DISPOSING)) {
      if (worker.isReady && ++this.#earlyDeaths < MOST_EARLY_DEATHS) {
        return false;
      }
      this.#noteFailure(ending, worker.status.has(READY | STARTING));
      return true;
    }
    return false;
  }

  /** Drains the workers whose heaps are nearly full. Arguments that were moved to one must be used first. */
  drainFull(): boolean {
    if (this.#options.setup.maxHeap === Infinity) return false;
    const full = this.active.filter(({ status, assignments }) =>
      status.has(HEAP_FULL) && assignments.waiting.every((job) => job.isPart)
    );
    for (const worker of full) this.drain(worker);
    return full.length > 0;
  }

  /** What has to be seen to while this thread blocks, and so hears no messages. */
  attend(): void {
    this.drainFull();
    this.probe();
    for (const worker of [...this.active]) {
      worker.repeatSetup();
      if (worker.status.has(DEAD)) this.drain(worker);
    }
  }

  probe(): void {
    for (const worker of this.all) worker.probe();
  }

  /** Ends every worker. One that may have a state is left time for `dispose`, if there is one. */
  close(hasDispose: boolean): void {
    this.closedAt = performance.now();
    for (const worker of [...this.all]) {
      if (hasDispose && (worker.isReady || worker.hasBegun)) this.drain(worker);
      else this.dismiss(worker);
    }
  }

  dismiss(worker: RemoteWorker, ending?: Ending): void {
    this.drain(worker);
    // Its end may be long in coming, and the waiting tasks should not wait for that.
    if (ending !== undefined && worker.hasBegun) {
      this.#noteFailure(ending, true);
    }
    worker.dismiss(ending);
  }
}
