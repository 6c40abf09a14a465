// A timer for housekeeping: on real time, and cheap to ask for again and again.

import {
  clearRealTimeout,
  setPersistent,
  setRealTimeout,
  type TimeoutId,
} from "../runtime/platform.ts";

const LONGEST_TIMER_MS = 0x4000_0000;

export class Alarm {
  readonly #callback: () => void;
  #timer: TimeoutId | undefined;
  #delay = Infinity;
  #isPersistent = false;

  constructor(callback: () => void) {
    this.#callback = () => {
      this.cancel();
      callback();
    };
  }

  /** Whether it keeps the process alive. At first it does not. */
  set isPersistent(value: boolean) {
    if (value === this.#isPersistent) return;
    this.#isPersistent = value;
    if (this.#timer !== undefined) setPersistent(this.#timer, value);
  }

  /** Makes sure that it goes off at most `ms` from now. */
  within(ms: number): void {
    if (ms >= this.#delay) return;
    this.cancel();
    this.#delay = ms;
    this.#timer = setRealTimeout(
      this.#callback,
      Math.min(ms, LONGEST_TIMER_MS),
    );
    if (!this.#isPersistent) setPersistent(this.#timer, false);
  }

  cancel(): void {
    if (this.#timer !== undefined) clearRealTimeout(this.#timer);
    this.#timer = undefined;
    this.#delay = Infinity;
  }
}
