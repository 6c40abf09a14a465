// A word that says whether its thread is parked, and how to unpark it.
//
// | Word       | The thread                                       |
// | AWAKE      | will look for work again before it parks         |
// | BLOCKED    | blocks on this word, or is about to              |
// | BY_NOTIFY  | has a `waitAsync` on this word, or is about to   |
// | BY_MESSAGE | needs a message                                  |
//
// The owner sets the word and then looks for work once more. The other side publishes work and
// then unparks. So one of the two always sees the other.

import { canHearNotify, Listener } from "../../../_internal/parking/futex.ts";
import { coreCount } from "../../../_internal/runtime/workers.ts";

const AWAKE = 0;
const BLOCKED = 1;
const BY_NOTIFY = 2;
const BY_MESSAGE = 3;

/**
 * A notify takes about two thirds of a message's time. But V8 wakes the event loop under a mutex
 * that the woken thread needs, so on one core it costs two more switches between threads.
 */
export function prefersNotify(): boolean {
  return canHearNotify() && coreCount() > 1;
}

export class Parker {
  readonly #words: Int32Array;
  readonly #index: number;

  constructor(words: Int32Array, index: number) {
    this.#words = words;
    this.#index = index;
  }

  get isParked(): boolean {
    return Atomics.load(this.#words, this.#index) !== AWAKE;
  }

  /** Wakes the owner, if it is parked. True for the one caller that must send a message to do so. */
  unpark(): boolean {
    if (!this.isParked) return false;
    const how = Atomics.exchange(this.#words, this.#index, AWAKE);
    if (how === AWAKE) return false;
    if (how !== BY_MESSAGE) Atomics.notify(this.#words, this.#index);
    return how === BY_MESSAGE;
  }

  /** After a message was sent: makes sure that no blocking park keeps it waiting. */
  unparkIfBlocked(): void {
    const was = Atomics.compareExchange(
      this.#words,
      this.#index,
      BLOCKED,
      AWAKE,
    );
    if (was === BLOCKED) Atomics.notify(this.#words, this.#index);
  }

  /** For the one thread that parks on it. `onUnpark` may also be called for no reason. */
  owner(byNotify: boolean, onUnpark: () => void): ParkerOwner {
    const listener = byNotify
      ? new Listener(this.#words, this.#index, onUnpark)
      : undefined;
    return new ParkerOwner(this.#words, this.#index, listener);
  }
}

export class ParkerOwner {
  readonly #words: Int32Array;
  readonly #index: number;
  readonly #listener: Listener | undefined;
  #isParked = false;

  constructor(
    words: Int32Array,
    index: number,
    listener: Listener | undefined,
  ) {
    this.#words = words;
    this.#index = index;
    this.#listener = listener;
  }

  prepareToBlock(): void {
    this.#arm(BLOCKED);
  }

  /** After `prepareToBlock` and a last look: blocks until it is unparked, or for `ms`. False if it was not. */
  block(ms: number): boolean {
    return Atomics.wait(this.#words, this.#index, BLOCKED, ms) !== "timed-out";
  }

  prepareToParkAsync(): void {
    this.#arm(this.#listener === undefined ? BY_MESSAGE : BY_NOTIFY);
  }

  /** After `prepareToParkAsync` and a last look. False if it was unparked meanwhile, and no call will follow. */
  parkAsync(): boolean {
    return this.#listener?.listen(BY_NOTIFY) ?? true;
  }

  #arm(how: number): void {
    this.#isParked = true;
    Atomics.store(this.#words, this.#index, how);
  }

  disarm(): void {
    if (this.#isParked) Atomics.store(this.#words, this.#index, AWAKE);
    this.#isParked = false;
  }

  /** Leaves no wait behind, which would keep `onUnpark` from being collected. */
  release(): void {
    this.#listener?.flush();
  }
}
