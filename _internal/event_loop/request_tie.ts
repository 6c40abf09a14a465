// Async waits on workerd, where timers and continuations belong to a request and end with it.
//
// A request that only awaits another one is killed as hung, so each waiter keeps a timer running.
// A finished request would never release what it was granted, so a waiter is only woken (`nudge`),
// and tries to acquire in its own request. The other waiters drop one that does not answer.

import { deferred } from "./later.ts";
import { setRealTimeout } from "../runtime/platform.ts";

const TICK_MS = 50;

export class RequestTie {
  readonly #onNudge: () => void;
  readonly #onTick: () => void;
  #nudge!: (argument: void) => void;
  #isEnded = false;

  /** To be called in the waiter's request. Both callbacks run there. */
  constructor(onNudge: () => void, onTick: () => void) {
    this.#onNudge = onNudge;
    this.#onTick = onTick;
    this.#listen();
    this.#tickLater();
  }

  nudge(): void {
    this.#nudge();
  }

  /** The timer is left to run out, since its id means another timer in any other request. */
  end(): void {
    this.#isEnded = true;
  }

  #listen(): void {
    this.#nudge = deferred(() => {
      if (this.#isEnded) return;
      this.#listen();
      this.#onNudge();
    });
  }

  #tickLater(): void {
    setRealTimeout(() => {
      if (this.#isEnded) return;
      this.#tickLater();
      this.#onTick();
    }, TICK_MS);
  }
}
