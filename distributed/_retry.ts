// Repeating a call to the database, which must be safe to repeat.

import { currentClock } from "../_internal/event_loop/timer.ts";
import { pause, SECOND } from "./_wait.ts";

const RETRY_LIMIT_MS = 60 * SECOND;

/** The SQLSTATE classes of bad data, rights and names. */
const PERMANENT_CODE = /^(0A|22|23|28|3D|3F|42|54)\w{3}$/;
/** Those of connections, failovers, conflicts, resources and the server's own faults. */
const TRANSIENT_CODE = /^(08|25|40|53|55|57|58|XX)/;

/** PostgreSQL's SQLSTATE, or the client's own code. */
export function codeOf(error: unknown): string {
  const { code, errno } = Object(error);
  // Bun's client has the SQLSTATE in `errno`.
  return String(code === "ERR_POSTGRES_SERVER_ERROR" ? errno : code);
}

/** False for what a repeat cannot cure: the server's refusals, pg-boss's and our own. */
export function isTransient(error: unknown): boolean {
  const code = codeOf(error);
  if (error instanceof RangeError || code === "ERR_ASSERTION") return false;
  // A trigger may raise any code, so an error that the server sent is permanent unless it is known.
  return "severity" in Object(error)
    ? TRANSIENT_CODE.test(code)
    : !PERMANENT_CODE.test(code);
}

/** A serialization failure or a deadlock: the server undid the statement in favour of another. */
function isConflict(error: unknown): boolean {
  return /^40(001|P01)$/.test(codeOf(error));
}

async function retry<T>(
  call: () => PromiseLike<T>,
  isCurable: (error: unknown) => boolean,
  [shortestWait, longestWait]: [number, number],
  signal?: AbortSignal,
): Promise<T> {
  const clock = currentClock();
  const end = clock.now() + RETRY_LIMIT_MS;
  for (let wait = shortestWait;; wait = Math.min(wait * 2, longestWait)) {
    try {
      return await call();
    } catch (error) {
      if (!isCurable(error) || clock.now() > end) throw error;
      await pause(wait * (1 + Math.random()) / 2, signal);
      if (signal?.aborted) throw error;
    }
  }
}

/** Repeats the call while it loses to concurrent transactions, for up to a minute. */
export function retryConflicts<T>(call: () => PromiseLike<T>): Promise<T> {
  return retry(call, isConflict, [2, 100]);
}

/** Repeats the call while the database is away, for up to a minute or until `signal` aborts. */
export function retryOutages<T>(
  call: () => PromiseLike<T>,
  signal?: AbortSignal,
): Promise<T> {
  return retry(call, isTransient, [50, SECOND], signal);
}
