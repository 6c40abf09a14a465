import { formatCycle, type WaitRecord } from "../_internal/hangs/cycles.ts";
import { checkInterval, wallTime } from "../_internal/hangs/monitor.ts";
import { INSPECT, setRealTimeout } from "../_internal/runtime/platform.ts";
import { executors } from "../scheduling/_executor/stalls.ts";
import type { ExecutorView, TaskView } from "../scheduling/_executor/views.ts";
import { threadName } from "../_internal/hangs/records.ts";
import { formatDump } from "./_format.ts";
import { holdersByKey, type KnownHold, takeSnapshot } from "./_snapshot.ts";
import type { Dump, ExecutorDump, TaskDump, WaitDump } from "./types.ts";

/** How long after its interval a worker's next note may come. */
const GRACE_MS = 100;
const PATIENCE_MS = 1000;
const MOST_QUEUED = 10;

/**
 * Shows who waits for what and since when, who holds what they wait for, and each executor's
 * tasks. It covers this thread and the workers of its pools, even those that are blocked. Of a
 * worker that is computing, it shows the task and the shared locks that it holds.
 *
 * While a pool has workers it takes about 300 ms, in which they report their waits.
 *
 * @example Usage
 * ```ts
 * import { BlockingQueue } from "@latchwork/concurrent";
 * import { dump } from "@latchwork/concurrent/diagnostics";
 * import { assertEquals } from "@std/assert";
 *
 * const jobs = new BlockingQueue<string>(8, { name: "jobs" });
 * const job = jobs.take();
 *
 * const state = await dump();
 * console.log(state);
 * assertEquals(state.threads[0].waits[0].primitive, 'BlockingQueue "jobs"');
 *
 * await jobs.put("first");
 * await job;
 * ```
 */
export async function dump(): Promise<Dump> {
  const start = wallTime();
  await hearFromWorkers(start);
  const snapshot = takeSnapshot();
  const now = wallTime();
  const holders = holdersByKey(snapshot);
  // A worker that has not been heard from since is computing, whatever else of it waits.
  const waiting = new Set(
    snapshot.waits.filter(({ seenAt }) => seenAt >= start).map(({ task }) =>
      task
    ),
  );
  const data: Omit<Dump, "toString"> = {
    threads: [threadName(), ...snapshot.workers.map(({ name }) => name)].map((
      name,
    ) => ({
      name,
      waits: snapshot.waits.filter(({ thread }) => thread === name)
        .map((wait) => dumpWait(wait, holders, now)),
      holds: snapshot.holds.filter(({ thread }) => thread === name)
        .map(({ label, isRead, since, at }) => ({
          lock: label,
          isRead,
          age: since && now - since,
          at,
        })),
    })),
    executors: snapshot.executors
      .map(([executor, running]) => ({
        executor,
        dumped: dumpExecutor(executor, running, waiting),
      }))
      .filter(({ executor, dumped }) =>
        dumped.tasks.length + executor.workers().length > 0
      )
      .map(({ dumped }) => dumped),
    cycles: snapshot.cycles.map((cycle) =>
      formatCycle(cycle).split("\n  ").slice(1)
    ),
  };
  const text = { value: () => formatDump(data) };
  return Object.defineProperties(data, { toString: text, [INSPECT]: text });
}

/** A worker that has told of a wait and not since may only be short of a core, so it gets longer. */
async function hearFromWorkers(start: number): Promise<void> {
  const workers = () => executors().flatMap((executor) => executor.workers());
  const pause = (ms: number) =>
    new Promise<void>((resolve) => setRealTimeout(resolve, ms));
  if (workers().length === 0) return;
  await pause(checkInterval() + GRACE_MS);
  while (
    wallTime() - start < PATIENCE_MS &&
    workers().some(({ waits }) => waits.some(({ seenAt }) => seenAt < start))
  ) await pause(GRACE_MS);
}

function dumpWait(
  wait: WaitRecord,
  holders: Map<string, KnownHold[]>,
  now: number,
): WaitDump {
  const held = wait.holds.filter(({ mode, isGuess }) =>
    !isGuess && (mode === "write" || mode === "read")
  );
  const threads = wait.needs.flatMap((key) => holders.get(key) ?? []).map((
    { thread },
  ) => thread);
  return {
    action: wait.verb,
    primitive: wait.label,
    isRead: wait.isRead,
    task: wait.taskName || undefined,
    age: Math.max(Math.round(now - wait.since), 0),
    at: wait.at,
    isBlocking: wait.isBlocking,
    isTimed: wait.isTimed,
    holds: [...new Map(held.map(({ key, label }) => [key, label])).values()],
    heldBy: [...new Set(threads)],
  };
}

function dumpExecutor(
  executor: ExecutorView,
  running: TaskView[],
  waiting: Set<string | undefined>,
): ExecutorDump {
  const unstarted = executor.unstartedTasks();
  const queued = [...unstarted, ...executor.queuedTasks(MOST_QUEUED)].slice(
    0,
    MOST_QUEUED,
  );
  const stateOf = ({ key, unread }: TaskView): TaskDump["state"] => {
    if (key === undefined) return "queued";
    if (unread !== undefined) return "unread stream";
    return waiting.has(key) ? "waiting" : "running";
  };
  return {
    kind: executor.name,
    isShutdown: executor.isShutdown,
    running: running.length,
    queued: unstarted.length + executor.queuedCount,
    tasks: [...running, ...queued].map((task) => ({
      name: task.name,
      state: stateOf(task),
      thread: task.thread,
    })),
  };
}
