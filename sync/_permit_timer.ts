// Wakes a thread's async waiters on a rate limiter, which nothing unparks.

import {
  type Clock,
  currentClock,
  type Timer,
} from "../_internal/event_loop/timer.ts";
import type { WaitQueue } from "../_internal/parking/wait_queue.ts";
import type {
  DueTimer,
  Request,
  Served,
} from "../_internal/parking/wait_request.ts";

export class PermitTimer implements DueTimer {
  readonly #queue: WaitQueue;
  readonly #local: Served;
  #due: { oldest: object; clock: Clock; timer: Timer } | undefined;

  constructor(queue: WaitQueue, local: Served) {
    this.#queue = queue;
    this.#local = local;
  }

  get isSet(): boolean {
    return this.#due !== undefined;
  }

  setFor(oldest: { readonly request: Request<unknown> }): void {
    const local = this.#local;
    const clock = currentClock();
    if (this.#due?.oldest === oldest && this.#due.clock === clock) return;
    this.cancel();
    const ms = this.#queue.exclusive(() => oldest.request.dueIn!(local.slot));
    if (ms === 0) local.unpark();
    // All at once, since a fake clock runs no microtasks between its timers.
    const timer = clock.startAt(clock.now() + Math.max(ms, 1), () => {
      this.#due = undefined;
      local.serve(Infinity, undefined);
    }, true);
    this.#due = { oldest, clock, timer };
  }

  cancel(): void {
    this.#due?.timer.cancel();
    this.#due = undefined;
  }
}
