// How long a worker is given to start and to end, and the words for one that fails to.

import { WorkerLostError } from "../../_internal/errors.ts";
import type { Ending } from "../../_internal/runtime/worker_scope.ts";

/** After a worker could not start, how long until another is tried. */
export const RETRY_AFTER_MS = 1000;
/** How long `dispose` may take. */
export const DISPOSE_MS = 30_000;
/** The same after `shutdownNow`. */
export const HURRIED_DISPOSE_MS = 1000;
/** How long a pool that is closing waits for an `init` under way, whose state is owed a `dispose`. */
export const INIT_GRACE_MS = 3000;

export function describeEnding({ how, cause }: Ending): string {
  const detail = cause instanceof Error ? cause.message : cause;
  return typeof detail === "string" ? `${how}: ${detail}` : how;
}

export function lostError(message: string, ending: Ending | undefined): Error {
  const hasCause = ending !== undefined && "cause" in ending;
  return new WorkerLostError(
    message,
    hasCause ? { cause: ending.cause } : undefined,
  );
}

/** What a task fails with when its worker has ended. */
export function taskLostError(ending: Ending | undefined): Error {
  const how = ending === undefined
    ? "was ended by its pool"
    : describeEnding(ending);
  return lostError(`Cannot finish the task as its worker ${how}`, ending);
}

/** For a failure that no future can carry. */
export function reportEnding(ending: Ending): void {
  const message = `A worker of a WorkerPool ${ending.how}`;
  if ("cause" in ending) console.error(`${message}:`, ending.cause);
  else console.error(message);
}
