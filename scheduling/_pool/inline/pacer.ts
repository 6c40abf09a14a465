// Starts inline tasks in order, and pauses between slices of them so that the event loop goes on.

import { bindContext, nextTurn } from "../../../_internal/event_loop/later.ts";
import { workEndsWithRequest } from "../../../_internal/runtime/platform.ts";
import {
  LOOP_SLICE_MS,
  pauseLoop,
} from "../../../_internal/event_loop/turns.ts";
import { simulator } from "../../../_internal/simulator.ts";

export class Pacer {
  /** Oldest first. */
  readonly #waiting = new Set<() => void>();
  #cancelPause: (() => void) | undefined = undefined;
  #pauses = 0;
  #sliceEnd = 0;

  /** Calls `start` in the present async context: now, or after a pause. */
  run(start: () => void): void {
    if (simulator()) {
      nextTurn(start);
    } else if (this.#waiting.size === 0 && performance.now() < this.#sliceEnd) {
      start();
    } else if (workEndsWithRequest()) {
      // A shared pause would be dropped with the request that asked for it.
      nextTurn(() => {
        this.#beginSlice();
        start();
      });
    } else {
      this.#waiting.add(bindContext<void, void>(() => start()));
      this.#pause();
    }
  }

  /** Forgets what is waiting. */
  cancel(): void {
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    this.#waiting.clear();
  }

  #beginSlice(): void {
    this.#sliceEnd = performance.now() + LOOP_SLICE_MS;
  }

  #pause(): void {
    this.#cancelPause ??= pauseLoop(++this.#pauses, () => this.#resume());
  }

  #resume(): void {
    this.#cancelPause = undefined;
    this.#beginSlice();
    for (const start of this.#waiting) {
      this.#waiting.delete(start);
      start();
      if (performance.now() >= this.#sliceEnd) break;
    }
    if (this.#waiting.size > 0) this.#pause();
  }
}
