// What this thread and the workers of its pools are doing, gathered without waiting for any of them.

import {
  type Cycle,
  WaitGraph,
  type WaitRecord,
} from "../_internal/hangs/cycles.ts";
import { waitSources } from "../_internal/hangs/waits.ts";
import { executors } from "../scheduling/_executor/stalls.ts";
import type {
  ExecutorView,
  TaskView,
  WorkerView,
} from "../scheduling/_executor/views.ts";
import { newestOf, survey } from "../sync/_lock/cycle_check.ts";
import { LockState } from "../sync/_lock/lock_state.ts";
import { type HoldRecord, tracedHolds } from "../sync/_lock/tracer.ts";
import { threadName } from "../_internal/hangs/records.ts";
import { lockKey, recordWaits } from "../sync/_lock/wait_records.ts";
import { coresHeldBy, heldCores } from "../sync/_registry.ts";

/** Of one queue, besides one for each task. */
const MOST_WAITS = 16;

/** A hold. One that was not traced is known only from its lock's memory, or from a waiter that has it. */
export type KnownHold = Omit<HoldRecord, "id" | "since"> & Partial<HoldRecord>;

export interface Snapshot {
  readonly executors: [ExecutorView, running: TaskView[]][];
  readonly workers: WorkerView[];
  /** Of this thread and its workers, with the names of their tasks. */
  readonly waits: WaitRecord[];
  readonly holds: KnownHold[];
  readonly cycles: Cycle[];
}

function holdsIn(cores: object[], thread: string): KnownHold[] {
  return cores.filter((core) => core instanceof LockState).map((lock) => ({
    key: lockKey(lock),
    label: lock.label,
    isRead: lock.writer === 0,
    thread,
  }));
}

function knownHolds(workers: WorkerView[], waits: WaitRecord[]): KnownHold[] {
  const traced = [...tracedHolds(), ...workers.flatMap(({ holds }) => holds)];
  const awaited = waitSources().map(({ gate }) => gate).filter((gate) =>
    gate instanceof LockState && (gate.isWrittenHere || gate.readers?.holds)
  );
  const untraced = [
    ...holdsIn([...heldCores(), ...awaited], threadName()),
    ...workers.flatMap(({ name, threadId }) =>
      holdsIn(coresHeldBy(threadId), name)
    ),
    ...waits.flatMap(({ holds, thread }) =>
      holds.filter(({ mode }) => mode === "write" || mode === "read")
        .map(({ key, label, mode }) => ({
          key,
          label,
          isRead: mode === "read",
          thread,
        }))
    ),
  ];
  const seen = new Set(traced.map(({ thread, key }) => thread + key));
  return [
    ...traced,
    ...untraced.filter(({ thread, key }) =>
      seen.size < seen.add(thread + key).size
    ),
  ];
}

export function takeSnapshot(): Snapshot {
  for (const source of waitSources()) source.reveal?.();
  const running = executors().map((executor): [ExecutorView, TaskView[]] => [
    executor,
    executor.runningTasks(),
  ]);
  const names = new Map(
    running.flatMap(([, tasks]) => tasks).map(({ key, name }) => [key, name]),
  );
  const workers = running.flatMap(([executor]) => executor.workers());
  const { own, foreign } = survey();
  const waits = newestOf([
    ...own.map(({ record }) => record),
    ...recordWaits(MOST_WAITS),
    ...workers.flatMap(({ waits }) => waits),
  ]).map((wait) => ({
    ...wait,
    taskName: wait.taskName ?? names.get(wait.task),
  }))
    .sort((a, b) => a.since - b.since);
  const threads = new Set([threadName(), ...workers.map(({ name }) => name)]);
  const others = newestOf([
    ...foreign,
    ...workers.flatMap(({ foreign }) => foreign),
  ])
    .filter(({ thread }) => !threads.has(thread));
  const all = [...waits, ...others];
  const graph = new WaitGraph(all);
  return {
    executors: running,
    workers,
    waits,
    holds: knownHolds(workers, waits),
    cycles: all.map((wait) => graph.cycleClosedBy(wait))
      .filter((cycle) => cycle !== undefined),
  };
}

/** Groups holds by the key of their lock. */
export function holdersByKey({ holds }: Snapshot): Map<string, KnownHold[]> {
  return Map.groupBy(holds, ({ key }) => key);
}
