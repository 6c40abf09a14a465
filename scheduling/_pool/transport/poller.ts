// How each side of a pool watches its rings. With nothing to do it spins, then blocks, then parks
// in its event loop. It skips the first two where they have stopped paying.
//
// | Wait          | Lasts                | Costs                                            |
// | spin          | tens of microseconds | a core                                           |
// | blocking park | mostly under 1 ms    | a futex wake; timers and I/O wait                |
// | async park    | for ever             | a wake-up of the event loop, about twice as much |

import { type Parker, type ParkerOwner, prefersNotify } from "./parker.ts";
import { pause } from "../../../_internal/parking/futex.ts";
import { SpinRecord } from "../../../_internal/parking/spin.ts";
import { RESOLVED } from "../../../_internal/runtime/platform.ts";
import { Turns } from "../../../_internal/event_loop/turns.ts";

/** The longest spin. It is a little more than waking a thread takes. */
const SPIN_MS = 0.06;
/** A spin after a rest is longer, as the other side is then parked and has to wake first. */
const PROBE_MS = 0.15;
/** The other side needs time for a large value too, so a spin grows with the last one that was sent. */
const SPIN_MS_PER_BYTE = 25e-6;
const LONGEST_SPIN_MS = 0.6;
/**
 * Spins also fail when the system has put both threads on one core. It parts them only while both
 * want to run, so spinning has to be tried again soon.
 */
const LONGEST_SPIN_REST = 16;
/** Reading the clock costs as much as several looks. */
const LOOKS_PER_CLOCK = 4;
/**
 * Looks grow further apart, up to some 3 µs. Hundreds for each of a process's first calls would
 * have V8 optimize all of a look, on the cores that those calls need.
 */
const MOST_PAUSES = 128;
/**
 * Each look takes a cache line from the writer. After this many pieces of work in a row it is
 * probably in the middle of a stream, so the next look waits some 4 µs, for several more.
 */
const STREAM = 3;
const STREAM_PAUSES = 160;
/** The longest time between turns of the event loop, apart from the work's own. */
const SLICE_MS = 1.5;
/** The same for a thread that has work and `mayDelayTurns`. A turn costs one or two percent of a slice. */
const LONG_SLICE_MS = 8;
/** The longest blocking park. One that times out has cost a wake-up for nothing. */
const BLOCK_MS = 0.5;
/**
 * A timeout before the kernel's next tick has it set a hardware timer, which is a fifth of a call on
 * one core. So after a run of parks that all ended early, a thread that `mayDelayTurns` gives a longer one.
 */
const RUN_OF_BLOCKS = 32;
const LONG_BLOCK_MS = 4.5;

/** What a `Poller` looks after. */
export interface Source {
  /** Does some work if there is any, and says whether there was. */
  poll(): boolean;
  /** Whether another thread may still have something to say. */
  readonly isListening: boolean;
  /** Whether that may be soon, and a core is free to wait on. */
  readonly maySpin: boolean;
  /** Whether the thread may block for a moment, as what it waits for comes by no message. */
  readonly mayBlock: boolean;
  /** Whether nothing that is known to matter needs the event loop. */
  readonly mayDelayTurns: boolean;
  /** The parker is armed, and there was nothing to do. */
  onAsyncPark?(): void;
}

/** Each look is a microtask of its own, so that the thread's other microtasks go on meanwhile. */
export class Poller {
  readonly #source: Source;
  readonly #owner: ParkerOwner;
  readonly #turns = new Turns(() => this.#resume());
  #isActive = false;
  #turnAt = -Infinity;
  #workedAt = -Infinity;
  #owesTurn = false;
  /** Pieces of work since a look last found none, up to `STREAM`. */
  #streak = 0;
  /** Looks in the present spin. */
  #looks = 0;
  #spinEnd = 0;
  #extraMs = 0;
  readonly #spinRecord = new SpinRecord(LONGEST_SPIN_REST);
  #isBlocking = false;
  #blockEnd = 0;
  /** Blocking parks in a row that ended early, up to `RUN_OF_BLOCKS`. */
  #blockStreak = 0;
  readonly #blockRecord = new SpinRecord();

  constructor(
    source: Source,
    parker: Parker,
    byNotify: boolean = prefersNotify(),
  ) {
    this.#source = source;
    this.#owner = parker.owner(byNotify, () => this.wake());
  }

  /** A value of `bytes` is on its way, and the answer may take longer for it. */
  expect(bytes: number): void {
    this.#extraMs = Math.min(bytes * SPIN_MS_PER_BYTE, LONGEST_SPIN_MS);
  }

  /** Something has changed on this thread. */
  start(): void {
    if (this.#activate()) this.#continue();
  }

  /** The other side has unparked it or sent a message, so the event loop has just had a turn. */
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
    if (done) this.#owner.release();
  }

  /** For a thread that blocks: does some work, or waits for some for `ms` at most. */
  pollSync(ms: number): void {
    const source = this.#source;
    const owner = this.#owner;
    while (!source.poll()) {
      if (this.#spins()) continue;
      owner.prepareToBlock();
      if (!source.poll()) owner.block(ms);
      return owner.disarm();
    }
    if (this.#looks > 0) this.#endSpin(performance.now() <= this.#spinEnd);
  }

  #activate(): boolean {
    if (this.#isActive) return false;
    this.#owner.disarm();
    return this.#isActive = true;
  }

  #continue(): void {
    if (this.#owesTurn) this.#turns.request();
    else RESOLVED.then(this.#step);
  }

  #beginSlice(): void {
    this.#owesTurn = false;
    this.#turnAt = performance.now();
  }

  #resume(): void {
    this.#beginSlice();
    this.#step();
  }

  readonly #step = (): void => {
    const source = this.#source;
    if (source.poll()) this.#afterWork();
    else if (!source.isListening) this.#stop();
    else if (this.#hasPaused()) this.#parkAsync();
    else if (!this.#isBlocking && this.#spins()) RESOLVED.then(this.#step);
    else if (this.#blocks()) this.#block();
    else this.#parkAsync();
  };

  #afterWork(): void {
    const now = this.#workedAt = performance.now();
    // A spin that was descheduled may find work long after its end, which is no success.
    if (this.#looks > 0) this.#endSpin(now <= this.#spinEnd);
    const hasBlocked = this.#isBlocking;
    if (hasBlocked) this.#endBlocking(true, now);
    if (this.#streak < STREAM) this.#streak++;
    const age = now - this.#turnAt;
    this.#owesTurn = age > SLICE_MS &&
      (age > LONG_SLICE_MS || hasBlocked || !this.#source.mayDelayTurns);
    if (this.#source.isListening) this.#continue();
    else this.#isActive = false;
  }

  #stop(): void {
    this.#looks = 0;
    this.#isBlocking = this.#isActive = false;
  }

  /** After a pause the other side is parked, and a turn is owed, so any other wait would only cost more. */
  #hasPaused(): boolean {
    return this.#looks === 0 && !this.#isBlocking &&
      performance.now() - this.#workedAt > SLICE_MS;
  }

  #spins(): boolean {
    if (this.#looks === 0) {
      const isStream = this.#streak === STREAM;
      this.#streak = 0;
      if (!this.#source.maySpin || !this.#spinRecord.takeTurn()) return false;
      this.#spinEnd = performance.now() + this.#extraMs +
        (this.#spinRecord.hasFailedLately ? PROBE_MS : SPIN_MS);
      if (isStream) pause(STREAM_PAUSES);
    }
    const readsClock = ++this.#looks % LOOKS_PER_CLOCK === 0;
    if (readsClock && performance.now() > this.#spinEnd) {
      this.#endSpin(false);
      return false;
    }
    if (readsClock && !this.#source.maySpin) {
      this.#looks = 0;
      return false;
    }
    pause(Math.min(this.#looks * this.#looks >> 1, MOST_PAUSES));
    return true;
  }

  #endSpin(succeeded: boolean): void {
    this.#looks = 0;
    this.#spinRecord.note(succeeded);
  }

  #blocks(): boolean {
    if (!this.#source.mayBlock) return false;
    if (this.#isBlocking) {
      const now = performance.now();
      if (now >= this.#blockEnd) this.#endBlocking(false, now);
    } else if (this.#blockRecord.takeTurn()) {
      this.#isBlocking = true;
      this.#blockEnd = performance.now() + BLOCK_MS + this.#extraMs;
    }
    return this.#isBlocking;
  }

  #block(): void {
    const source = this.#source;
    const owner = this.#owner;
    owner.prepareToBlock();
    const worked = source.poll();
    if (!worked && source.mayBlock) {
      owner.block(this.#parkEnd() - performance.now());
    }
    owner.disarm();
    if (worked) this.#afterWork();
    else this.#continue();
  }

  #parkEnd(): number {
    if (this.#blockStreak < RUN_OF_BLOCKS || !this.#source.mayDelayTurns) {
      return this.#blockEnd;
    }
    const end = Math.min(
      this.#workedAt + LONG_BLOCK_MS,
      this.#turnAt + LONG_SLICE_MS,
    );
    return Math.max(end, this.#blockEnd);
  }

  #endBlocking(succeeded: boolean, now: number): void {
    this.#isBlocking = false;
    this.#blockRecord.note(succeeded);
    this.#blockStreak = now < this.#blockEnd
      ? Math.min(this.#blockStreak + 1, RUN_OF_BLOCKS)
      : 0;
  }

  #parkAsync(): void {
    const source = this.#source;
    this.#isBlocking = false;
    this.#owner.prepareToParkAsync();
    if (source.poll() || !this.#owner.parkAsync()) {
      this.#owner.disarm();
      return this.#afterWork();
    }
    source.onAsyncPark?.();
    this.#stop();
  }
}
