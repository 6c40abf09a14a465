// Which error a TaskScope throws, and which of the later ones it keeps.

import { CancellationError, TimeoutError } from "../../_internal/errors.ts";
import { suppress } from "../../futures/_suppress.ts";

/** How far to look into an error for the cancellation that it wraps. A chain of causes may be a cycle. */
const MAX_DEPTH = 8;

function isAbort(error: unknown, reason: unknown): boolean {
  return error === reason || error instanceof CancellationError ||
    error instanceof Error && error.name === "AbortError" ||
    // A worker is told only the kind of the reason, and makes an error of its own.
    error instanceof TimeoutError && reason instanceof TimeoutError;
}

function errorsWrappedBy(error: unknown): unknown[] {
  if (error instanceof AggregateError && error.errors.length > 0) {
    return error.errors;
  }
  return error instanceof Error && error.cause !== undefined
    ? [error.cause]
    : [];
}

/**
 * If `error` only reports the abort with `reason`: the failures that are attached to it, or to what
 * it wraps. A nested scope throws the cancellation with those of its own tasks.
 */
function failuresOnAbort(
  error: unknown,
  reason: unknown,
  depth: number,
): unknown[] | undefined {
  const suppressed = (error as { suppressed?: unknown } | null)?.suppressed;
  const failures: unknown[] = Array.isArray(suppressed) ? [...suppressed] : [];
  if (isAbort(error, reason)) return failures;
  if (depth === MAX_DEPTH) return undefined;
  const wrapped = errorsWrappedBy(error);
  for (const inner of wrapped) {
    const attached = failuresOnAbort(inner, reason, depth + 1);
    if (attached === undefined) return undefined;
    for (const failure of attached) failures.push(failure);
  }
  return wrapped.length > 0 ? failures : undefined;
}

/** The real failures in what code threw after its signal had aborted with `reason`. */
export function failuresAfterAbort(error: unknown, reason: unknown): unknown[] {
  return failuresOnAbort(error, reason, 0) ?? [error];
}

/** What each first error lists already. Nested scopes that one abort fails have the same first error. */
const listedBy = /* @__PURE__ */ new WeakMap<object, Set<unknown>>();

export class Failures {
  readonly first: unknown;

  constructor(first: unknown) {
    this.first = first;
  }

  /** One error often arrives many times: from a task, and from each one that awaited it. */
  add(error: unknown): void {
    const { first } = this;
    if (typeof first !== "object" || first === null) return;
    const listed = listedBy.get(first) ?? new Set();
    if (listed.has(error)) return;
    listedBy.set(first, listed.add(error));
    suppress(first, error);
  }
}
