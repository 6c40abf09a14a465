// Timers and signals that act on a pending future, and go when it settles.

import { checkDuration } from "../_internal/check.ts";
import { createTimeoutError } from "../_internal/errors.ts";
import { onAbort } from "../_internal/event_loop/give_up.ts";
import { startTimer } from "../_internal/event_loop/timer.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { CANCELLED, type Cell, FAILED, PENDING } from "./_cell.ts";

/** Calls back if `cell` is still pending after `ms`. */
export function whilePendingAfter(
  cell: Cell,
  ms: number,
  callback: () => void,
): void {
  checkDuration("set a timer", "the time", ms);
  if (cell.state !== PENDING || ms === Infinity) return;
  const timer = startTimer(ms, callback);
  cell.attach({ release: () => timer.cancel(), isTimeout: true });
}

/** Cancels `cell` when `signal` aborts, or now if it has, with the signal's reason as the error. */
export function cancelOnAbort(
  cell: Cell,
  signal: AbortSignal | undefined,
): void {
  if (signal === undefined || cell.state !== PENDING) return;
  const cancel = (reason: unknown) => cell.settle(CANCELLED, reason);
  if (signal.aborted) cancel(signal.reason);
  else cell.attach({ release: onAbort(signal, cancel) });
}

/** Cancels `cell` at the signal, and fails it at the timeout. `action` completes "Cannot …". */
export function armCell(
  cell: Cell,
  options: WaitOptions | undefined,
  action: string,
): void {
  if (options === undefined) return;
  const { signal, timeout } = options;
  cancelOnAbort(cell, signal);
  if (timeout === undefined) return;
  whilePendingAfter(cell, timeout, () => {
    cell.settle(FAILED, createTimeoutError(action, timeout));
  });
}
