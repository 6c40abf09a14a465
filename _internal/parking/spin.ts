// Adaptive spinning: a waiter spins before it parks, as long as recent spins have succeeded.

import { pause } from "./futex.ts";

/** The most waits that skip spinning after spins have failed. */
const LONGEST_REST = 256;
/** A pause takes some 25 ns. So a spin checks every 4 µs, and lasts about as long as a wake-up. */
const PAUSES_PER_LOOK = 160;
const LOOKS = 8;

/**
 * Spinning is wasted when the other thread is slow or has no core. So after a failed spin some
 * waits skip it: four times as many after each failure, and half as many after each success.
 */
export class SpinRecord {
  #rest = 0;
  #restLeft = 0;
  readonly #longestRest: number;

  constructor(longestRest: number = LONGEST_REST) {
    this.#longestRest = longestRest;
  }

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
      this.#rest = Math.min(4 * this.#rest + 1, this.#longestRest);
    }
  }
}

/**
 * Whether `isReady` came true during a short spin. Checks are far apart, since each takes the cache
 * line from the other thread.
 */
export function spinUntil(record: SpinRecord, isReady: () => boolean): boolean {
  if (!record.takeTurn()) return false;
  let succeeded = false;
  for (let looks = 0; looks < LOOKS && !succeeded; looks++) {
    pause(PAUSES_PER_LOOK);
    succeeded = isReady();
  }
  record.note(succeeded);
  return succeeded;
}
