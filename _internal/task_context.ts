// Which task of an executor the running code belongs to, so that a report can say whose a wait is.
// A task is a number: above 0 a call that this worker serves, below 0 a task of this thread's own.

import { contextAccess } from "./runtime/async_context.ts";
import {
  type ContextStorage,
  createCheapStorage,
} from "./runtime/context_storage.ts";

let storage: ContextStorage<number> | undefined;
let threadTask = 0;
let lastLocalTask = 0;

export function newLocalTask(): number {
  return lastLocalTask = lastLocalTask % 0x2000_0000 - 1;
}

/** 0 outside any. Where async context is costly, a task is known only until it first awaits. */
export function currentTask(): number {
  return storage?.getStore() ?? threadTask;
}

/** Like `currentTask`, but `undefined` if the code may be that of a task that has awaited. */
export function knownTask(): number | undefined {
  return currentTask() || (contextAccess?.AsyncVariable && 0);
}

export function runAsTask<A, T>(
  task: number,
  fn: (argument: A) => T,
  argument: A,
): T {
  return (storage ??= createCheapStorage()).run(task, fn, argument);
}

/** For a worker that runs one task at a time, and so needs no async context to know it. */
export function setThreadTask(task: number): void {
  threadTask = task;
}

/** The task of the code that made a `Suspension`, or `undefined` where that cannot be read. */
export function taskOf(suspension: unknown): number | undefined {
  if (contextAccess === undefined || typeof suspension === "function") return;
  const outer = contextAccess.getAsyncContext();
  contextAccess.setAsyncContext(suspension);
  const task = currentTask();
  contextAccess.setAsyncContext(outer);
  return task;
}
