// An executor and its tasks, as checks for hangs and dumps see them.

import type { CallSite } from "../../_internal/hangs/call_site.ts";
import type { WaitRecord } from "../../_internal/hangs/cycles.ts";
import type { Cell } from "../../futures/_cell.ts";
import type { HoldRecord, Nesting } from "../../sync/_lock/tracer.ts";

export interface TaskView {
  /** Empty for an anonymous function. */
  readonly name: string;
  readonly cell: Cell;
  /** Once it has started: its thread, and its key as in a `WaitRecord`. */
  readonly thread?: string;
  readonly key?: string;
  /** As `currentTask` gives them: its own number, and that of the task that submitted it. */
  readonly tag?: number;
  readonly submitter?: number;
  /** Where it was submitted, if that is known. */
  readonly site?: CallSite;
  /** Whether its own running time is limited. */
  readonly hasHardTimeout?: boolean;
  /** For a stream that waits for its reader: how many items that has read. */
  readonly unread?: number;
}

/** What a worker last told of itself. */
export interface WorkerNote {
  readonly waits: WaitRecord[];
  /** The waits of other threads that it knows of, while it is observed. */
  readonly foreign: WaitRecord[];
  readonly holds: HoldRecord[];
  /** The newest first, each with a number that grows. */
  readonly nestings: (Nesting & { readonly number: number })[];
}

export interface WorkerView extends WorkerNote {
  readonly name: string;
  readonly threadId: number;
  /** Has it trace its locks, and check this often. 0 ends that. */
  observe(interval: number): void;
  /** Has it fail one of its waits with a `DeadlockError`. */
  breakWait(id: string): void;
}

/** Each is given the last view of a worker that has ended. It must not run the user's code. */
export const workerEndListeners: Set<(worker: WorkerView) => void> = new Set();

export interface ExecutorView {
  readonly name: string;
  readonly isShutdown: boolean;
  readonly isTerminated: boolean;
  /** Whether tasks are queued because the running ones, which could await them, take every place. */
  readonly isSaturated: boolean;
  readonly endedCount: number;
  readonly queuedCount: number;
  runningTasks(): TaskView[];
  /** At most `count` from each end of the queue. */
  queuedTasks(count: number): TaskView[];
  /** The calls that were handed to workers, and that none has started. */
  unstartedTasks(): TaskView[];
  workers(): WorkerView[];
}
