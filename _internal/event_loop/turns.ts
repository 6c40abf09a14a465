// Turns of the event loop for a thread that would otherwise never leave its microtasks.
//
// On Deno a turn is not enough. While immediates or messages keep its loop busy, it looks at its
// sockets only every 61 turns, and 2.5 at its timers every 32. Waiting for a timer makes it look.

import { nextTurn } from "./later.ts";
import {
  clearRealTimeout,
  immediateIsTimer,
  isDeno,
  setRealTimeout,
  type TimeoutId,
} from "../runtime/platform.ts";
import { simulator } from "../simulator.ts";

interface Channel {
  port1: { onmessage: (() => void) | null; close(): void };
  port2: { postMessage(message: unknown): void; close(): void };
}

interface Globals {
  MessageChannel: new () => Channel;
  setImmediate?(callback: () => void): unknown;
  clearImmediate?(id: unknown): void;
}

const globals = globalThis as unknown as Globals;
// Taken on import, so that a fake clock installed later cannot stall a pool.
const setImmediate = /* @__PURE__ */ Reflect.get(globals, "setImmediate");
const clearImmediate = /* @__PURE__ */ Reflect.get(globals, "clearImmediate");

/** One millisecond, and up to another of rounding. */
const SHORTEST_TIMER_MS = 2;
/** How long a loop that uses `pauseLoop` goes on between pauses. */
export const LOOP_SLICE_MS = 4;
/** A timer that is set when it is wanted takes a millisecond, so only one pause in this many is one. */
const PAUSES_PER_TIMER = 8;

/** `nextTurn` for the `count`th pause of a loop that has no end at which to cancel `Turns`. */
export function pauseLoop(count: number, callback: () => void): () => void {
  if (!isDeno() || count % PAUSES_PER_TIMER !== 0 || simulator()) {
    return nextTurn(callback);
  }
  const timer = setRealTimeout(callback, 0);
  return () => clearRealTimeout(timer);
}

/** Calls back after timers and I/O have had a turn, in microseconds where `setTimeout` takes a millisecond. */
export class Turns {
  readonly #callback: () => void;
  #isPending = false;
  #immediate: unknown;
  #channel: Channel | undefined;
  /** Set at each turn, so that it is due by the next, and waiting for it then costs no time. */
  #timer: TimeoutId | undefined;
  #timerDueAt = 0;
  #awaitsTimer = false;
  readonly #hasImmediate = setImmediate !== undefined && !immediateIsTimer();

  constructor(callback: () => void) {
    this.#callback = () => {
      this.#isPending = false;
      this.#immediate = undefined;
      if (isDeno() && this.#timer === undefined) {
        this.#timerDueAt = performance.now() + SHORTEST_TIMER_MS;
        this.#timer = setRealTimeout(this.#onTimer, 0);
      }
      callback();
    };
  }

  /** One request at a time. */
  request(): void {
    this.#isPending = true;
    this.#awaitsTimer = this.#timer !== undefined &&
      performance.now() >= this.#timerDueAt;
    if (!this.#awaitsTimer) this.#ask();
  }

  #ask(): void {
    if (this.#hasImmediate) {
      this.#immediate = setImmediate!(this.#callback);
      return;
    }
    if (this.#channel === undefined) {
      this.#channel = new globals.MessageChannel();
      this.#channel.port1.onmessage = this.#callback;
    }
    this.#channel.port2.postMessage(0);
  }

  // Work done in a timer's own callback would put the next timer off by a millisecond.
  readonly #onTimer = (): void => {
    this.#timer = undefined;
    if (this.#awaitsTimer) this.#ask();
    this.#awaitsTimer = false;
  };

  /** Frees what it holds, and gives whether a request was dropped. */
  cancel(): boolean {
    const wasPending = this.#isPending;
    this.#isPending = this.#awaitsTimer = false;
    if (this.#immediate !== undefined) clearImmediate!(this.#immediate);
    if (this.#timer !== undefined) clearRealTimeout(this.#timer);
    this.#immediate = this.#timer = undefined;
    if (this.#channel !== undefined) {
      this.#channel.port1.onmessage = null;
      this.#channel.port1.close();
      this.#channel.port2.close();
      this.#channel = undefined;
    }
    return wasPending;
  }
}
