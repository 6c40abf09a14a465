// What the scenarios share.

import { type Lock, type LockGuard, TimeoutError } from "../../../sync/mod.ts";
import { ABORTED, type Thread } from "../thread.ts";

export type Mode = "blocking" | "async";
export const MODES: Mode[] = ["blocking", "async"];
export const POLICIES = [["fair", true], ["barging", false]] as const;
export const WAYS_OUT = ["timeout", "abort"] as const;
export type WayOut = typeof WAYS_OUT[number];

/** Suits both forms of a wait. */
// deno-lint-ignore no-explicit-any
export type Options = { timeout?: number; signal?: any; recover?: boolean };

export const GAVE_UP = "gave up";
export const SUCCEEDED = "succeeded";

// The notes that the helpers here use.
export const WRITERS = 15;
export const READERS = 14;

export function other(mode: Mode): Mode {
  return mode === "async" ? "blocking" : "async";
}

export function acquire(lock: Lock, mode: Mode, options?: Options) {
  return mode === "async" ? lock.lock(options) : lock.lockSync(options);
}

/** A critical section, which logs the thread. */
export function write(t: Thread, entry = t.index) {
  t.check(t.notes[WRITERS]++ === 0, "Exclusion: two writers are inside");
  t.check(t.notes[READERS] === 0, "Exclusion: a writer joined a reader");
  t.log(entry);
  t.step();
  t.notes[WRITERS]--;
}

export function read(t: Thread) {
  t.check(t.notes[WRITERS] === 0, "Exclusion: a reader joined a writer");
  if (t.notes[READERS]++ > 0) t.reach("two readers");
  t.log(t.index);
  t.step();
  t.notes[READERS]--;
}

/** Runs `section` under the lock. */
export function locked(
  lock: Lock,
  mode: Mode,
  section: (guard: LockGuard) => void,
  options?: Options,
) {
  return mode === "async"
    ? lock.withLock(section, options)
    : lock.withLockSync(section, options);
}

/** Runs a wait that may time out or be aborted at any step. False if it was. */
export async function tryWaiting(
  t: Thread,
  mode: Mode,
  wayOut: WayOut,
  wait: (options: Options) => unknown,
) {
  try {
    if (wayOut === "timeout") await wait(t.timeout());
    else if (mode === "blocking") {
      await t.withTaskSignal((signal) => wait({ signal }));
    } else await t.withAbort((signal) => wait({ signal }));
  } catch (error) {
    const isExpected = wayOut === "timeout"
      ? error instanceof TimeoutError
      : error === ABORTED;
    if (!isExpected) throw error;
    t.reach(GAVE_UP);
    return false;
  }
  t.reach(SUCCEEDED);
  return true;
}

export function checkLog(t: Thread, what: string, expected: number[]) {
  const { logged } = t;
  t.check(
    logged.join() === expected.join(),
    `${what}: expected ${expected}, but saw ${logged}`,
  );
}

export function checkDeliveredOnce(t: Thread, expected: number[]) {
  const logged = t.logged.sort((a, b) => a - b);
  t.check(
    logged.join() === expected.join(),
    `Exactly once: expected ${expected}, but saw ${logged}`,
  );
}

export function checkFree(t: Thread, lock: Lock & { queueLength?: number }) {
  t.check(!lock.queueLength, "Left behind: a place in line");
  t.check(lock.tryLock(), "Left behind: a hold");
}
