// The writers' locks of a SharedMap, and what makes it safe to take one from its holder.
//
// Nothing tells a killed thread from a suspended one. So a holder that shows no progress loses its
// lock, and is fenced off in case it wakes. Every word that shapes the map has an epoch in its top
// 7 bits, and changes only by a compare-and-swap that expects the epoch of the writer's own lock.
// A takeover seizes every lock and moves every such word to the next epoch. A write by an earlier
// holder thus either came in time for the takeover to see it, or fails.
//
// | Lock word                        | Meaning                                               |
// | epoch, turn                      | free; each acquire raises the turn                    |
// | epoch, turn and HELD             | held                                                  |
// | epoch, turn, HELD and CONTENDED  | held, and someone may sleep on it                     |
//
// Whoever seizes the first stripe leads the takeover, and may lose it in the same way. No `finally`
// unlocks: a stack overflow under a lock is one more kind of death.

import { pause } from "../../_internal/parking/futex.ts";
import { canBlock } from "../../_internal/runtime/platform.ts";
import * as Layout from "./layout.ts";

const LINE_WORDS = Layout.LINE_WORDS;
const VALUE = Layout.VALUE;
const ENTRIES = Layout.ENTRIES;
const CELLS = Layout.CELLS;

const EPOCH_SHIFT = 25;
/** Then comes 1. Only a map that has had no takeover is at 0, the epoch of untouched memory. */
const LAST_EPOCH = 127;

// A stripe's words, beside ENTRIES and CELLS.
const LOCK = 0;
/** Raised during long work, to show that the holder is alive. */
const HEARTBEAT = 1;
/** f64: a time before which no entry expires, times 128, plus the epoch of its writer. */
const FIRST_EXPIRY = 4;
/** The latest such time that leaves the epoch's bits exact. */
const LATEST_EXPIRY = 0x3fff_ffff_ffff;

const HELD = 1;
const CONTENDED = 2;
const TURN = 4;

const SPINS = 100;
/** How long a holder may show no progress. Taking a live one's lock costs only time. */
const PATIENCE_MS = 100;
const STEPS_PER_HEARTBEAT = 1024;

function lineOf(stripe: number): number {
  return LINE_WORDS * (stripe + 1);
}

/** One thread's use of the locks. It holds one at a time, or all of them in a takeover. */
export class Stripes {
  declare readonly count: number;
  /** Until it is, a lock that is found held was left by this very thread. */
  isShared = false;
  /** Of the lock that is held, in place in the top bits. */
  epoch = 0;
  declare private readonly words: Int32Array;
  declare private readonly doubles: Float64Array;
  #line = 0;
  #held = 0;
  #isTakingOver = false;
  #steps = 0;

  constructor(words: Int32Array, doubles: Float64Array, count: number) {
    this.words = words;
    this.doubles = doubles;
    this.count = count;
  }

  /** False if it has begun a takeover instead, which the caller must carry out. */
  lock(stripe: number): boolean {
    const line = lineOf(stripe);
    return this.#tryLock(line, this.words[line + LOCK]!) ||
      this.#lockContended(line);
  }

  #tryLock(line: number, seen: number): boolean {
    const held = seen & ~VALUE | seen + TURN & VALUE | HELD;
    if (
      seen & HELD ||
      Atomics.compareExchange(this.words, line + LOCK, seen, held) !== seen
    ) return false;
    this.#own(line, held, false);
    return true;
  }

  #own(line: number, held: number, isTakingOver: boolean): void {
    this.#line = line;
    this.#held = held;
    this.#isTakingOver = isTakingOver;
    this.epoch = held & ~VALUE;
  }

  #lockContended(line: number): boolean {
    const words = this.words;
    for (let spins = 0;; spins++) {
      const seen = Atomics.load(words, line + LOCK);
      if (this.#tryLock(line, seen)) return true;
      if (spins < SPINS) pause();
      else if (seen & HELD) {
        const epoch = Atomics.load(words, lineOf(0) + LOCK) & ~VALUE;
        if (this.#staysStuck(line, seen) && this.#seizeAll(epoch)) return false;
        spins = 0;
      }
    }
  }

  /** Sleeps until the lock is released, or patience runs out. */
  #staysStuck(line: number, seen: number): boolean {
    if (!this.isShared) return true;
    const words = this.words;
    const at = line + LOCK;
    const marked = seen | CONTENDED;
    if (Atomics.compareExchange(words, at, seen, marked) !== seen) return false;
    const heartbeat = words[line + HEARTBEAT];
    if (canBlock()) {
      if (Atomics.wait(words, at, marked, PATIENCE_MS) !== "timed-out") {
        return false;
      }
    } else {
      const end = performance.now() + PATIENCE_MS;
      while (Atomics.load(words, at) === marked && performance.now() < end) {
        pause();
      }
    }
    return Atomics.load(words, at) === marked &&
      words[line + HEARTBEAT] === heartbeat;
  }

  /** False if another takeover has ended `epoch` first. */
  #seizeAll(epoch: number): boolean {
    const words = this.words;
    const at = lineOf(0) + LOCK;
    const held = (epoch >>> EPOCH_SHIFT) % LAST_EPOCH + 1 << EPOCH_SHIFT | HELD;
    for (;;) {
      const seen = Atomics.load(words, at);
      if ((seen & ~VALUE) !== epoch) return false;
      if (Atomics.compareExchange(words, at, seen, held | CONTENDED) === seen) {
        break;
      }
    }
    this.#own(lineOf(0), held, true);
    for (let stripe = 1; stripe < this.count; stripe++) {
      this.fence(lineOf(stripe) + LOCK, HELD | CONTENDED);
    }
    return true;
  }

  /** False once the lock has been taken away. */
  get isHeld(): boolean {
    const seen = Atomics.load(this.words, this.#line + LOCK);
    return (seen & ~CONTENDED) === this.#held;
  }

  /** As `isHeld`, but cheaper, for use straight after a compare-and-swap. */
  get wasHeld(): boolean {
    return (this.words[this.#line + LOCK]! & ~CONTENDED) === this.#held;
  }

  isLocked(stripe: number): boolean {
    return (Atomics.load(this.words, lineOf(stripe) + LOCK) & HELD) !== 0;
  }

  unlock(): void {
    this.#release(this.#line);
  }

  endTakeover(): void {
    // One that was lost has skipped work, so its epoch must not come into use.
    if (!this.isHeld) return;
    for (let stripe = this.count - 1; stripe >= 0; stripe--) {
      this.#release(lineOf(stripe));
    }
  }

  #release(line: number): void {
    const words = this.words;
    const at = line + LOCK;
    const held = this.#held;
    const seen = Atomics.compareExchange(words, at, held, held & ~HELD);
    if (
      seen === (held | CONTENDED) &&
      Atomics.compareExchange(words, at, seen, held & ~HELD) === seen
    ) Atomics.notify(words, at);
  }

  /** To be called at each step of work that may be long. */
  beat(): void {
    if (++this.#steps < STEPS_PER_HEARTBEAT) return;
    this.#steps = 0;
    const end = this.#isTakingOver ? lineOf(this.count) : this.#line + 1;
    for (let line = this.#line; line < end; line += LINE_WORDS) {
      this.words[line + HEARTBEAT]++;
    }
  }

  /** Changes a fenced word. False if it was not `from`, or the lock has been taken away. */
  swap(at: number, from: number, to: number): boolean {
    const { epoch } = this;
    return Atomics.compareExchange(
      this.words,
      at,
      epoch | from,
      epoch | to,
    ) ===
      (epoch | from);
  }

  /** In a takeover: moves a word to the new epoch, and gives its value, or 0 if the takeover is lost. */
  fence(at: number, newValue?: number): number {
    const words = this.words;
    this.beat();
    for (;;) {
      const seen = Atomics.load(words, at);
      if (!this.isHeld) return 0;
      const fenced = this.epoch | (newValue ?? seen & VALUE);
      if (Atomics.compareExchange(words, at, seen, fenced) === seen) {
        return fenced & VALUE;
      }
    }
  }

  /** How many takeovers ago a fenced word was written. */
  ageOf(word: number): number {
    const age = (this.epoch >>> EPOCH_SHIFT) - (word >>> EPOCH_SHIFT);
    return age < 0 ? age + LAST_EPOCH : age;
  }

  /** Adds to a count of the stripe that is held. */
  add(count: number, delta: number): void {
    if (delta === 0) return;
    const at = this.#line + count;
    const before = this.words[at]! & VALUE;
    this.swap(at, before, before + delta);
  }

  /** In a takeover. */
  recount(stripe: number, entries: number, cells: number): void {
    this.fence(lineOf(stripe) + ENTRIES, entries);
    this.fence(lineOf(stripe) + CELLS, cells);
  }

  countOf(stripe: number, count: number): number {
    return this.words[lineOf(stripe) + count]! & VALUE;
  }

  total(count: number): number {
    let sum = 0;
    for (let i = 0; i < this.count; i++) sum += this.countOf(i, count);
    return sum;
  }

  /** A holder that has lost its lock can still store one, so that of an earlier epoch says nothing. */
  firstExpiry(stripe: number): number {
    const line = lineOf(stripe);
    const stored = this.doubles[(line + FIRST_EXPIRY) / 2]!;
    const epoch = this.words[line + LOCK]! >>> EPOCH_SHIFT;
    return (stored & LAST_EPOCH) === epoch
      ? (stored - epoch) / (LAST_EPOCH + 1)
      : -Infinity;
  }

  setFirstExpiry(stripe: number, time: number): void {
    this.doubles[(lineOf(stripe) + FIRST_EXPIRY) / 2] =
      Math.floor(Math.min(time, LATEST_EXPIRY)) * (LAST_EPOCH + 1) +
      (this.epoch >>> EPOCH_SHIFT);
  }
}
