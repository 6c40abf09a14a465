// The memory of one primitive: its state word, and a table of who waits for it.
//
//   header   STATE, MUTEX, LAST_THREAD_ID, NEXT_TICKET, SLOT_COUNT, then the primitive's own words
//   slots    one for each blocked thread, and one for each local wait queue of async waiters
//
// STATE belongs to the primitive, except for its sign bit, QUEUED, which sends fast paths to the
// slow one and changes only under the mutex. Slots are touched only under the mutex, so they use
// plain reads and writes. A slot has no links to others, so a thread that is killed in the middle
// of a change can corrupt only its own.
//
// A table starts small, in ordinary memory. When it is first shared it moves to a buffer of its
// own, or to a slab. A slab interleaves its tables, so that the slots in use lie close together:
//
//   every table's header | every table's slot 1 | every table's slot 2 | …
//
// It starts with only the headers, and grows when a table first needs a slot that lies beyond.

import { CELL_WORDS } from "../hangs/board.ts";
import { reserveShared, viewOf, WORD_BYTES } from "../runtime/platform.ts";
import { breakMutex, lockMutex, unlockMutex } from "./wait_mutex.ts";

export const STATE = 0;
export const QUEUED = 1 << 31;
/** A cache line away, so that reading STATE does not slow a thread that is using the table. */
const MUTEX = 16;
const LAST_THREAD_ID = 17;
const NEXT_TICKET = 18;
/** The number of the last occupied slot. */
const SLOT_COUNT = 19;
/** The first of `OWN_WORDS` words that the primitive may use as it likes. */
export const OWN = 20;
const OWN_WORDS = 5;
const HEADER_WORDS = OWN + OWN_WORDS;
/** Two whole cache lines, so that neighbours in a slab do not slow each other. */
const SLAB_HEADER_WORDS = 32;

/** The thread that occupies the slot; 0 if none does. */
const THREAD_ID = 0;
/** The word that the occupant parks on. */
const PARKER = 1;
/** Counts unparks, so that others can tell a stalled occupant from one that was unparked again. */
const UNPARK_COUNT = 2;
const FLAGS = 3;
/** How many waiters contend, then the oldest one's place in line, and what it asks for. */
const ACTIVE = 4;
const TICKET = 5;
const WANT = 6;
/** How many waiters do not contend until signalled, then the oldest one's place, and on what. */
const DORMANT = 7;
const DORMANT_TICKET = 8;
const CHANNEL = 9;
const SLOT_WORDS = 10;

export const MAX_SLOTS = 512;
/** Slots are numbered from 1. */
export const FIRST_SLOT = 1;
export const NONE = 0;

/** Tables in one slab. One that is still in use keeps the whole slab alive. */
export const SLAB_TABLES = 256;
/** After the last slot comes a board, on which threads that have waited long tell of their waits. */
export const TABLE_SLAB_WORDS = SLAB_TABLES *
  (SLAB_HEADER_WORDS + MAX_SLOTS * SLOT_WORDS);
export const BOARD_CELLS = 64;

/** The occupant needs its thread's event loop to act. */
export const ASYNC = 1;
/** It lets every earlier waiter go first. */
export const NO_BARGING = 2;
/** Every later waiter lets it go first. */
export const STARVING = 4;
/** It has been unparked, and has not tried again yet. */
export const UNPARKED = 8;
/** It stayed UNPARKED for too long, so nobody waits for it. It keeps its ticket. */
export const PASSED = 16;
/** The signal that it got means failure. */
export const POISONED = 32;

/** A table gives ids to threads outside pools. They stay below the ids of pool workers. */
const MAX_OWN_THREAD_ID = 2 ** 29 - 1;

/** Tickets wrap around, so they are compared by distance. */
export function isEarlier(ticket: number, other: number): boolean {
  return (ticket - other | 0) < 0;
}

export function newTableSlab(): SharedArrayBuffer {
  return reserveShared(
    WORD_BYTES * SLAB_TABLES * SLAB_HEADER_WORDS,
    WORD_BYTES * (TABLE_SLAB_WORDS + BOARD_CELLS * CELL_WORDS),
  );
}

/** For a table that has a buffer to itself. */
export function newTableBuffer(): SharedArrayBuffer {
  return new SharedArrayBuffer(
    WORD_BYTES * (HEADER_WORDS + MAX_SLOTS * SLOT_WORDS),
  );
}

/** The header of a slab's table. */
export function headerIn(slab: SharedArrayBuffer, index: number): Int32Array {
  return viewOf(slab, index * SLAB_HEADER_WORDS, HEADER_WORDS);
}

export class WaitTable {
  #words: Int32Array | undefined;
  /** This thread's id in the table: 1 to 2 ** 30 - 1. */
  threadId: number;
  isShared = false;
  /** Slot `n` starts at `words[#base + n * #stride]`. */
  #base = HEADER_WORDS - SLOT_WORDS;
  #stride = SLOT_WORDS;

  constructor(workerId: number | undefined) {
    this.threadId = workerId ?? 1;
  }

  /** From the header on. It is replaced as the table grows, but a shared one's old views stay valid. */
  get words(): Int32Array {
    // On first use, so that a table that is shared or adopted at once makes no garbage.
    return this.#words ??= new Int32Array(HEADER_WORDS);
  }

  /** Moves to shared memory. `index` is its place, if that is a slab. */
  share(buffer: SharedArrayBuffer, index?: number): void {
    const old = this.#words;
    this.#attach(buffer, index);
    if (old === undefined) return;
    this.words.set(old.subarray(0, HEADER_WORDS));
    for (let slot = FIRST_SLOT; slot < this.end; slot++) {
      const from = HEADER_WORDS + (slot - FIRST_SLOT) * SLOT_WORDS;
      this.#reach(slot);
      this.words.set(old.subarray(from, from + SLOT_WORDS), this.#at(slot));
    }
  }

  /** Switches a new table to another thread's memory. `index` is its place, if that is a slab. */
  adopt(
    buffer: SharedArrayBuffer,
    threadId: number | undefined,
    index?: number,
  ): void {
    this.#attach(buffer, index);
    this.threadId = threadId ??
      2 +
        (Atomics.add(this.words, LAST_THREAD_ID, 1) >>> 0) %
          (MAX_OWN_THREAD_ID - 1);
  }

  #attach(buffer: SharedArrayBuffer, index: number | undefined): void {
    this.#words = index === undefined
      ? new Int32Array(buffer)
      : headerIn(buffer, index);
    this.isShared = true;
    if (index === undefined) return;
    this.#stride = SLAB_TABLES * SLOT_WORDS;
    this.#base = (SLAB_TABLES - index) * SLAB_HEADER_WORDS +
      index * SLOT_WORDS - this.#stride;
  }

  #at(slot: number): number {
    return this.#base + slot * this.#stride;
  }

  #get(slot: number, field: number): number {
    return this.words[this.#at(slot) + field]!;
  }

  #set(slot: number, field: number, value: number): void {
    this.words[this.#at(slot) + field] = value;
  }

  /** Makes `words` long enough to hold `slot`. */
  #reach(slot: number): void {
    const old = this.words;
    const length = this.#at(slot) + SLOT_WORDS;
    if (length <= old.length) return;
    if (this.isShared) {
      const start = old.byteOffset / WORD_BYTES;
      this.#words = viewOf(old.buffer as SharedArrayBuffer, start, length);
    } else {
      this.#words = new Int32Array(this.#at(2 * slot));
      this.words.set(old);
    }
  }

  lock(): void {
    if (!this.isShared) return;
    lockMutex(this.words, MUTEX, this.threadId);
    // Another thread may have added slots.
    const count = this.words[SLOT_COUNT]!;
    if (count > 0) this.#reach(count);
  }

  unlock(): void {
    if (this.isShared) unlockMutex(this.words, MUTEX);
  }

  setQueued(queued: boolean): void {
    if (this.words[STATE]! < 0 === queued) return;
    if (queued) Atomics.or(this.words, STATE, QUEUED);
    else Atomics.and(this.words, STATE, ~QUEUED);
  }

  takeTicket(): number {
    return this.words[NEXT_TICKET]++;
  }

  /** The number after that of the last occupied slot. */
  get end(): number {
    return FIRST_SLOT + this.words[SLOT_COUNT]!;
  }

  /** Occupies the first free slot, with nobody waiting in it yet. `NONE` if the table is full. */
  occupy(flags: number, channel: number): number {
    const end = this.end;
    let slot = FIRST_SLOT;
    while (slot < end && this.occupant(slot) !== 0) slot++;
    if (slot > MAX_SLOTS) return NONE;
    this.#reach(slot);
    if (slot === end) this.words[SLOT_COUNT] = slot;
    this.#set(slot, THREAD_ID, this.threadId);
    this.#set(slot, FLAGS, flags);
    this.#set(slot, CHANNEL, channel);
    return slot;
  }

  vacate(slot: number): void {
    this.#set(slot, DORMANT, 0);
    this.#set(slot, ACTIVE, 0);
    this.#set(slot, THREAD_ID, 0);
    while (this.end > FIRST_SLOT && this.occupant(this.end - 1) === 0) {
      this.words[SLOT_COUNT]--;
    }
  }

  occupant(slot: number): number {
    return this.#get(slot, THREAD_ID);
  }

  /** Whether the slot has any of `flags`. */
  is(slot: number, flags: number): boolean {
    return (this.#get(slot, FLAGS) & flags) !== 0;
  }

  mark(slot: number, flags: number): void {
    this.words[this.#at(slot) + FLAGS] |= flags;
  }

  unmark(slot: number, flags: number): void {
    this.words[this.#at(slot) + FLAGS] &= ~flags;
  }

  active(slot: number): number {
    return this.#get(slot, ACTIVE);
  }

  ticket(slot: number): number {
    return this.#get(slot, TICKET);
  }

  want(slot: number): number {
    return this.#get(slot, WANT);
  }

  setActive(slot: number, count: number, ticket: number, want: number): void {
    this.#set(slot, TICKET, ticket);
    this.#set(slot, WANT, want);
    this.#set(slot, ACTIVE, count);
  }

  dormant(slot: number): number {
    return this.#get(slot, DORMANT);
  }

  dormantTicket(slot: number): number {
    return this.#get(slot, DORMANT_TICKET);
  }

  channel(slot: number): number {
    return this.#get(slot, CHANNEL);
  }

  setDormant(slot: number, count: number, ticket: number): void {
    this.#set(slot, DORMANT_TICKET, ticket);
    this.#set(slot, DORMANT, count);
  }

  /** Makes the slot's oldest `count` dormant waiters contend, from the back of the line. */
  activate(slot: number, count: number): void {
    const words = this.words;
    if (this.active(slot) === 0) {
      this.#set(slot, TICKET, this.takeTicket());
    }
    words[this.#at(slot) + ACTIVE] += count;
    words[this.#at(slot) + DORMANT] -= count;
  }

  /** Whether the slot holds a waiter that others may have to let go first. */
  contends(slot: number): boolean {
    return this.active(slot) > 0 && !this.is(slot, PASSED);
  }

  /** Whether `slot` is ahead of `other` in line. Every slot is ahead of `NONE`. */
  isAhead(slot: number, other: number): boolean {
    return other === NONE || isEarlier(this.ticket(slot), this.ticket(other));
  }

  unparkCount(slot: number): number {
    return this.#get(slot, UNPARK_COUNT);
  }

  markUnparked(slot: number): void {
    this.words[this.#at(slot) + UNPARK_COUNT]++;
    this.mark(slot, UNPARKED);
  }

  parkerIndex(slot: number): number {
    return this.#at(slot) + PARKER;
  }

  /** Read before the mutex is released, this is the value to park on: a later unpark changes it. */
  parker(slot: number): number {
    return this.#get(slot, PARKER);
  }
}

/** Frees the table's mutex if `dead` was killed while it held it, and says whether it was. */
export function breakLockOf(table: WaitTable, dead: number): boolean {
  return breakMutex(table.words, MUTEX, dead);
}
