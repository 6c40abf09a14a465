// Which error a TaskScope throws, and which of the later ones it keeps.

import { CancellationError, TimeoutError } from "../../_internal/errors.ts";
import { suppress } from "../../futures/_suppress.ts";

/** How far to look into an error for the cancellation that it wraps. A chain of causes may be a cycle. */
const MAX_DEPTH = 8;

/** Whether `error`, from code whose signal aborted with `reason`, only reports that abort. */
function isCancellation(error: unknown, reason: unknown, depth = 0): boolean {
  if (error === reason || error instanceof CancellationError) return true;
  if (!(error instanceof Error) || depth === MAX_DEPTH) return false;
  if (error.name === "AbortError") return true;
  // A worker is told only the kind of the reason, and makes an error of its own.
  if (error instanceof TimeoutError && reason instanceof TimeoutError) {
    return true;
  }
  const wraps = (inner: unknown) => isCancellation(inner, reason, depth + 1);
  return error instanceof AggregateError && error.errors.length > 0
    ? error.errors.every(wraps)
    : error.cause !== undefined && wraps(error.cause);
}

/** The real failures in what code threw after its signal had aborted with `reason`. */
export function failuresAfterAbort(error: unknown, reason: unknown): unknown[] {
  if (!isCancellation(error, reason)) return [error];
  // A nested scope throws the cancellation, with the failures of its own tasks attached.
  const suppressed = (error as { suppressed?: unknown } | null)?.suppressed;
  return Array.isArray(suppressed) ? [...suppressed] : [];
}

export class Failures {
  readonly first: unknown;
  readonly #seen: Set<unknown>;

  constructor(first: unknown) {
    this.first = first;
    this.#seen = new Set([first]);
  }

  /** One error often arrives many times: from a task, and from each one that awaited it. */
  add(error: unknown): void {
    if (this.#seen.has(error)) return;
    this.#seen.add(error);
    suppress(this.first, error);
  }
}
