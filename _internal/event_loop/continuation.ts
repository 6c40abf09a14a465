// The cheapest way to continue in a microtask, in the async context of the code that asked.
//
// Portably that takes a promise each time (see `deferred`), which is most of the cost of a stage.
// Deno can read and set the context directly, so there one microtask serves a whole batch.

import { contextAccess } from "../runtime/async_context.ts";
import { RESOLVED } from "../runtime/platform.ts";
import { simulator } from "../simulator.ts";
import { deferred } from "./later.ts";

export interface Continuation {
  /** What it throws is an unhandled rejection. */
  proceed(): void;
}

/** Where a continuation will proceed: a function that sees to it, or else an async context. */
export type Suspension = unknown;

/** Other microtasks get a turn after this many, since an endless chain may be waiting for one. */
const BATCH_SIZE = 256;
const SMALLEST_RING = 1024;

/** A ring buffer of pairs: a context, then a continuation. A linked list would enlarge every future. */
let ring: unknown[] = [];
let head = 0;
let length = 0;
let isScheduled = false;

function proceed(continuation: Continuation): void {
  continuation.proceed();
}

/** Proceeds inside `resume`, for a caller that is already in a microtask and in the right context. */
export const AT_ONCE: Suspension = proceed;

/** Remembers the async context. Continuations keep their order among themselves, but not among promise callbacks. */
export function suspend(): Suspension {
  return contextAccess === undefined
    ? suspendAmongPromises()
    : contextAccess.getAsyncContext();
}

/** Like `suspend`, but the continuation takes its turn exactly as a promise's callback would. */
export function suspendAmongPromises(): Suspension {
  return deferred(proceed);
}

/** Makes `continuation` proceed. A suspension serves once. */
export function resume(
  suspension: Suspension,
  continuation: Continuation,
): void {
  if (typeof suspension === "function") return void suspension(continuation);
  if (length === ring.length) resize(Math.max(2 * length, SMALLEST_RING));
  const tail = head + length & ring.length - 1;
  ring[tail] = suspension;
  ring[tail + 1] = continuation;
  length += 2;
  if (isScheduled) return;
  isScheduled = true;
  RESOLVED.then(runBatch);
}

/** `resume` for the start of a task, whose moment a simulation chooses. */
export function startTask(suspension: Suspension, task: Continuation): void {
  const simulated = simulator();
  if (simulated === undefined) resume(suspension, task);
  else simulated.startTask(suspension, task);
}

function resize(capacity: number): void {
  const resized = new Array<unknown>(capacity).fill(undefined);
  for (let i = 0; i < length; i++) {
    resized[i] = ring[head + i & ring.length - 1];
  }
  ring = resized;
  head = 0;
}

function runBatch(): void {
  const { getAsyncContext, setAsyncContext } = contextAccess!;
  const outer = getAsyncContext();
  try {
    for (let left = BATCH_SIZE; left > 0 && length > 0; left--) {
      const continuation = ring[head + 1] as Continuation;
      setAsyncContext(ring[head]);
      ring[head] = ring[head + 1] = undefined;
      length -= 2;
      head = length === 0 ? 0 : head + 2 & ring.length - 1;
      continuation.proceed();
    }
  } finally {
    setAsyncContext(outer);
    isScheduled = length > 0;
    if (isScheduled) RESOLVED.then(runBatch);
    else if (ring.length > 16 * SMALLEST_RING) resize(SMALLEST_RING);
  }
}
