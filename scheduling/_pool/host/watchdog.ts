// What the passing of time means for a pool's workers: one that is idle retires, one that is stuck
// in a cancelled task is replaced, and one that does not start or does not end is given up.

import {
  DISPOSE_MS,
  HURRIED_DISPOSE_MS,
  INIT_GRACE_MS,
  reportEnding,
} from "../endings.ts";
import { AMBIGUOUS, DEAD, DISPOSING, NAMELESS } from "../transport/protocol.ts";
import type { RemoteWorker } from "./remote_worker.ts";
import { DISMISS_AFTER_MS, type Supervisor } from "./supervisor.ts";

/** How long a cancelled task may hold up waiting ones before its worker is replaced. */
const REPLACE_AFTER_MS = 1000;
/** How long a dismissed worker has to end by itself. */
const TERMINATE_AFTER_MS = 250;
/** The same for one whose task is past its `hardTimeout`. */
const TERMINATE_OVERDUE_AFTER_MS = 15;
/** The same where terminating gives no proof, and no task is known to be in the way. */
const TERMINATE_BLIND_AFTER_MS = 10_000;
/** How often the workers are looked at while one is starting, leaving or holding on to a cancelled task. */
const WATCH_MS = 50;

export interface WatchdogOptions {
  readonly concurrency: number;
  readonly idleTimeout: number;
  readonly initTimeout: number;
  /** How long a worker may take to come to `defineTasks`. */
  readonly startTimeout: number;
}

/** Why a worker that is not ready never will be. It completes "The worker …". */
function startFault(worker: RemoteWorker, timeout: number): string | undefined {
  if (worker.status.has(NAMELESS)) {
    return 'cannot tell that it is a pool\'s worker, having lost its name: createWorker must pass its options on, as in new Worker(url, { ...options, type: "module" })';
  }
  if (worker.status.has(AMBIGUOUS)) {
    return "defines several sets of tasks with the same names, which a bundle cannot tell apart: rename a task in one of them";
  }
  if (worker.startingFor < timeout) return undefined;
  return `did not come to defineTasks(import.meta.url, …) within ${
    Math.round(timeout / 1000)
  } s`;
}

function initFault(worker: RemoteWorker, timeout: number): string | undefined {
  if (worker.startingFor < timeout) return undefined;
  return `did not finish init within ${timeout} ms`;
}

export class Watchdog {
  readonly #supervisor: Supervisor;
  readonly #options: WatchdogOptions;
  #started = 0;
  #progressAt = Infinity;

  constructor(supervisor: Supervisor, options: WatchdogOptions) {
    this.#supervisor = supervisor;
    this.#options = options;
  }

  /** Whether a worker could end without a message, so that a timer has to keep the process alive. */
  get needsWatching(): boolean {
    return this.#supervisor.all.some((worker) =>
      !worker.isReady ||
      worker.dismissedAt !== Infinity &&
        performance.now() - worker.dismissedAt < DISMISS_AFTER_MS
    );
  }

  /** Whether calls have been waiting for some time in which no worker started any. */
  isStalled(hasWaiting: boolean): boolean {
    const now = performance.now();
    const started = this.#supervisor.active.reduce(
      (sum, w) => sum + w.status.started,
      0,
    );
    if (
      !hasWaiting || started !== this.#started ||
      this.#supervisor.active.some((w) => !w.isReady)
    ) {
      this.#progressAt = Infinity;
    }
    this.#started = started;
    if (hasWaiting) this.#progressAt = Math.min(this.#progressAt, now);
    return now - this.#progressAt >= 2 * WATCH_MS;
  }

  /** Acts on the time that has passed, and gives how long until it should be called again. */
  review(hasWaiting: boolean, isCapacityWanted: boolean): number {
    const now = performance.now();
    let next = Infinity;
    for (const worker of [...this.#supervisor.all]) {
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
    if (worker.status.has(DISPOSING)) return this.#reviewDisposing(worker, now);
    const { closedAt, interruptedAt } = this.#supervisor;
    const grace = interruptedAt < now ? HURRIED_DISPOSE_MS : INIT_GRACE_MS;
    if (now - closedAt >= grace) {
      this.#supervisor.dismiss(worker);
      return WATCH_MS;
    }
    if (!worker.isReady) return this.#reviewStarting(worker, now);
    const { idleTimeout } = this.#options;
    const { started, running, unannounced } = worker.status;
    // Any outcome that is on its way unannounced may be that of a cancelled task.
    const surelyUnwanted = Math.max(worker.unwanted.size - unannounced, 0);
    const isWanted = running > surelyUnwanted;
    if (isWanted || started !== worker.lastStarted) worker.busyAt = now;
    worker.lastStarted = started;
    if (worker.unwanted.size > 0) {
      const isAwaited = hasWaiting || isCapacityWanted ||
        worker.hasAssigned;
      this.#reviewUnwanted(worker, now, isAwaited);
      return WATCH_MS;
    }
    const idleFor = now - worker.busyAt;
    if (
      !isWanted && !hasWaiting && !worker.hasAssigned &&
      idleFor >= idleTimeout
    ) {
      this.#supervisor.drain(worker);
    }
    if (this.#supervisor.active.includes(worker)) {
      return Math.max(idleTimeout / 8, WATCH_MS / 5);
    }
    // A draining worker that stays with no task is busy with something that one left behind.
    if (idleFor >= idleTimeout + DISMISS_AFTER_MS) {
      this.#supervisor.dismiss(worker);
    }
    return WATCH_MS;
  }

  #reviewStarting(worker: RemoteWorker, now: number): number {
    const { startTimeout, initTimeout } = this.#options;
    // Time in which this thread was blocked or busy is not the worker's fault.
    worker.startingFor += Math.min(now - worker.busyAt, 2 * WATCH_MS);
    worker.busyAt = now;
    const how = worker.hasBegun
      ? initFault(worker, initTimeout)
      : startFault(worker, startTimeout);
    if (how === undefined) worker.repeatSetup();
    else this.#supervisor.dismiss(worker, { how });
    return WATCH_MS;
  }

  #reviewDisposing(worker: RemoteWorker, now: number): number {
    const since = worker.disposingSince = Math.min(worker.disposingSince, now);
    const hurriedAt = Math.max(since, this.#supervisor.interruptedAt);
    const isHurried = now - hurriedAt >= HURRIED_DISPOSE_MS;
    if ((isHurried || now - since >= DISPOSE_MS) && !worker.status.has(DEAD)) {
      const ms = isHurried ? HURRIED_DISPOSE_MS : DISPOSE_MS;
      reportEnding({ how: `did not finish dispose within ${ms} ms` });
      this.#supervisor.dismiss(worker);
    }
    return WATCH_MS;
  }

  #reviewUnwanted(
    worker: RemoteWorker,
    now: number,
    hasWaiting: boolean,
  ): void {
    const { idleTimeout, concurrency } = this.#options;
    const [oldest] = worker.unwanted.values();
    const isInTheWay = worker.unwanted.size >= concurrency ||
      !worker.isResponsive;
    if (hasWaiting && isInTheWay && now - oldest >= REPLACE_AFTER_MS) {
      this.#supervisor.drain(worker);
    }
    const isNeeded = hasWaiting && this.#supervisor.isAtLimit;
    const grace = this.#supervisor.isShutdown || isNeeded
      ? DISMISS_AFTER_MS
      : Math.max(DISMISS_AFTER_MS, idleTimeout);
    if (now - worker.busyAt < grace) return;
    // It drains for one review before it is dismissed, in case it was just taking a call.
    if (this.#supervisor.active.includes(worker)) {
      this.#supervisor.drain(worker);
    } else this.#supervisor.dismiss(worker);
  }

  #reviewDismissed(worker: RemoteWorker, now: number): number {
    // Without proof of death its locks would never be freed, so there it is left to end by
    // itself for as long as the pool is in use.
    const isOverdue = worker.status.deadline.overdue !== undefined;
    const mayTerminate = worker.canProveDeath || this.#supervisor.isShutdown ||
      isOverdue;
    // There a worker that is only slow would also lose the turn in which it says farewell.
    const isStuck = worker.status.running > 0 && !worker.isResponsive;
    const patience = worker.canProveDeath && isOverdue
      ? TERMINATE_OVERDUE_AFTER_MS
      : worker.canProveDeath || isStuck
      ? TERMINATE_AFTER_MS
      : TERMINATE_BLIND_AFTER_MS;
    if (mayTerminate && now - worker.dismissedAt >= patience) {
      worker.terminate();
    }
    worker.checkEnd();
    // It has no task, so nothing but the pool's termination waits for it.
    const isGivenUp = now - worker.dismissedAt >= 2 * TERMINATE_AFTER_MS &&
      this.#supervisor.closedAt < now && !worker.status.has(DEAD);
    if (worker.isInHook && isGivenUp) worker.abandon();
    return WATCH_MS;
  }
}
