// The two ways in which an async wait is given up: its timeout and its signal.

import { type Link, LinkedList } from "../util/linked_list.ts";
import { startTimer } from "./timer.ts";
import type { WaitOptions } from "../types.ts";

interface Subscriber extends Link<Subscriber> {
  readonly callback: (reason: unknown) => void;
}

/** The one listener on a signal. `addEventListener` scans its list, so one each would be quadratic. */
class Subscribers extends LinkedList<Subscriber> {
  readonly #signal: AbortSignal;
  readonly #onAbort = (): void => {
    if (!this.#signal.aborted) return;
    for (let next; (next = this.first) !== undefined;) {
      this.leave(next);
      next.callback(this.#signal.reason);
    }
  };

  constructor(signal: AbortSignal) {
    super();
    this.#signal = signal;
  }

  join(subscriber: Subscriber): void {
    if (this.size === 0) this.#signal.addEventListener("abort", this.#onAbort);
    this.push(subscriber);
  }

  leave(subscriber: Subscriber): void {
    if (this.remove(subscriber) && this.size === 0) {
      this.#signal.removeEventListener("abort", this.#onAbort);
    }
  }
}

const subscribersOf = new WeakMap<AbortSignal, Subscribers>();

/** Calls back, which must not throw, when `signal` aborts. Gives the function that unsubscribes. */
export function onAbort(
  signal: AbortSignal,
  callback: (reason: unknown) => void,
): () => void {
  let subscribers = subscribersOf.get(signal);
  if (subscribers === undefined) {
    subscribersOf.set(signal, subscribers = new Subscribers(signal));
  }
  const subscriber = { previous: undefined, next: undefined, callback };
  subscribers.join(subscriber);
  return () => subscribers.leave(subscriber);
}

/**
 * Calls `onGiveUp` at most once, at the timeout or the abort, with both already disarmed. Gives
 * the function that disarms them sooner, or `undefined` if there is nothing to arm. The caller
 * deals with a signal that has already aborted, and with a timeout of 0.
 */
export function armGiveUp(
  options: WaitOptions | undefined,
  onGiveUp: (reason: unknown) => void,
  timeoutError: () => Error,
): (() => void) | undefined {
  if (options === undefined) return undefined;
  const { timeout = Infinity, signal } = options;
  if (timeout === Infinity) return signal && onAbort(signal, onGiveUp);
  const timer = startTimer(timeout, () => {
    unsubscribe?.();
    onGiveUp(timeoutError());
  });
  const unsubscribe = signal && onAbort(signal, (reason) => {
    timer.cancel();
    onGiveUp(reason);
  });
  return () => {
    timer.cancel();
    unsubscribe?.();
  };
}
