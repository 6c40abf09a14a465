// The queue of calls in shared memory: one thread adds them, and any free worker takes the oldest.
//
//   reclaimed ──── being taken or released ──── head ──── waiting ──── tail
//
// A record is four words (its length in words, its state, an id, a task) and then the arguments.
// Whoever moves the head past a record must release it, and only then is its space used again.
//
//   state          meaning                                       next
//   WAITING        nobody has it                                 id (worker), WITHDRAWN (producer)
//   WITHDRAWN      cancelled, or padding up to the ring's end    RELEASED
//   id             the worker of that id is reading the record   id | RELEASED
//   id | RELEASED  the worker has started the call
//   RELEASED       passed over

import { Decoder } from "../../../_internal/codec/mod.ts";
import type { Body, BodyView } from "./record.ts";

// Each has a cache line to itself.
const TAIL = 0;
const HEAD = 16;
/** How often the tail has gone round. It seldom changes, so it shares the head's line. */
const LAPS = 17;
const FIRST_RECORD = 32;

const LENGTH = 0;
const STATE = 1;
const ID = 2;
const TASK = 3;
const HEADER_WORDS = 4;

const WAITING = 0;
const WITHDRAWN = 0x1000_0000;
const RELEASED = 0x2000_0000;
/** Workers are numbered from 1 to this. */
export const LAST_WORKER_ID = 0xfff_ffff;

/** Positions count words and wrap here, which keeps them small integers. */
const POSITION_MASK = 0x3fff_ffff;

/** Memory for a ring of `bytes`, a power of two, whose first record is at the position `start`. */
export function allocateCallRing(bytes: number, start = 0): SharedArrayBuffer {
  const buffer = new SharedArrayBuffer(4 * FIRST_RECORD + bytes);
  const words = new Int32Array(buffer);
  words[HEAD] = words[TAIL] = start & POSITION_MASK;
  return buffer;
}

/** Lengths are multiples of a header, so that one always fits before the end. */
function lengthFor(size: number): number {
  return HEADER_WORDS * (1 + (size + 15 >> 4));
}

function indexOf(words: Int32Array, position: number): number {
  return FIRST_RECORD + (position & words.length - FIRST_RECORD - 1);
}

function after(words: Int32Array, position: number): number {
  return position + words[indexOf(words, position) + LENGTH] & POSITION_MASK;
}

/** Tries to move the head past the record at `head`. */
function pass(words: Int32Array, head: number): boolean {
  // If `head` is out of date, the length read is rubbish, but then the exchange fails.
  const next = after(words, head);
  return Atomics.compareExchange(words, HEAD, head, next) === head;
}

export class CallProducer {
  /** The largest arguments that always fit in an empty ring. */
  readonly maxBytes: number;
  readonly #words: Int32Array;
  readonly #region: Decoder;
  readonly #capacity: number;
  readonly #onTaken: (id: number, workerId: number) => void;
  #tail: number;
  #reclaimed: number;
  /** Records after `#reclaimed` that were not withdrawn. */
  #live = 0;

  /** `onTaken` is told who took a call just before its position stops being valid. */
  constructor(
    buffer: SharedArrayBuffer,
    onTaken: (id: number, workerId: number) => void,
  ) {
    this.#words = new Int32Array(buffer);
    this.#region = new Decoder(buffer);
    this.#capacity = this.#words.length - FIRST_RECORD;
    this.#onTaken = onTaken;
    this.#tail = this.#reclaimed = this.#words[TAIL];
    this.maxBytes = 4 * (this.#capacity / 2 - HEADER_WORDS);
  }

  /** Adds a call and gives its position, or -1 if the ring is too full. */
  push(id: number, task: number, args: Body): number {
    const words = this.#words;
    const length = lengthFor(args.size);
    const untilEnd = this.#capacity - (this.#tail & this.#capacity - 1);
    const padding = length > untilEnd ? untilEnd : 0;
    if (!this.#hasSpace(padding + length)) {
      this.reclaim();
      if (!this.#hasSpace(padding + length)) return -1;
    }
    if (length >= untilEnd) {
      words[LAPS]++;
      if (padding > 0) this.#begin(padding, WITHDRAWN);
    }
    const position = this.#tail;
    const index = this.#begin(length, WAITING);
    words[index + ID] = id;
    words[index + TASK] = task;
    args.copyTo(this.#region, 4 * (index + HEADER_WORDS));
    this.#live++;
    Atomics.store(words, TAIL, this.#tail);
    return position;
  }

  /** Whether `push` would take arguments of `size` bytes, wherever the ring's end lies. */
  hasSpaceFor(size: number): boolean {
    this.reclaim();
    return this.#hasSpace(2 * lengthFor(size));
  }

  /** Takes a call back. False if a worker has it. */
  withdraw(position: number): boolean {
    const index = indexOf(this.#words, position) + STATE;
    const was = Atomics.compareExchange(this.#words, index, WAITING, WITHDRAWN);
    if (was === WAITING) this.#live--;
    return was === WAITING;
  }

  /** Who has the call, or 0. */
  workerIdOf(position: number): number {
    return this.#stateOf(position) & LAST_WORKER_ID;
  }

  /** Releases a call for a worker that has died. */
  releaseFor(position: number): void {
    Atomics.or(this.#words, indexOf(this.#words, position) + STATE, RELEASED);
  }

  /**
   * Releases the records that a killed worker moved the head past and never claimed, and gives the
   * ids of their calls. It does nothing unless `isNobodyTaking`, as a living worker may yet claim one.
   */
  releaseUnclaimed(isNobodyTaking: () => boolean): number[] | undefined {
    const words = this.#words;
    const head = Atomics.load(words, HEAD);
    if (!isNobodyTaking()) return undefined;
    const ids = [];
    for (let at = this.#reclaimed; at !== head; at = after(words, at)) {
      const state = this.#stateOf(at);
      if (state === WAITING) ids.push(words[indexOf(words, at) + ID]);
      else if (state !== WITHDRAWN) continue;
      Atomics.store(words, indexOf(words, at) + STATE, RELEASED);
    }
    this.#live -= ids.length;
    return ids;
  }

  /** Frees the space of released records. Gives whether the ring is now empty. */
  reclaim(): boolean {
    const words = this.#words;
    while (this.#reclaimed !== this.#tail) {
      const position = this.#reclaimed;
      const state = this.#stateOf(position);
      // No worker may be there to pass over a withdrawn record.
      const isFree = (state & RELEASED) !== 0 ||
        state === WITHDRAWN && pass(words, position);
      if (!isFree) return false;
      this.#reclaimed = after(words, position);
      const workerId = state & LAST_WORKER_ID;
      if (workerId === 0) continue;
      this.#live--;
      this.#onTaken(words[indexOf(words, position) + ID], workerId);
    }
    return true;
  }

  /** How many records have not been reclaimed, withdrawn ones aside. */
  get unreclaimed(): number {
    return this.#live;
  }

  /** How many calls no worker has taken. */
  countWaiting(): number {
    this.reclaim();
    let count = this.#live;
    const head = Atomics.load(this.#words, HEAD);
    for (let at = this.#reclaimed; at !== head; at = after(this.#words, at)) {
      if (this.workerIdOf(at) !== 0) count--;
    }
    return count;
  }

  #stateOf(position: number): number {
    return Atomics.load(this.#words, indexOf(this.#words, position) + STATE);
  }

  #hasSpace(length: number): boolean {
    const used = this.#tail - this.#reclaimed & POSITION_MASK;
    return used + length <= this.#capacity;
  }

  #begin(length: number, state: number): number {
    const index = indexOf(this.#words, this.#tail);
    this.#words[index + LENGTH] = length;
    this.#words[index + STATE] = state;
    this.#tail = this.#tail + length & POSITION_MASK;
    return index;
  }
}

/** As a `BodyView` it shows the record that `peek` saw, which only `take` keeps from changing. */
export class CallConsumer implements BodyView {
  readonly decoder: Decoder;
  /** The call that `take` took. */
  id = 0;
  task = 0;

  readonly #words: Int32Array;
  readonly #workerId: number;
  #head = 0;
  #tail = 0;
  /** A position of the head that is known not to be past `#tail`. */
  #passed = -1;
  /** The lap in which `#tail` was read. */
  #laps = 0;

  constructor(buffer: SharedArrayBuffer, workerId: number) {
    this.#words = new Int32Array(buffer);
    this.decoder = new Decoder(buffer);
    this.#workerId = workerId;
  }

  /** Whether a record is waiting. */
  peek(): boolean {
    const head = this.#head = Atomics.load(this.#words, HEAD);
    // The tail's cache line is left with the producer for as long as the old tail is known to be
    // ahead, which is while only this worker has moved the head. Positions wrap, so in a later
    // lap others may have brought it to the same place.
    const laps = this.#words[LAPS];
    if (head === this.#passed && head !== this.#tail && laps === this.#laps) {
      return true;
    }
    this.#laps = laps;
    this.#passed = head;
    this.#tail = Atomics.load(this.#words, TAIL);
    return this.#tail !== head;
  }

  /** Takes the record that `peek` saw. False if another worker was first, or it was withdrawn. */
  take(): boolean {
    const words = this.#words;
    if (!pass(words, this.#head)) return false;
    this.#passed = after(words, this.#head);
    const index = this.#record;
    const state = index + STATE;
    if (
      Atomics.compareExchange(words, state, WAITING, this.#workerId) !== WAITING
    ) {
      Atomics.store(words, state, RELEASED);
      return false;
    }
    this.id = words[index + ID];
    this.task = words[index + TASK];
    return true;
  }

  get #record(): number {
    return indexOf(this.#words, this.#head);
  }

  /** The task of the record that `peek` saw. It is rubbish if another worker has been there since. */
  get peekedTask(): number {
    return this.#words[this.#record + TASK];
  }

  get offset(): number {
    return 4 * (this.#record + HEADER_WORDS);
  }

  get size(): number {
    return 4 * (this.#words[this.#record + LENGTH] - HEADER_WORDS);
  }

  /** Gives the space of the call just taken back. */
  release(): void {
    Atomics.store(this.#words, this.#record + STATE, this.#workerId | RELEASED);
  }
}
