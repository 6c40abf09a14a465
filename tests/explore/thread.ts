// What a scenario's thread can do, besides using the library.

import { asTaskSignal } from "../../_internal/runtime/thread.ts";
import type { TaskSignal } from "../../_internal/types.ts";
import { FLAGS, HAS_KILLED, LOG_LENGTH, MAX_THREADS } from "./board.ts";
import { MESSAGE } from "./event_loop.ts";
import type { Life } from "./intercept.ts";
import {
  ASKED,
  AWAITING_FLAG,
  AWAITING_QUIET,
  DELAYED,
  FIRST_END_FLAG,
  KILLED,
} from "./scheduler.ts";

/** Shorter than any sleep that the library chooses, which is how the two are told apart. */
const TIMEOUT_MS = 0.25;
/** A waiter with a task's signal polls it more often than this. A sleeper on a table's mutex does not. */
const LONGEST_POLL_MS = 100;
export const ABORTED = new Error("aborted");

export function workerIdOf(thread: number) {
  return 2 ** 29 + 1 + thread;
}

export class Thread {
  readonly #life: Life;
  readonly #reached: Set<string>;
  readonly index: number;
  /** Sixteen words for the scenario's bookkeeping, which start at 0. Using them is not a step. */
  readonly notes: Int32Array;

  constructor(life: Life, reached: Set<string>) {
    this.#life = life;
    this.#reached = reached;
    this.index = life.scheduler.me;
    this.notes = life.scheduler.board.notes;
  }

  /** Fails the schedule in a way that no `catch` can hide. */
  check(condition: unknown, message: string) {
    if (!condition && !this.#life.isDead) this.#life.host.fail(message);
  }

  reach(outcome: string) {
    if (!this.#life.isDead) this.#reached.add(outcome);
  }

  /** Adds to a list that all threads share. */
  log(value: number) {
    const { log, run } = this.#life.scheduler.board;
    if (!this.#life.isDead) log[run[LOG_LENGTH]++] = value;
  }

  get logged() {
    const { log, run } = this.#life.scheduler.board;
    const values = [];
    for (let at = 0; at < run[LOG_LENGTH]; at++) values.push(log[at]);
    return values;
  }

  /** Lets the scheduler in. */
  step() {
    if (this.#life.isDead) throw KILLED;
    this.#life.spin = undefined;
    this.#life.scheduler.step();
  }

  /** Lets the search pick one. */
  pick<T>(choices: readonly T[]) {
    return choices[this.#life.scheduler.decide(choices.length, choices.length)];
  }

  /** For a polling loop: blocks until another thread changes shared memory, or none can run. */
  yield() {
    this.#life.scheduler.yield();
  }

  /** Options for a wait that may time out at any step. */
  timeout() {
    this.#life.longestAskedMs = TIMEOUT_MS;
    return { timeout: TIMEOUT_MS };
  }

  /** Runs `body` with a signal that may abort at any turn of this thread's event loop. */
  async withAbort<T>(body: (signal: AbortSignal) => T) {
    const { loop } = this.#life;
    const controller = new AbortController();
    const timer = loop.setTimer(ASKED, () => controller.abort(ABORTED));
    try {
      return await body(controller.signal);
    } finally {
      loop.clearTimer(timer);
    }
  }

  /** Runs `body` with the signal of a pool task that may be cancelled in any sleep or before any look. */
  withTaskSignal<T>(body: (signal: TaskSignal) => T) {
    const life = this.#life;
    const controller = new AbortController();
    const cancel = () => {
      life.longestAskedMs = 0;
      controller.abort(ABORTED);
    };
    life.longestAskedMs = LONGEST_POLL_MS;
    life.onAskedWake = cancel;
    const signal = asTaskSignal(controller.signal, () => {
      if (life.longestAskedMs > 0 && life.scheduler.decide(1, 2)) cancel();
    });
    try {
      return body(signal);
    } finally {
      life.longestAskedMs = 0;
      life.onAskedWake = undefined;
    }
  }

  /** Blocks while the clock moves on, and the timeouts that fall in that time fire. */
  delay(ms: number) {
    this.#life.scheduler.sleep(DELAYED, Infinity, performance.now() + ms);
  }

  /** Blocks until every other thread has started, and none can run. */
  awaitQuiet() {
    this.#sleep(AWAITING_QUIET, MAX_THREADS + this.index);
  }

  /** Flags are numbered from 0 to 15. */
  raise(flag: number) {
    this.#life.scheduler.raise(flag);
  }

  awaitFlag(flag: number) {
    const { run } = this.#life.scheduler.board;
    if ((run[FLAGS] & 1 << flag) === 0) this.#sleep(AWAITING_FLAG, flag);
  }

  /** Blocks until that thread has finished or died. */
  join(thread: number) {
    this.awaitFlag(FIRST_END_FLAG + thread);
  }

  get hasVictimDied() {
    return this.#life.scheduler.board.run[HAS_KILLED] !== 0;
  }

  /** Stands for a `postMessage` that only wakes. */
  post(thread: number) {
    this.step();
    this.#life.scheduler.send(thread, MESSAGE);
  }

  onMessage(listener: () => void) {
    this.#life.loop.onMessage = listener;
  }

  #sleep(state: number, awaited: number) {
    const { scheduler } = this.#life;
    this.#life.spin = undefined;
    scheduler.board.awaited[this.index] = awaited;
    scheduler.sleep(state);
  }
}
