// Turns of the event loop for a thread that would otherwise never leave its microtasks.

import {
  clearRealTimeout,
  notifyWakesEventLoop,
  setRealTimeout,
  type TimeoutId,
} from "./platform.ts";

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
const { setImmediate, clearImmediate } = globals;

/** Calls back after timers and I/O have had a turn, in microseconds where `setTimeout` takes a millisecond. */
export class Turns {
  readonly #callback: () => void;
  #isPending = false;
  #immediate: unknown;
  #channel: Channel | undefined;
  #timer: TimeoutId | undefined;
  /**
   * The Deno versions that miss a notify may make `setImmediate` out of a timer, and let dozens of
   * messages pass before a timer that is due. So there each turn sets a timer for the next. If
   * that has not fired when the next is wanted, it is due by then, and costs no wait.
   */
  readonly #isOldDeno = !notifyWakesEventLoop();

  constructor(callback: () => void) {
    this.#callback = () => {
      this.#isPending = false;
      this.#immediate = undefined;
      if (this.#isOldDeno) this.#timer ??= setRealTimeout(this.#onTimer, 0);
      callback();
    };
  }

  /** One request at a time. */
  request(): void {
    this.#isPending = true;
    if (setImmediate !== undefined && !this.#isOldDeno) {
      this.#immediate = setImmediate(this.#callback);
    } else if (this.#timer === undefined) {
      if (this.#channel === undefined) {
        this.#channel = new globals.MessageChannel();
        this.#channel.port1.onmessage = this.#callback;
      }
      this.#channel.port2.postMessage(0);
    }
  }

  readonly #onTimer = (): void => {
    this.#timer = undefined;
    if (this.#isPending) this.#callback();
  };

  /** Frees what it holds, and gives whether a request was dropped. */
  cancel(): boolean {
    const wasPending = this.#isPending;
    this.#isPending = false;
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
