// The earliest `hardTimeout` among a worker's tasks, where its pool can see it.
//
// | State    | Meaning                                   | Next                             |
// | NONE     | no deadline; the other words may change   | a serial (worker)                |
// | a serial | the other words describe a deadline       | NONE (worker), PASSED (either)   |
// | PASSED   | that task is overdue, and the worker ends |                                  |
//
// Threads share no clock, so the pool counts from when it first sees a serial. It is never early.

import { wallTime } from "../../../_internal/hangs/monitor.ts";

const STATE = 0;
const JOB = 1;
// In doubles, which follow those words.
const LIMIT = 0;
const LEFT = 1;
const DUE_DATE = 2;

const NONE = 0;
const PASSED = -1;
const LAST_SERIAL = 0x4000_0000;

export interface Overdue {
  readonly id: number;
  /** The task's `hardTimeout`. */
  readonly ms: number;
}

export class SharedDeadline {
  readonly #words: Int32Array;
  readonly #times: Float64Array;
  /** The last that this thread wrote, or saw. */
  #serial = NONE;
  #dueAt = Infinity;

  /** It takes eight words, from an even `index`. */
  constructor(words: Int32Array, index: number) {
    this.#words = words.subarray(index, index + 2);
    this.#times = new Float64Array(words.buffer, this.#words.byteOffset + 8, 3);
  }

  /** For the worker. False if the deadline has passed. */
  withdraw(): boolean {
    const was = Atomics.compareExchange(this.#words, STATE, this.#serial, NONE);
    return was !== PASSED;
  }

  /** For the worker, after `withdraw`. */
  publish(id: number, limit: number, left: number): void {
    const words = this.#words;
    words[JOB] = id;
    this.#times[LIMIT] = limit;
    this.#times[LEFT] = left;
    this.#times[DUE_DATE] = wallTime() + left;
    Atomics.store(words, STATE, this.#serial = this.#serial % LAST_SERIAL + 1);
  }

  /** For the worker, which has found the deadline passed by itself. */
  pass(): void {
    Atomics.store(this.#words, STATE, PASSED);
  }

  /**
   * For the pool, of a worker that died before it could `pass`. The pool's own count may have begun
   * late, so this goes by the wall clock, which can at worst pick the wrong error.
   */
  passIfDue(): boolean {
    const isDue = Atomics.load(this.#words, STATE) !== NONE &&
      wallTime() + 1 >= this.#times[DUE_DATE];
    if (isDue) this.pass();
    return isDue;
  }

  /** For the pool: the milliseconds left. Once it gives 0, the task can no longer finish. */
  check(): number {
    const words = this.#words;
    const state = Atomics.load(words, STATE);
    if (state === NONE) return Infinity;
    if (state === PASSED) return 0;
    const now = performance.now();
    if (state !== this.#serial) this.#dueAt = now + this.#times[LEFT];
    this.#serial = state;
    if (now < this.#dueAt) return this.#dueAt - now;
    const was = Atomics.compareExchange(words, STATE, state, PASSED);
    return was === state ? 0 : Infinity;
  }

  get overdue(): Overdue | undefined {
    const words = this.#words;
    if (Atomics.load(words, STATE) !== PASSED) return undefined;
    return { id: words[JOB], ms: this.#times[LIMIT] };
  }
}
