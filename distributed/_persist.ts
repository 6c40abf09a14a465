// Riding out a database that is away.

import { currentClock } from "../_internal/event_loop/timer.ts";
import { pause, SECOND } from "./_wait.ts";

const OUTAGE_LIMIT_MS = 60 * SECOND;

/** False for what a repeat cannot cure: pg-boss's own refusals, and bad data, rights or names. */
export function isTransient(error: unknown): boolean {
  if (error instanceof RangeError) return false;
  const code = String((error as { code?: unknown } | undefined)?.code);
  return !/^(ERR_ASSERTION|(0A|22|23|28|3D|3F|42|54)\w{3})$/.test(code);
}

/** Repeats a call that is safe to repeat, for up to a minute or until `signal` aborts. */
export async function persist<T>(
  call: () => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const clock = currentClock();
  const end = clock.now() + OUTAGE_LIMIT_MS;
  for (let wait = 50;; wait = Math.min(wait * 2, SECOND)) {
    try {
      return await call();
    } catch (error) {
      if (!isTransient(error) || clock.now() > end) throw error;
      await pause(wait, signal);
      if (signal?.aborted) throw error;
    }
  }
}
