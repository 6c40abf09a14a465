// The workers of a pool: how many there are, and when one is started, replaced or let go.
//
// A worker is a member until it is told to drain or is found dead; then it is a leaver until its
// end is known. There are at most `size` members, and twice that many threads.

import { LAST_WORKER_ID } from "../transport/call_ring.ts";
import { WorkerLostError } from "../../../_internal/errors.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import type { CallJob } from "../job.ts";
import { DEAD, DRAINING } from "../transport/protocol.ts";
import {
  RemoteWorker,
  type SharedSetup,
  type WorkerListener,
} from "./remote_worker.ts";

/** How long a cancelled task may hold up waiting ones before its worker is replaced. */
const REPLACE_AFTER_MS = 1000;
/** The least time that a cancelled task has to end, before its worker is ended for it. */
const DISMISS_AFTER_MS = 3000;
/** How long a dismissed worker has to end by itself. */
const TERMINATE_AFTER_MS = 250;
/** The same where terminating gives no proof, and no task is known to be in the way. */
const TERMINATE_BLIND_AFTER_MS = 10_000;
/** After a worker could not start, how long until another is tried. */
const RETRY_AFTER_MS = 1000;
/** How many workers in a row may die before their first task, until that counts as not starting. */
const MOST_FRUITLESS = 3;
/** How often the workers are looked at while one is starting, leaving or holding on to a cancelled task. */
const WATCH_MS = 50;

export interface SupervisorOptions {
  readonly size: number;
  readonly idleTimeout: number;
  /** How long a worker may take to come to `defineTasks`. */
  readonly startTimeout: number;
  readonly setup: SharedSetup;
}

export interface SupervisorListener extends WorkerListener {
  /** A member will take no more calls. */
  onLeave(worker: RemoteWorker): void;
}

export function describeEnding({ how, cause }: Ending): string {
  const detail = cause instanceof Error ? cause.message : cause;
  return typeof detail === "string" ? `${how}: ${detail}` : how;
}

export function lostError(message: string, ending: Ending | undefined): Error {
  const hasCause = ending !== undefined && "cause" in ending;
  return new WorkerLostError(
    message,
    hasCause ? { cause: ending.cause } : undefined,
  );
}

export class Supervisor {
  /** Oldest first. Work goes to the first that is free, so that the others can retire. */
  readonly active: RemoteWorker[] = [];
  /** Members and leavers. */
  readonly all: RemoteWorker[] = [];
  /** The inboxes of places that have no worker at present. */
  readonly spareInboxes: CallJob[][] = [];
  isShutdown = false;
  readonly #options: SupervisorOptions;
  readonly #listener: SupervisorListener;
  #lastWorkerId = 0;
  #fruitless = 0;
  #started = 0;
  #progressAt = Infinity;
  #failure: Ending | undefined;
  #failedAt = 0;

  constructor(options: SupervisorOptions, listener: SupervisorListener) {
    this.#options = options;
    this.#listener = listener;
  }

  find(workerId: number): RemoteWorker | undefined {
    return this.all.find((worker) => worker.workerId === workerId);
  }

  /** Starts workers until there are `count` members and every inbox has one, as far as it may. */
  grow(count: number): void {
    while (
      this.isShortOf(count) && !this.#isBackingOff && !this.#isAtLimit
    ) this.#start();
  }

  isShortOf(count: number): boolean {
    return this.active.length < Math.min(count, this.#options.size) ||
      this.spareInboxes.length > 0;
  }

  /**
   * Wakes one more worker for the ring, unless there is already one awake or at work for each of
   * `jobs`: a worker looks at the ring before it sleeps.
   */
  wakeFor(jobs: number): void {
    let engaged = 0;
    let sleeper: RemoteWorker | undefined;
    let least = this.#options.setup.concurrency;
    for (const worker of this.active) {
      if (!worker.isReady) continue;
      const { status } = worker;
      const load =
        status.parker.isParked && !worker.hasOffer && worker.inbox.length === 0
          ? status.running
          : Infinity;
      if (load < least) {
        sleeper = worker;
        least = load;
      } else if (load >= this.#options.setup.concurrency && ++engaged >= jobs) {
        return;
      }
    }
    sleeper?.wake();
  }

  wakeAll(): void {
    const { concurrency } = this.#options.setup;
    for (const worker of this.active) {
      if (worker.status.running < concurrency) worker.wake();
    }
  }

  /** Whether some member has a lane free, or another could be started. */
  get mayHaveSpare(): boolean {
    const { size, setup } = this.#options;
    return this.active.length < size ||
      this.active.some((worker) => worker.status.running < setup.concurrency);
  }

  /** Whether a worker could end without a message, so that a timer has to keep the process alive. */
  get needsWatching(): boolean {
    return this.all.some((worker) =>
      !worker.isReady ||
      worker.dismissedAt !== Infinity &&
        performance.now() - worker.dismissedAt < DISMISS_AFTER_MS
    );
  }

  /** Whether calls have been waiting for some time in which no worker started any. */
  isStalled(hasWaiting: boolean): boolean {
    const now = performance.now();
    const started = this.active.reduce((sum, w) => sum + w.status.started, 0);
    if (
      !hasWaiting || started !== this.#started ||
      this.active.some((w) => !w.isReady)
    ) {
      this.#progressAt = Infinity;
    }
    this.#started = started;
    if (hasWaiting) this.#progressAt = Math.min(this.#progressAt, now);
    return now - this.#progressAt >= 2 * WATCH_MS;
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

  get #isAtLimit(): boolean {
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
        this.spareInboxes.at(-1) ?? [],
        this.#listener,
      );
    } catch (cause) {
      return this.#noteFailure({ how: "failed", cause });
    }
    this.spareInboxes.pop();
    this.active.push(worker);
    this.all.push(worker);
  }

  #noteFailure(ending: Ending): void {
    this.#failure = ending;
    this.#failedAt = performance.now();
  }

  /** Why no further worker can be had, if waiting would not help. */
  obstacle(): (() => Error) | undefined {
    const { setup } = this.#options;
    const failure = this.#failure;
    if (failure !== undefined) {
      const message = `Cannot start a worker from ${setup.url} as it ${
        describeEnding(failure)
      }`;
      return () => lostError(message, failure);
    }
    const stuckSince = performance.now() - DISMISS_AFTER_MS;
    const leavers = this.#living.filter((w) => !this.active.includes(w));
    const areStuck = leavers.every((w) => w.dismissedAt < stuckSince);
    if (!this.#isAtLimit || !areStuck) return undefined;
    return () =>
      new WorkerLostError(
        `Cannot start a worker as ${leavers.length} are stuck in cancelled tasks: call this.throwIfCancelled() in long loops`,
      );
  }

  /** Gives up a member's place. */
  #leave(worker: RemoteWorker): void {
    const index = this.active.indexOf(worker);
    if (index === -1) return;
    this.active.splice(index, 1);
    worker.raise(DRAINING);
    this.#listener.onLeave(worker);
    const parts = worker.inbox.filter((part) => !part.isDone);
    if (parts.length > 0) this.spareInboxes.push(parts);
    worker.inbox = [];
  }

  /** Forgets a worker that has ended. Gives whether that counts as a failure to start. */
  remove(worker: RemoteWorker, ending: Ending | undefined): boolean {
    this.#leave(worker);
    this.all.splice(this.all.indexOf(worker), 1);
    if (worker.status.started !== 0) this.#fruitless = 0;
    else if (ending !== undefined) {
      if (worker.isReady && ++this.#fruitless < MOST_FRUITLESS) return false;
      this.#noteFailure(ending);
      return true;
    }
    return false;
  }

  /** What has to be seen to while this thread blocks, and so hears no messages. */
  attend(): void {
    for (const worker of [...this.active]) {
      worker.repeatSetup();
      if (worker.status.has(DEAD)) this.#leave(worker);
    }
  }

  dismissAll(): void {
    for (const worker of [...this.all]) this.#dismiss(worker);
  }

  #dismiss(worker: RemoteWorker, ending?: Ending): void {
    this.#leave(worker);
    worker.dismiss(ending);
  }

  /** Acts on the time that has passed, and gives how long until it should be called again. */
  review(hasWaiting: boolean, isCapacityWanted: boolean): number {
    const now = performance.now();
    let next = Infinity;
    for (const worker of [...this.all]) {
      if (!worker.sendOrders()) next = Math.min(next, WATCH_MS / 5);
      next = Math.min(
        next,
        this.#review(worker, now, hasWaiting, isCapacityWanted),
      );
    }
    return next;
  }

  #review(
    worker: RemoteWorker,
    now: number,
    hasWaiting: boolean,
    isCapacityWanted: boolean,
  ): number {
    if (worker.dismissedAt !== Infinity) {
      return this.#reviewDismissed(worker, now);
    }
    if (!worker.isReady) return this.#reviewStarting(worker, now);
    const { idleTimeout } = this.#options;
    const { started, running, unannounced } = worker.status;
    // Any outcome that is on its way unannounced may be that of a cancelled task.
    const surelyUnwanted = Math.max(worker.unwanted.size - unannounced, 0);
    const isWanted = running > surelyUnwanted || worker.hasOffer;
    if (isWanted || started !== worker.lastStarted) worker.busyAt = now;
    worker.lastStarted = started;
    if (worker.unwanted.size > 0) {
      const isAwaited = hasWaiting || isCapacityWanted ||
        worker.inbox.length > 0;
      this.#reviewUnwanted(worker, now, isAwaited);
      return WATCH_MS;
    }
    const idleFor = now - worker.busyAt;
    if (
      !isWanted && !hasWaiting && worker.inbox.length === 0 &&
      idleFor >= idleTimeout
    ) {
      this.#leave(worker);
    }
    if (this.active.includes(worker)) {
      return Math.max(idleTimeout / 8, WATCH_MS / 5);
    }
    // A leaver that stays with no task is busy with something that one left behind.
    if (idleFor >= idleTimeout + DISMISS_AFTER_MS) this.#dismiss(worker);
    return WATCH_MS;
  }

  #reviewStarting(worker: RemoteWorker, now: number): number {
    const { startTimeout } = this.#options;
    // Time in which this thread was blocked or busy is not the worker's fault.
    worker.startingFor += Math.min(now - worker.busyAt, 2 * WATCH_MS);
    worker.busyAt = now;
    if (worker.startingFor >= startTimeout) {
      this.#dismiss(worker, {
        how: `did not come to defineTasks(import.meta.url, …) within ${
          Math.round(startTimeout / 1000)
        } s`,
      });
    }
    return WATCH_MS;
  }

  #reviewUnwanted(
    worker: RemoteWorker,
    now: number,
    hasWaiting: boolean,
  ): void {
    const { idleTimeout, setup } = this.#options;
    const [oldest] = worker.unwanted.values();
    const isInTheWay = worker.unwanted.size >= setup.concurrency ||
      !worker.isResponsive;
    if (hasWaiting && isInTheWay && now - oldest >= REPLACE_AFTER_MS) {
      this.#leave(worker);
    }
    const isNeeded = hasWaiting && this.#isAtLimit;
    const grace = this.isShutdown || isNeeded
      ? DISMISS_AFTER_MS
      : Math.max(DISMISS_AFTER_MS, idleTimeout);
    if (now - worker.busyAt < grace) return;
    // It leaves one review before it is dismissed, in case it was just taking a call.
    if (this.active.includes(worker)) this.#leave(worker);
    else this.#dismiss(worker);
  }

  #reviewDismissed(worker: RemoteWorker, now: number): number {
    // Without proof of death its locks would never be freed, so there it is left to end by
    // itself for as long as the pool is in use.
    const mayTerminate = worker.canProveDeath || this.isShutdown;
    // There a worker that is only slow would also lose the turn in which it says farewell.
    const isStuck = worker.status.running > 0 && !worker.isResponsive;
    const patience = worker.canProveDeath || isStuck
      ? TERMINATE_AFTER_MS
      : TERMINATE_BLIND_AFTER_MS;
    if (mayTerminate && now - worker.dismissedAt >= patience) {
      worker.terminate();
    }
    worker.checkEnd();
    return WATCH_MS;
  }
}
