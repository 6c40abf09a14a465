// How each side of a pool watches its rings: it spins while that pays, and otherwise sleeps.

import { pause } from "./futex.ts";
import { SpinRecord } from "./spin.ts";
import { Turns } from "./worker_platform.ts";

/** The longest spin. It is a little more than waking a thread takes. */
const SPIN_MS = 0.06;
/** A spin after a rest is longer, as the other side is then asleep and has to wake first. */
const PROBE_MS = 0.15;

/** Reading the clock costs as much as several looks. */
const LOOKS_PER_CLOCK = 8;
/** The longest time between turns of the event loop, apart from the work's own. */
const SLICE_MS = 2;

const RESOLVED = Promise.resolve();

/**
 * A word that says its thread is asleep. The sleeper arms it and then looks for work once more;
 * the other side publishes work and then rings. So one of the two always sees the other.
 */
export class Bell {
  readonly #words: Int32Array;
  readonly #index: number;

  constructor(words: Int32Array, index: number) {
    this.#words = words;
    this.#index = index;
  }

  get isArmed(): boolean {
    return Atomics.load(this.#words, this.#index) === 1;
  }

  arm(): void {
    Atomics.store(this.#words, this.#index, 1);
  }

  disarm(): void {
    Atomics.store(this.#words, this.#index, 0);
  }

  /** True for the one caller that must now send the sleeper a message. */
  ring(): boolean {
    return this.isArmed && Atomics.exchange(this.#words, this.#index, 0) === 1;
  }
}

/** What a `Poller` looks after. */
export interface Source {
  /** Does some work if there is any, and says whether there was. */
  poll(): boolean;
  /** Whether another thread may still have something to say. */
  readonly isListening: boolean;
  /** Whether that may be soon, and a core is free to wait on. */
  readonly maySpin: boolean;
  /** The bell is armed, and there was nothing to do. */
  onSleep?(): void;
}

/** Each look is a microtask of its own, so that the thread's other microtasks go on meanwhile. */
export class Poller {
  readonly #source: Source;
  readonly #bell: Bell;
  readonly #turns = new Turns(() => this.#resume());
  #isActive = false;
  #isArmed = false;
  #turnEnd = 0;
  #owesTurn = false;
  /** Looks in the present spin. */
  #looks = 0;
  #spinEnd = 0;
  readonly #record = new SpinRecord();

  constructor(source: Source, bell: Bell) {
    this.#source = source;
    this.#bell = bell;
  }

  /** Something has changed on this thread. */
  start(): void {
    if (this.#activate()) this.#continue();
  }

  /** A message has arrived from the other side, so the event loop has just had a turn. */
  wake(): void {
    if (!this.#activate()) return;
    this.#beginSlice();
    RESOLVED.then(this.#step);
  }

  /** Lets go of what keeps the process alive, if it is at rest or is `done` for now. */
  release(done: boolean): void {
    if ((done || !this.#isActive) && this.#turns.cancel()) {
      this.#isActive = false;
    }
  }

  #activate(): boolean {
    if (this.#isActive) return false;
    this.#disarm();
    return this.#isActive = true;
  }

  #disarm(): void {
    if (this.#isArmed) this.#bell.disarm();
    this.#isArmed = false;
  }

  #continue(): void {
    if (this.#owesTurn) this.#turns.request();
    else RESOLVED.then(this.#step);
  }

  #beginSlice(): void {
    this.#owesTurn = false;
    this.#turnEnd = performance.now() + SLICE_MS;
  }

  #resume(): void {
    this.#beginSlice();
    this.#step();
  }

  readonly #step = (): void => {
    const source = this.#source;
    if (source.poll()) return this.#afterWork();
    if (source.isListening) {
      if (this.#spins()) return void RESOLVED.then(this.#step);
      this.#isArmed = true;
      this.#bell.arm();
      if (source.poll()) {
        this.#disarm();
        return this.#afterWork();
      }
      source.onSleep?.();
    }
    this.#looks = 0;
    this.#isActive = false;
  };

  #afterWork(): void {
    const now = performance.now();
    // A spin that was descheduled may find work long after its end, which is no success.
    if (this.#looks > 0) this.#endSpin(now <= this.#spinEnd);
    this.#owesTurn = now > this.#turnEnd;
    if (this.#source.isListening) this.#continue();
    else this.#isActive = false;
  }

  #spins(): boolean {
    if (this.#looks === 0) {
      if (!this.#source.maySpin || !this.#record.takeTurn()) return false;
      this.#spinEnd = performance.now() +
        (this.#record.hasFailedLately ? PROBE_MS : SPIN_MS);
    }
    const readsClock = ++this.#looks % LOOKS_PER_CLOCK === 0;
    if (readsClock && performance.now() > this.#spinEnd) {
      this.#endSpin(false);
      return false;
    }
    pause();
    return true;
  }

  #endSpin(succeeded: boolean): void {
    this.#looks = 0;
    this.#record.note(succeeded);
  }
}
