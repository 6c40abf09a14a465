// A thread's event loop for one schedule, with timers on the explorer's clock.

import { NOW } from "./board.ts";
import {
  ASKED,
  type Host,
  IN_EVENT_LOOP,
  RUN,
  type Scheduler,
  UNASKED,
} from "./scheduler.ts";

// No public API runs the microtasks without going back to the real event loop, which is far slower.
// deno-lint-ignore no-explicit-any
const { runMicrotasks } = (Deno as any)[(Deno as any).internal].core;

/** The event that stands for `postMessage`. The other bits are for `waitAsync`. */
export const MESSAGE = 1;

export interface Timer {
  readonly kind: number;
  readonly deadline: number;
  readonly callback: () => void;
  ref(): void;
  unref(): void;
}

function nothing() {}

export class EventLoop {
  readonly #scheduler: Scheduler;
  readonly #host: Host;
  readonly #timers: Timer[] = [];
  readonly #waits: { event: number; resolve(outcome: string): void }[] = [];
  readonly ticks: (() => void)[] = [];
  readonly immediates: (() => void)[] = [];
  onMessage: () => void = nothing;

  constructor(scheduler: Scheduler, host: Host) {
    this.#scheduler = scheduler;
    this.#host = host;
  }

  setTimer(kind: number, callback: () => void, ms = 0): Timer {
    const deadline = this.#scheduler.board.time[NOW] + ms;
    const timer = { kind, deadline, callback, ref: nothing, unref: nothing };
    this.#timers.push(timer);
    return timer;
  }

  clearTimer(timer: Timer) {
    const at = this.#timers.indexOf(timer);
    if (at >= 0) this.#timers.splice(at, 1);
  }

  waitAsync(address: number) {
    const event = (this.#waits.at(-1)?.event ?? MESSAGE) << 1;
    if (event < 0) this.#host.fail("Too many waitAsync calls are pending");
    this.#scheduler.enqueue(address, event);
    return new Promise((resolve) => this.#waits.push({ event, resolve }));
  }

  /** What a finished thread should not have left behind. */
  get leftover() {
    if (this.#timers.length > 0) return "a timer";
    return this.#waits.length > 0 ? "a pending waitAsync" : undefined;
  }

  get hasEvents() {
    const { board, me } = this.#scheduler;
    return board.inboxes[me] !== 0 || this.immediates.length > 0;
  }

  drainMicrotasks() {
    runMicrotasks();
    while (this.ticks.length > 0) {
      this.ticks.shift()!();
      runMicrotasks();
    }
  }

  /** Waits for one event or timer, and runs it. */
  turn() {
    const asked = this.#earliest(ASKED);
    const unasked = this.#earliest(UNASKED);
    if (this.hasEvents) {
      const timers = [asked, unasked].filter((timer) => timer !== undefined);
      const chosen = this.#scheduler.decide(1, 1 + timers.length);
      if (chosen === 0) return this.#deliver();
      const timer = timers[chosen - 1];
      this.#scheduler.moveClock(timer.deadline, timer === asked);
      return this.#fire(timer);
    }
    this.#host.trace?.("goes idle");
    const cause = this.#scheduler
      .sleep(IN_EVENT_LOOP, asked?.deadline, unasked?.deadline);
    if (cause !== RUN) this.#fire(cause === ASKED ? asked! : unasked!);
  }

  #earliest(kind: number) {
    let earliest: Timer | undefined;
    for (const timer of this.#timers) {
      if (timer.kind !== kind) continue;
      if (!earliest || timer.deadline < earliest.deadline) earliest = timer;
    }
    return earliest;
  }

  #fire(timer: Timer) {
    this.#host.trace?.(
      timer.kind === ASKED ? "runs a timer" : "runs a safety-net timer",
    );
    this.clearTimer(timer);
    timer.callback();
  }

  #deliver() {
    const { board: { inboxes }, me } = this.#scheduler;
    if (inboxes[me] === 0) return this.immediates.shift()!();
    const event = inboxes[me] & -inboxes[me];
    inboxes[me] &= ~event;
    this.#host.trace?.(event === MESSAGE ? "gets a message" : "hears a notify");
    if (event === MESSAGE) return this.onMessage();
    const at = this.#waits.findIndex((wait) => wait.event === event);
    this.#waits.splice(at, 1)[0].resolve("ok");
  }
}
