// The cheapest way to continue in a microtask, in the async context of the code that asked.
//
// Portably that takes a promise each time (see `deferred`), which is most of the cost of a stage.
// Deno can read and set the context directly, so there one microtask serves a whole batch.

import { contextAccess } from "./context_access.ts";
import { deferred } from "./later.ts";

export interface Continuation {
  /** These two belong to this module. */
  context: unknown;
  nextReady: Continuation | undefined;
  /** What it throws is an unhandled rejection. */
  proceed(): void;
}

const RESOLVED = Promise.resolve();
/** Other microtasks get a turn after this many, since an endless chain may be waiting for one. */
const BATCH_SIZE = 256;

let first: Continuation | undefined;
let last: Continuation | undefined;
let isScheduled = false;

export function proceed(continuation: Continuation): void {
  continuation.proceed();
}

/**
 * Remembers the async context, and gives the function that makes `continuation` proceed later.
 * Continuations keep their order among themselves, but not among promise callbacks.
 */
export function suspend(
  continuation: Continuation,
): (continuation: Continuation) => void {
  if (contextAccess === undefined) return deferred(proceed);
  continuation.context = contextAccess.getAsyncContext();
  return enqueue;
}

function enqueue(continuation: Continuation): void {
  if (last === undefined) first = continuation;
  else last.nextReady = continuation;
  last = continuation;
  if (isScheduled) return;
  isScheduled = true;
  RESOLVED.then(runBatch);
}

function runBatch(): void {
  const { getAsyncContext, setAsyncContext } = contextAccess!;
  const outer = getAsyncContext();
  try {
    for (let left = BATCH_SIZE; left > 0 && first !== undefined; left--) {
      const continuation = first;
      first = continuation.nextReady;
      if (first === undefined) last = undefined;
      setAsyncContext(continuation.context);
      continuation.context = continuation.nextReady = undefined;
      continuation.proceed();
    }
  } finally {
    setAsyncContext(outer);
    isScheduled = first !== undefined;
    if (isScheduled) RESOLVED.then(runBatch);
  }
}
