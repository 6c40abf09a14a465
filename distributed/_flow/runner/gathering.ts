import { startTimer, type Timer } from "../../../_internal/event_loop/timer.ts";

const LONGEST_WAIT_MS = 1;
/** Long enough to read a short task's inputs and run it. */
const SHORT_TASK_MS = 5;

/**
 * Holds tasks that have ended for a moment, while others still run. Those that end together then
 * share one write and one fetch, which cost far more than the wait.
 */
export class Gathering {
  readonly #waiters: (() => void)[] = [];
  #timer: Timer | undefined;
  #onRelease: (() => void) | undefined;

  get size(): number {
    return this.#waiters.length;
  }

  /** Calls `onRelease`, and resolves, when the last running task has joined or the wait is over. */
  join(isLast: boolean, onRelease: () => void): Promise<void> {
    return new Promise((resolve) => {
      this.#waiters.push(() => resolve(onRelease()));
      if (isLast) this.#release();
      else this.#timer ??= startTimer(LONGEST_WAIT_MS, () => this.#release());
    });
  }

  /**
   * Gives tasks that were just claimed the time to end, if they are short. A fetch made sooner
   * would have little capacity to fill, and so would each one after it.
   */
  next(): Promise<void> {
    return new Promise((resolve) => {
      const timer = startTimer(SHORT_TASK_MS, resolve);
      this.#onRelease = () => {
        timer.cancel();
        resolve();
      };
    });
  }

  #release(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    for (const waiter of this.#waiters.splice(0)) waiter();
    this.#onRelease?.();
  }
}
