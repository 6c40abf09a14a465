// What every clock offers: the real one, a fake one, and that of a simulation.

export interface Timer {
  /** The callback will not run after this. Harmless once it has. */
  cancel(): void;
}

/** An object serves in place of a function, to save a closure for each timer. */
export type TimerCallback = (() => void) | { onTimer(): void };

export function fire(callback: TimerCallback | undefined): void {
  if (typeof callback === "function") callback();
  else callback?.onTimer();
}

export interface Clock {
  /** Milliseconds since some fixed moment. */
  now(): number;
  /**
   * Calls back once `now()` has reached `deadline`: never synchronously, and in the caller's async
   * context. Until then a `persistent` timer with a finite deadline keeps the process alive.
   */
  startAt(
    deadline: number,
    callback: TimerCallback,
    persistent: boolean,
  ): Timer;
}
