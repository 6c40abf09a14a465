// Async parking: waiting on a shared word without blocking the thread.
//
// `Atomics.waitAsync` has three traps:
// - An abandoned wait stays queued, and swallows a `notify(…, 1)`. So each watched word has one
//   waiter, `wake` notifies without a count, and `cancel` flushes the wait that it abandons.
// - A waiter on a busy thread takes a wake-up that it cannot use. So a wake-up never carries
//   ownership: the waiter checks the state again, and others may pass it (see wait_queue.ts).
// - A pending wait does not keep Deno alive. So a timer runs beside it.

import {
  clearRealTimeout,
  notifyWakesEventLoop,
  RESOLVED,
  setRealTimeout,
  type TimeoutId,
} from "../runtime/platform.ts";

interface ModernAtomics {
  waitAsync?(
    words: Int32Array,
    index: number,
    expected: number,
  ): { async: boolean; value: unknown };
  pause?(): void;
}

const atomics = Atomics as unknown as ModernAtomics;
const LONGEST_TIMER_MS = 2 ** 30;
/**
 * Where a notify cannot wake the event loop, the word is polled. The interval is a tenth of the
 * time waited so far, up to this.
 */
const LONGEST_POLL_MS = 10;

let hearsNotify: boolean | undefined;

/** Whether a notify ends a `waitAsync` of this thread at once, even if its event loop is idle. */
export function canHearNotify(): boolean {
  return hearsNotify ??= atomics.waitAsync !== undefined &&
    notifyWakesEventLoop();
}

/** Tells the processor that this is a spin loop. */
export function pause(count = 1): void {
  for (; count > 0; count--) atomics.pause?.();
}

/** Changes the word and wakes whoever parks on it, blocking or not. */
export function wake(words: Int32Array, index: number): void {
  Atomics.add(words, index, 1);
  Atomics.notify(words, index);
}

/** One thread's `waitAsync` on one word. It does not keep the process alive. */
export class Listener {
  readonly #words: Int32Array;
  readonly #index: number;
  readonly #onNotify: () => void;
  /** A `waitAsync` cannot be withdrawn, so one that is left over serves the next `listen`. */
  #isPending = false;

  constructor(words: Int32Array, index: number, callback: () => void) {
    this.#words = words;
    this.#index = index;
    this.#onNotify = () => {
      this.#isPending = false;
      callback();
    };
  }

  /** Calls back at the next notify, where the runtime can. False if the word is not `expected`. */
  listen(expected: number): boolean {
    if (this.#isPending || atomics.waitAsync === undefined) {
      return Atomics.load(this.#words, this.#index) === expected;
    }
    const result = atomics.waitAsync(this.#words, this.#index, expected);
    if (!result.async) return false;
    this.#isPending = true;
    (result.value as Promise<unknown>).then(this.#onNotify);
    return true;
  }

  /** Ends a pending `waitAsync`. Its callback still runs. */
  flush(): void {
    if (this.#isPending) Atomics.notify(this.#words, this.#index);
  }
}

/** Calls back when a shared word may have changed, and keeps the process alive until then. */
export class Watcher {
  readonly #callback: () => void;
  #watching = false;
  readonly #listener: Listener;
  #timer: TimeoutId | undefined;

  constructor(words: Int32Array, index: number, callback: () => void) {
    this.#callback = callback;
    this.#listener = new Listener(words, index, this.#fire);
  }

  /**
   * Calls back once, never synchronously: when the word is not `expected`, is notified, or `ms`
   * have passed. It may also call back early. A second watch replaces the first.
   */
  watch(expected: number, ms: number = Infinity): void {
    this.#stopTimer();
    this.#watching = true;
    if (!this.#listener.listen(expected)) {
      RESOLVED.then(this.#fire);
    } else if (!canHearNotify()) {
      this.#poll(expected, 0, ms);
    } else {
      this.#timer = setRealTimeout(this.#fire, Math.min(ms, LONGEST_TIMER_MS));
    }
  }

  /** Ends the watch, leaving no timer or wait behind. */
  cancel(): void {
    this.#watching = false;
    this.#stopTimer();
    this.#listener.flush();
  }

  #poll(expected: number, waited: number, ms: number): void {
    const step = Math.min(Math.max(waited / 10, 1), LONGEST_POLL_MS);
    const timer = this.#timer = setRealTimeout(() => {
      // Deno 2.5 still runs a timer that was cleared in the turn in which it is due.
      if (this.#timer !== timer) return;
      const changed = !this.#listener.listen(expected);
      if (changed || waited + step >= ms) this.#fire();
      else this.#poll(expected, waited + step, ms);
    }, step);
  }

  readonly #fire = (): void => {
    if (!this.#watching) return;
    this.#watching = false;
    this.#stopTimer();
    this.#callback();
  };

  #stopTimer(): void {
    clearRealTimeout(this.#timer);
    this.#timer = undefined;
  }
}
