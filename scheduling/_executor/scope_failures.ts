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

/** A scope's place among nested ones. An error keeps this alive, and not the scope. */
export interface Lineage {
  parent: Lineage | undefined;
}

/** For each first error, what it lists and which scope added it. Scopes that one abort fails share theirs. */
const listedBy = /* @__PURE__ */ new WeakMap<object, Map<unknown, Lineage>>();

/** Whether a scope that is not nested in `scope` attached `failure` to `reason`. */
export function isForeign(
  failure: unknown,
  reason: unknown,
  scope: Lineage,
): boolean {
  let lister = listedBy.get(reason as object)?.get(failure);
  if (lister === undefined) return false;
  while (lister !== undefined && lister !== scope) lister = lister.parent;
  return lister === undefined;
}

export class Failures {
  readonly first: unknown;
  readonly #scope: Lineage;

  constructor(first: unknown, scope: Lineage) {
    this.first = first;
    this.#scope = scope;
  }

  /** One error often arrives many times: from a task, and from each one that awaited it. */
  add(error: unknown): void {
    const { first } = this;
    if (typeof first !== "object" || first === null) return;
    const listed = listedBy.get(first) ?? new Map();
    if (listed.has(error)) return;
    listedBy.set(first, listed.set(error, this.#scope));
    suppress(first, error);
  }
}
