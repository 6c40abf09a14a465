// Spinning before a park, for as long as that pays.

import { pause } from "./futex.ts";

/** The most waits that go straight to park after spins have failed. */
const LONGEST_REST = 256;
/** A pause takes some 25 ns, so this is a look every 4 µs, for about as long as a wake-up takes. */
const PAUSES_PER_LOOK = 160;
const LOOKS = 8;

/**
 * Spinning is wasted when the other thread is slow or has no core. Failures lengthen the rest from
 * it quickly and successes shorten it, so a rare one changes little.
 */
export class SpinRecord {
  #rest = 0;
  #restLeft = 0;

  get hasFailedLately(): boolean {
    return this.#rest > 0;
  }

  /** Whether the wait that starts now should spin. */
  takeTurn(): boolean {
    if (this.#restLeft === 0) return true;
    this.#restLeft--;
    return false;
  }

  note(succeeded: boolean): void {
    if (succeeded) {
      this.#rest >>= 1;
    } else {
      this.#restLeft = this.#rest;
      this.#rest = Math.min(4 * this.#rest + 1, LONGEST_REST);
    }
  }
}

/** Whether `isReady` came true during a short spin. Looks are far apart, as each slows the other thread. */
export function spinUntil(record: SpinRecord, isReady: () => boolean): boolean {
  if (!record.takeTurn()) return false;
  let succeeded = false;
  for (let looks = 0; looks < LOOKS && !succeeded; looks++) {
    for (let i = 0; i < PAUSES_PER_LOOK; i++) pause();
    succeeded = isReady();
  }
  record.note(succeeded);
  return succeeded;
}
