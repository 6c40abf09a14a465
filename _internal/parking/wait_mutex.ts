// The short-lived mutex that guards a wait table. No user code ever runs under it.
//
// | Word                    | Meaning                                 |
// | 0                       | free                                    |
// | thread id               | held by that thread                     |
// | thread id and CONTENDED | held, and a thread may be parked on it  |
//
// Only blocking parks use this word, so `notify(…, 1)` is safe.

import { pause } from "./futex.ts";
import { canBlock, monotonicTime } from "../runtime/platform.ts";
import { localWork, terminatedWorkers } from "../runtime/thread.ts";

const FREE = 0;
const CONTENDED = 1 << 31;
const SPINS = 40;
/** Bounds the harm if the thread that owed a wake-up is killed first. */
const LONGEST_PARK_MS = 200;
/**
 * A thread that is parked here cannot receive the event of a worker's death. The mutex is held for
 * microseconds, so a terminated worker that holds it this long was killed while it did.
 */
const KILLED_AFTER_MS = 1500;

export function lockMutex(
  words: Int32Array,
  index: number,
  threadId: number,
): void {
  if (Atomics.compareExchange(words, index, FREE, threadId) !== FREE) {
    lockContended(words, index, threadId);
  }
}

function lockContended(
  words: Int32Array,
  index: number,
  threadId: number,
): void {
  // A thread that has parked cannot know whether others are still parked, so it keeps CONTENDED
  // set.
  let claim = threadId;
  let stuckSince = Infinity;
  for (let spins = 0;; spins++) {
    const seen = Atomics.load(words, index);
    if (!terminatedWorkers.has(seen & ~CONTENDED)) stuckSince = Infinity;
    else if (stuckSince === Infinity) stuckSince = monotonicTime();
    else if (monotonicTime() - stuckSince > KILLED_AFTER_MS) {
      breakMutex(words, index, seen & ~CONTENDED);
    }
    if (seen === FREE) {
      if (Atomics.compareExchange(words, index, FREE, claim) === FREE) return;
    } else if (spins < SPINS || !canBlock()) {
      pause();
    } else if (
      Atomics.compareExchange(words, index, seen, seen | CONTENDED) === seen
    ) {
      claim = threadId | CONTENDED;
      const outcome = Atomics.wait(
        words,
        index,
        seen | CONTENDED,
        LONGEST_PARK_MS,
      );
      if (outcome !== "timed-out") stuckSince = Infinity;
      else for (const work of localWork) work.findKilled?.();
    }
  }
}

export function unlockMutex(words: Int32Array, index: number): void {
  if (Atomics.exchange(words, index, FREE) & CONTENDED) {
    Atomics.notify(words, index, 1);
  }
}

/** Frees the mutex if `dead` was killed while it held it, and says whether it was. */
export function breakMutex(
  words: Int32Array,
  index: number,
  dead: number,
): boolean {
  // In this order, since a waiter may set CONTENDED meanwhile, and none clears it.
  const frees = (held: number) =>
    Atomics.compareExchange(words, index, held, FREE) === held;
  if (!frees(dead) && !frees(dead | CONTENDED)) return false;
  Atomics.notify(words, index);
  return true;
}
