// Wakes a local wait queue whose waiters are served by time, and never unparked.

import { type Clock, currentClock, type Timer } from "../event_loop/timer.ts";

export interface Served {
  readonly slot: number;
  unpark(): void;
  serve(limit: number, present: undefined): void;
}

interface Waiter {
  readonly request: { dueIn?(slot: number): number };
}

export class DueTimer {
  readonly #queue: { exclusive<T>(fn: () => T): T };
  readonly #local: Served;
  #due: { waiter: Waiter; clock: Clock; timer: Timer } | undefined;

  constructor(queue: { exclusive<T>(fn: () => T): T }, local: Served) {
    this.#queue = queue;
    this.#local = local;
  }

  get isSet(): boolean {
    return this.#due !== undefined;
  }

  setFor(waiter: Waiter): void {
    const clock = currentClock();
    if (this.#due?.waiter === waiter && this.#due.clock === clock) return;
    this.cancel();
    const ms = this.#queue.exclusive(() =>
      waiter.request.dueIn!(this.#local.slot)
    );
    if (ms === 0) this.#local.unpark();
    // All at once, since a fake clock runs no microtasks between its timers.
    const timer = clock.startAt(clock.now() + Math.max(ms, 1), () => {
      this.#due = undefined;
      this.#local.serve(Infinity, undefined);
    }, true);
    this.#due = { waiter, clock, timer };
  }

  cancel(): void {
    this.#due?.timer.cancel();
    this.#due = undefined;
  }
}
