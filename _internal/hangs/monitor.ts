// Runs a thread's checks for hangs: soon after something begins to wait, again for as long as a
// check asks, from inside a blocking wait, and when the process is about to exit.

import { runWithoutLocks } from "../lock_context.ts";
import {
  onIdleExit,
  printError,
  startQuietTimer,
  startWeakTimer,
} from "../runtime/background.ts";
import { builtinDate, workEndsWithRequest } from "../runtime/platform.ts";

/** How long a suspicion stands before it is reported. */
export const SUSPICION_MS = 5000;
/** Most waits have ended by then. */
const SOON_MS = 20;
const INTERVAL_MS = 200;
/** Checks that take long are spaced out, to this many times their cost. */
const SPACING = 40;

/** Nothing can go wrong until something else begins to wait. */
export const IDLE = 0;
/** Look again, if the program is still running then. */
export const BUSY = 1;
/** Look again, even if a top-level await is all that is left. At an exit: a waiter was failed. */
export const SUSPICIOUS = 2;
export type Verdict = typeof IDLE | typeof BUSY | typeof SUSPICIOUS;

/** `isExit` says that nothing else can run, so that every suspicion is a certainty. */
export type Check = (isExit: boolean) => Verdict;

/** A `watch()`, on this thread or on that of this worker's pool. */
export interface Observer {
  /** How often it wants the checks to run. */
  readonly interval: number;
  /** Takes a report in place of the console. */
  report?(message: string): void;
}

export const observers: Set<Observer> = new Set();

const checks = new Set<Check>();
/** When the timers that are pending are due. */
let soonAt: number | undefined;
const laterAt: (number | undefined)[] = [];
let lastCost = 0;
let restUntil = 0;
let isRunning = false;
let hearsExit = false;

/** Real time, on which all threads agree. */
export function wallTime(): number {
  return (builtinDate() as DateConstructor).now();
}

export function checkInterval(): number {
  let interval = INTERVAL_MS;
  for (const observer of observers) {
    interval = Math.min(interval, observer.interval);
  }
  return interval;
}

/** On workerd a timer ends with its request. */
function isPending(dueAt: number | undefined): boolean {
  return dueAt !== undefined &&
    !(workEndsWithRequest() && wallTime() > dueAt + INTERVAL_MS);
}

/** Runs `check` from now on. */
export function addCheck(check: Check): void {
  checks.add(check);
}

export function removeCheck(check: Check): void {
  checks.delete(check);
}

/** Runs the checks in a moment. Asking again before then costs one comparison. */
export function checkSoon(): void {
  if (isPending(soonAt)) return;
  try {
    startQuietTimer(SOON_MS, () => {
      soonAt = undefined;
      onTimer();
    });
  } catch {
    // On workerd, timers throw while a module loads.
    return;
  }
  soonAt = wallTime() + SOON_MS;
  if (!hearsExit) onIdleExit(() => runChecks(true) === SUSPICIOUS);
  hearsExit = true;
}

function onTimer(): void {
  const verdict = runChecksIfRested();
  if (verdict === IDLE || isPending(laterAt[verdict])) return;
  const ms = checkInterval();
  laterAt[verdict] = wallTime() + ms;
  (verdict === BUSY ? startWeakTimer : startQuietTimer)(ms, () => {
    laterAt[verdict] = undefined;
    onTimer();
  });
}

export function runChecksIfRested(): Verdict {
  const start = wallTime();
  if (start < restUntil && restUntil - start <= SUSPICION_MS) return SUSPICIOUS;
  const verdict = runChecks(false);
  const end = wallTime();
  // A first run, or one that lost its core, takes long without being costly.
  const excess = Math.min(end - start, lastCost) - SOON_MS;
  lastCost = end - start;
  restUntil = end + Math.min(SPACING * excess, SUSPICION_MS / 2);
  return verdict;
}

export function runChecks(isExit: boolean): Verdict {
  // A user's `onReport` may block.
  if (isRunning) return BUSY;
  isRunning = true;
  try {
    const verdicts = [...checks].map((check) => runWithoutLocks(check, isExit));
    return Math.max(IDLE, ...verdicts) as Verdict;
  } finally {
    isRunning = false;
  }
}

/** Tells whoever watches, or else the console. */
export function report(message: string): void {
  const listening = [...observers].filter((observer) => observer.report);
  if (listening.length === 0) printError(message);
  for (const observer of listening) observer.report!(message);
}
