// The memory of one primitive: its state word, and a table of who waits for it.
//
//   header   STATE, MUTEX, LAST_THREAD_ID, NEXT_TICKET, END, then the primitive's own words
//   slots    one for each blocked thread, and one for each local wait queue of a thread's async waiters
//
// STATE belongs to the primitive, except for its sign bit, QUEUED, which sends fast paths to the
// slow one and changes only under the mutex. Slots are touched only under the mutex, so they use
// plain reads and writes. A slot stands alone, with no links to others, so a thread killed in the
// middle of a change can spoil none but its own.
//
// A table starts small, in ordinary memory, and moves to shared memory when it is first shared.

import { breakMutex, lockMutex, unlockMutex } from "./wait_mutex.ts";

export const STATE = 0;
export const QUEUED = 1 << 31;
/** A cache line away, so that reading STATE does not slow a thread that is using the table. */
const MUTEX = 16;
const LAST_THREAD_ID = 17;
const NEXT_TICKET = 18;
/** How far the occupied slots reach, in words. */
const END = 19;
/** The first of `OWN_WORDS` words that the primitive may use as it likes. */
export const OWN = 20;
const OWN_WORDS = 5;
export const FIRST_SLOT = OWN + OWN_WORDS;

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
export const SLOT_WORDS = 10;

export const MAX_SLOTS = 512;
const MAX_WORDS = FIRST_SLOT + MAX_SLOTS * SLOT_WORDS;
/** No slot. Slots are named by the index of their first word. */
export const NONE = 0;

/** The occupant needs its thread's event loop to act. */
export const ASYNC = 1;
/** It lets every earlier waiter go first. */
export const NO_BARGING = 2;
/** Every later waiter lets it go first. */
export const STARVING = 4;
/** It has been woken, and has not looked yet. */
export const UNPARKED = 8;
/** It stayed UNPARKED for too long, so nobody waits for it. It keeps its ticket. */
export const PASSED = 16;
/** The signal that it got means failure. */
export const POISONED = 32;

/** Thread ids that a table numbers itself stay below the ids of pool workers. */
const MAX_OWN_THREAD_ID = 2 ** 29 - 1;

/** Tickets wrap around, so they are compared by distance. */
export function isEarlier(ticket: number, other: number): boolean {
  return (ticket - other | 0) < 0;
}

export class WaitTable {
  words: Int32Array = new Int32Array(FIRST_SLOT);
  /** This thread's number in the table: 1 to 2 ** 30 - 1. */
  threadId: number;
  isShared = false;

  constructor(workerId: number | undefined) {
    this.threadId = workerId ?? 1;
  }

  share(): SharedArrayBuffer {
    if (!this.isShared) {
      const bytes = MAX_WORDS * Int32Array.BYTES_PER_ELEMENT;
      this.#moveTo(new Int32Array(new SharedArrayBuffer(bytes)));
      this.isShared = true;
    }
    return this.words.buffer as SharedArrayBuffer;
  }

  /** Switches a new table to another thread's memory. */
  adopt(buffer: SharedArrayBuffer, threadId: number | undefined): void {
    this.words = new Int32Array(buffer);
    this.isShared = true;
    this.threadId = threadId ??
      2 +
        (Atomics.add(this.words, LAST_THREAD_ID, 1) >>> 0) %
          (MAX_OWN_THREAD_ID - 1);
  }

  #moveTo(words: Int32Array): void {
    words.set(this.words);
    this.words = words;
  }

  lock(): void {
    if (this.isShared) lockMutex(this.words, MUTEX, this.threadId);
  }

  unlock(): void {
    if (this.isShared) unlockMutex(this.words, MUTEX);
  }

  breakLockOf(dead: number): boolean {
    return breakMutex(this.words, MUTEX, dead);
  }

  setQueued(queued: boolean): void {
    if (this.words[STATE]! < 0 === queued) return;
    if (queued) Atomics.or(this.words, STATE, QUEUED);
    else Atomics.and(this.words, STATE, ~QUEUED);
  }

  takeTicket(): number {
    return this.words[NEXT_TICKET]++;
  }

  /** The index after the last occupied slot. */
  get end(): number {
    return FIRST_SLOT + this.words[END]!;
  }

  /** Occupies the first free slot, with nobody waiting in it yet. `NONE` if the table is full. */
  occupy(flags: number, channel: number): number {
    const end = this.end;
    let slot = FIRST_SLOT;
    while (slot < end && this.occupant(slot) !== 0) slot += SLOT_WORDS;
    if (slot === MAX_WORDS) return NONE;
    if (slot + SLOT_WORDS > this.words.length) {
      this.#moveTo(new Int32Array(Math.min(2 * slot, MAX_WORDS)));
    }
    const words = this.words;
    if (slot === end) words[END] += SLOT_WORDS;
    words[slot + THREAD_ID] = this.threadId;
    words[slot + FLAGS] = flags;
    words[slot + CHANNEL] = channel;
    return slot;
  }

  vacate(slot: number): void {
    const words = this.words;
    words[slot + ACTIVE] = words[slot + DORMANT] = 0;
    words[slot + THREAD_ID] = 0;
    while (
      this.end > FIRST_SLOT && this.occupant(this.end - SLOT_WORDS) === 0
    ) {
      words[END] -= SLOT_WORDS;
    }
  }

  occupant(slot: number): number {
    return this.words[slot + THREAD_ID]!;
  }

  /** Whether the slot has any of `flags`. */
  is(slot: number, flags: number): boolean {
    return (this.words[slot + FLAGS]! & flags) !== 0;
  }

  mark(slot: number, flags: number): void {
    this.words[slot + FLAGS] |= flags;
  }

  unmark(slot: number, flags: number): void {
    this.words[slot + FLAGS] &= ~flags;
  }

  active(slot: number): number {
    return this.words[slot + ACTIVE]!;
  }

  ticket(slot: number): number {
    return this.words[slot + TICKET]!;
  }

  want(slot: number): number {
    return this.words[slot + WANT]!;
  }

  setActive(slot: number, count: number, ticket: number, want: number): void {
    const words = this.words;
    words[slot + TICKET] = ticket;
    words[slot + WANT] = want;
    words[slot + ACTIVE] = count;
  }

  dormant(slot: number): number {
    return this.words[slot + DORMANT]!;
  }

  dormantTicket(slot: number): number {
    return this.words[slot + DORMANT_TICKET]!;
  }

  channel(slot: number): number {
    return this.words[slot + CHANNEL]!;
  }

  setDormant(slot: number, count: number, ticket: number): void {
    this.words[slot + DORMANT_TICKET] = ticket;
    this.words[slot + DORMANT] = count;
  }

  /** Makes the slot's oldest `count` dormant waiters contend, from the back of the line. */
  activate(slot: number, count: number): void {
    const words = this.words;
    if (this.active(slot) === 0) words[slot + TICKET] = this.takeTicket();
    words[slot + ACTIVE] += count;
    words[slot + DORMANT] -= count;
  }

  /** Whether the slot holds a waiter that others must reckon with. */
  contends(slot: number): boolean {
    return this.active(slot) > 0 && !this.is(slot, PASSED);
  }

  /** Whether `slot` is ahead of `other` in line. Every slot is ahead of `NONE`. */
  isAhead(slot: number, other: number): boolean {
    return other === NONE || isEarlier(this.ticket(slot), this.ticket(other));
  }

  unparkCount(slot: number): number {
    return this.words[slot + UNPARK_COUNT]!;
  }

  markUnparked(slot: number): void {
    this.words[slot + UNPARK_COUNT]++;
    this.mark(slot, UNPARKED);
  }

  parkerIndex(slot: number): number {
    return slot + PARKER;
  }

  /** Read before the mutex is released, this is the value to park on: a later unpark changes it. */
  parker(slot: number): number {
    return this.words[slot + PARKER]!;
  }
}
