// Finds executors that cannot go on: a pool or scope whose tasks all wait for it, and a disposal
// whose tasks all wait for something else.

import type { CallSite } from "../../_internal/hangs/call_site.ts";
import {
  formatDuration,
  formatSite,
  formatTask,
  formatWait,
  type WaitRecord,
} from "../../_internal/hangs/cycles.ts";
import {
  addCheck,
  BUSY,
  checkSoon,
  IDLE,
  report,
  SUSPICION_MS,
  SUSPICIOUS,
  type Verdict,
  wallTime,
} from "../../_internal/hangs/monitor.ts";
import type { Cell } from "../../futures/_cell.ts";
import { plainRecord, sampleWaits } from "../../_internal/hangs/records.ts";
import type { ExecutorView, TaskView } from "./views.ts";

/** Until a pool has stood still for this long, only the ends of a long queue are searched. */
const FULL_SEARCH_MS = 1000;
const END_JOBS = 200;
const MOST_LINES = 10;

/** A finding that has to stay the same for `SUSPICION_MS`. */
interface Finding {
  readonly signature: string;
  /** When it was last known to hold, if not now. A worker that computes cannot take back a wait. */
  readonly seenAt?: number;
  message(duration: string): string;
}

class Stall {
  /** Where the disposal began, once it has. */
  disposal: CallSite | undefined;
  progress = -1;
  progressAt = 0;
  signature: string | undefined;
  since = 0;
  isReported = false;
}

const listed = new Set<WeakRef<ExecutorView>>();
const stalls = new WeakMap<ExecutorView, Stall>();
/** Nothing else may reach an executor that is stuck, so this keeps it until it is cleared or reported. */
const suspects = new Set<ExecutorView>();
let pruneAt = 0;

export function listExecutor(executor: ExecutorView): void {
  if (listed.size > pruneAt) pruneAt = 2 * executors().length;
  listed.add(new WeakRef(executor));
  stalls.set(executor, new Stall());
}

/** This thread's executors that have not terminated. */
export function executors(): ExecutorView[] {
  return [...listed].flatMap((listing) => {
    const executor = listing.deref();
    if (executor?.isTerminated === false) return [executor];
    listed.delete(listing);
    return [];
  });
}

/** For an executor that may be about to get stuck. */
export function watchExecutor(executor: ExecutorView): void {
  suspects.add(executor);
  addCheck(checkStalls);
  checkSoon();
}

/** For one that ends, perhaps long before the next check. */
export function unwatchExecutor(executor: ExecutorView): void {
  suspects.delete(executor);
}

export function watchDisposal(executor: ExecutorView, site: CallSite): void {
  const stall = stalls.get(executor);
  if (stall === undefined) return;
  stall.disposal ??= site;
  stall.progress = -1;
  watchExecutor(executor);
}

function checkStalls(isExit: boolean): Verdict {
  const now = wallTime();
  let verdict: Verdict = IDLE;
  let waits: WaitRecord[] | undefined;
  const ownWaits = () =>
    waits ??= sampleWaits(0).map((wait) => plainRecord(...wait, now));
  for (const executor of suspects) {
    if (!stalls.has(executor)) listExecutor(executor);
  }
  suspects.clear();
  for (const executor of executors()) {
    const stall = stalls.get(executor)!;
    const { disposal } = stall;
    if (disposal === undefined && !executor.isSaturated) continue;
    if (stall.progress !== executor.endedCount) {
      stall.progress = executor.endedCount;
      stall.progressAt = now;
    }
    const stillFor = now - stall.progressAt;
    const finding =
      starvation(executor, isExit || stillFor >= FULL_SEARCH_MS) ??
        (disposal && stuckDisposal(executor, disposal, ownWaits));
    if (finding?.signature !== stall.signature) {
      stall.signature = finding?.signature;
      stall.since = now;
      stall.isReported = false;
    }
    if (finding !== undefined && !stall.isReported) {
      stall.isReported = isExit ||
        (finding.seenAt ?? now) - stall.since >= SUSPICION_MS;
      if (!stall.isReported) suspects.add(executor);
      else {
        report(
          finding.message(
            isExit ? "" : ` for ${formatDuration(now - stall.since)}`,
          ),
        );
      }
    }
    const isEager = suspects.has(executor) || stillFor < SUSPICION_MS;
    if (isEager) suspects.add(executor);
    verdict = Math.max(verdict, isEager ? SUSPICIOUS : BUSY) as Verdict;
  }
  return isExit ? IDLE : verdict;
}

function listOf(lines: string[]): string {
  const more = lines.length - MOST_LINES;
  return lines.slice(0, MOST_LINES).concat(more > 0 ? `and ${more} more` : [])
    .map((line) => `\n  ${line}`).join("");
}

/**
 * The tasks that await `cell`, or a later stage of it, with no timeout; `undefined` stands for one
 * that cannot be told. It skips the stages in `seen`, since a combinator is a stage of many.
 */
function* awaitersOf(
  cell: Cell,
  seen: Set<Cell>,
): Generator<number | undefined> {
  const cells = [cell];
  for (const next of cells) {
    if (next.isTimed) continue;
    for (const dependent of next.dependents()) {
      if (dependent.isAwait) yield dependent.task;
      const { target } = dependent;
      if (target && seen.size < seen.add(target).size) cells.push(target);
    }
  }
}

function starvation(
  executor: ExecutorView,
  isThorough: boolean,
): Finding | undefined {
  if (!executor.isSaturated) return undefined;
  const running = executor.runningTasks();
  if (running.length === 0) return undefined;
  const awaited = new Map<number | undefined, TaskView>();
  const seen = new Set<Cell>();
  const queued = executor.queuedTasks(isThorough ? Infinity : END_JOBS);
  for (const task of [...queued, ...running]) {
    for (const awaiter of awaitersOf(task.cell, seen)) {
      const tag = awaiter ?? task.submitter;
      if (!awaited.has(tag)) awaited.set(tag, task);
    }
  }
  if (running.some(({ tag, cell }) => !awaited.has(tag) || cell.isTimed)) {
    return;
  }
  return {
    signature: running.map(({ key }) => key).join(),
    message: (duration) =>
      `Possible deadlock: every place in a ${executor.name} has been held${duration} by a task that waits for another of its tasks, so no queued task can start:${
        listOf(running.map(({ tag, name }) => {
          const other = awaited.get(tag)!;
          const state = running.includes(other) ? "running" : "queued";
          const at = other.site?.at;
          return `${formatTask(name)} waits for ${
            formatTask(other.name)
          }, which is ${state}${
            at === undefined ? "" : ` and was submitted${formatSite(at)}`
          }`;
        }))
      }\nCall the inner work directly, or start it in another pool or scope.`,
  };
}

function stuckDisposal(
  executor: ExecutorView,
  disposal: CallSite,
  ownWaits: () => WaitRecord[],
): Finding | undefined {
  const running = executor.runningTasks();
  if (running.length === 0) return undefined;
  const waits = new Map(
    [...ownWaits(), ...executor.workers().flatMap((worker) => worker.waits)]
      .filter(({ isTimed }) => !isTimed).map((wait) => [wait.task, wait]),
  );
  const isStuck = ({ key, unread, cell, hasHardTimeout }: TaskView) =>
    !cell.isTimed &&
    (unread !== undefined || !hasHardTimeout && waits.has(key));
  if (!running.every(isStuck)) return undefined;
  return {
    signature: running.map(({ key, unread }) => unread ?? waits.get(key)!.id)
      .join(),
    seenAt: running.filter(({ unread }) => unread === undefined).reduce(
      (oldest, { key }) => Math.min(oldest, waits.get(key)!.seenAt),
      wallTime(),
    ),
    message: (duration) =>
      `Possible hang: the disposal of a ${executor.name}${
        formatSite(disposal.at)
      } has waited${duration} for tasks that are all waiting themselves:${
        listOf(running.map(({ key, name, thread, unread, site }) => {
          const task = `${formatTask(name)} on ${thread}`;
          if (unread === undefined) {
            return `${task} waits ${formatWait(waits.get(key)!)}`;
          }
          const at = site?.at;
          return `${task} is a stream that nobody reads${
            at === undefined ? "" : `, started${formatSite(at)}`
          }`;
        }))
      }\nAn error that left the block stays hidden until they end. Start the tasks in a TaskScope, which cancels them on an error, or give the ${executor.name} a gracePeriod.`,
  };
}
