// Names this thread's waits, tasks and objects in ways that other threads can read.

import { isMainThread } from "../runtime/background.ts";
import { monotonicTime } from "../runtime/platform.ts";
import { workerRole } from "../runtime/thread.ts";
import { threadKey } from "./board.ts";
import type { WaitRecord } from "./cycles.ts";
import { wallTime } from "./monitor.ts";
import { type Wait, type WaitSource, waitSources } from "./waits.ts";

const CLOCK_STEP_MS = 20;

const numbers = new WeakMap<object, number>();
/** What must not change from one record of a wait to the next. */
const identities = new WeakMap<
  Wait,
  { id: string; since: number; isDormant: boolean }
>();
let lastNumber = 0;
let clockOffset = 0;

/** The offset follows only a real step of the clock, so that waits keep their order within a millisecond. */
function toWallTime(time: number): number {
  const offset = wallTime() - monotonicTime();
  if (Math.abs(offset - clockOffset) > CLOCK_STEP_MS) clockOffset = offset;
  return time + clockOffset;
}

/** A key for something that only this thread has. */
export function localKey(object: object): string {
  if (!numbers.has(object)) numbers.set(object, ++lastNumber);
  return `${threadKey()}:${numbers.get(object)}`;
}

/** For a task of this thread, as `currentTask` numbers it, or else one of the pool worker `threadId`. */
export function taskKey(task: number, threadId = workerRole()?.id): string {
  return `task ${threadId ?? threadKey()}:${task}`;
}

export function threadName(): string {
  return workerRole()?.name ??
    (isMainThread() ? "the main thread" : `thread ${threadKey() % 10_000}`);
}

function identityOf(wait: Wait, now: number): { id: string; since: number } {
  const { isDormant } = wait;
  let identity = identities.get(wait);
  if (identity?.isDormant !== isDormant) {
    // Nothing says when a condition's waiter had its signal.
    const isSignalled = wait.request.conditionWait !== undefined && !isDormant;
    const since = isSignalled ? now : toWallTime(wait.since);
    identity = { id: `${threadKey()}:${++lastNumber}`, since, isDormant };
    identities.set(wait, identity);
  }
  return identity;
}

/** The record of a wait, but for what it needs and holds, which only the locks know. */
export function plainRecord(
  { gate, isBlocking }: WaitSource,
  wait: Wait,
  now: number,
): WaitRecord {
  const { request, origin } = wait;
  const { id, since } = identityOf(wait, now);
  return {
    id,
    thread: threadName(),
    task: origin?.task ? taskKey(origin.task) : undefined,
    taskName: origin && workerRole()?.taskName?.(origin.task),
    verb: request.verb,
    label: gate.label,
    needs: [],
    isRead: false,
    ticket: wait.ticket,
    holds: [],
    isBlocking,
    isTimed: wait.isTimed || request.dueIn !== undefined,
    at: origin?.site?.at,
    since,
    seenAt: now,
  };
}

/** This thread's waits. A long queue gives its first `most`, and one for each task. */
export function sampleWaits(most: number): [WaitSource, Wait][] {
  return waitSources().flatMap((source) => {
    const tasks = new Set([0]);
    return source.waits()
      .filter(({ origin }, index) =>
        tasks.size < tasks.add(origin?.task ?? 0).size || index < most
      )
      .map((wait): [WaitSource, Wait] => [source, wait]);
  });
}
