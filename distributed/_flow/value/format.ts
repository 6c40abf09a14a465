// Stored values, format 1. Whatever is written here must stay readable in every later release.
//
// A value is JSON text. Strings, booleans, null, ordinary numbers and plain objects stand for
// themselves, and every JSON array is `[tag, ...fields]`. Objects are numbered in the order in
// which they are first met, and a repeat is `["ref", number]`.
//
// A URL or the like is `["bare", {}, class, text]`. Release 0.1.0 reads that as an empty object,
// which is what it made of such a result, so the two can share a queue.

import {
  BrokenBarrierError,
  CancellationError,
  DeadlockError,
  IllegalLockStateError,
  OwnerDiedError,
  QueueClosedError,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
} from "../../../_internal/errors.ts";
import { LeaseLostError } from "../../lease_lost_error.ts";

/** An error of any other class comes back as the nearest of these, with its own name. */
export const ERRORS: readonly { prototype: Error }[] = [
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
  BrokenBarrierError,
  CancellationError,
  DeadlockError,
  IllegalLockStateError,
  LeaseLostError,
  OwnerDiedError,
  QueueClosedError,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
];

/** The fields that an error has without their being enumerable. */
export const QUIET_FIELDS: readonly string[] = [
  "cause",
  "errors",
  "suppressed",
  "error",
];

export type Fields = Record<string, unknown>;

/** Whether an encoded value holds a URL or the like. Inside a string, the quotes would be escaped. */
export function holdsText(encoded: string): boolean {
  return encoded.includes('["bare",{},"');
}
