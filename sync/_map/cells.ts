// Where a SharedMap keeps its entries. Each is a chain of cells of one size, so any free cell suits
// any entry, and memory cannot fragment. Cells are numbered from 1, and belong to no stripe.
//
//   CHAIN    FREE; or, fenced (see stripes.ts): WRITING, LAST, or the entry's next cell
//   NEXT     fenced, in an entry's first cell: the next entry of its bucket, or NONE
//   BODY…    a piece of the entry
//
// A cell is filled by plain stores, which no epoch can stop. So a takeover leaves a WRITING cell
// alone, for its writer to free if it wakes, until QUARANTINE more takeovers have passed.

import { type Entry, entryWords, keyEnd } from "./entry.ts";
import type { Stripes } from "./stripes.ts";
import * as Layout from "./layout.ts";

const HASH = Layout.HASH;
const VALUE_BYTES = Layout.VALUE_BYTES;
const KEY_INFO = Layout.KEY_INFO;
const BODY_WORDS = Layout.BODY_WORDS;
const CELL_WORDS = Layout.CELL_WORDS;
const NONE = Layout.NONE;
const VALUE = Layout.VALUE;
const CELLS = Layout.CELLS;

const CHAIN = 0;
const NEXT = 1;
const BODY = 2;

const FREE = 0;
const WRITING = 0x1ff_ffff;
const LAST = 0x1ff_fffe;
export const MAX_CELLS = 0x1ff_fffd;
const QUARANTINE = 64;

// Words of the map's header. The last two are only hints, so a race on them does no harm.
/** No later cell has ever been used. */
const FRONTIER = 2;
/** Where the search for free cells goes on. */
const CURSOR = 3;
/** Where the search for entries to evict goes on, as in WSClock. */
const HAND = 4;

/** A thread searches this many cells before it looks at the cursor again. */
const RUN = 32;
const REMEMBERED_CELLS = 512;

// A map that evicts has a byte for each cell. For an entry's first cell it is the tick of its last
// use, from 1 to TICKS and round again. The byte of cell 0 is the present tick, less 1.
const NOT_FIRST = 0;
const NOW = 0;
const TICKS = 255;
/** How many ticks pass while new keys take as many cells as the map has. */
const TICKS_PER_FILL = 16;
/** The age from which the hand takes an entry. */
const IDLE_TICKS = 8;
/** What a round of the hand that finds no such entry adds to every age. */
const TICKS_PER_ROUND = 2;

export function cellsFor(words: number): number {
  return (words + BODY_WORDS - 1) / BODY_WORDS | 0;
}

/** Unrolled, which takes a third of the time of a loop. */
function copyBody(
  source: Int32Array,
  from: number,
  target: Int32Array,
  to: number,
): void {
  target[to] = source[from]!;
  target[to + 1] = source[from + 1]!;
  target[to + 2] = source[from + 2]!;
  target[to + 3] = source[from + 3]!;
  target[to + 4] = source[from + 4]!;
  target[to + 5] = source[from + 5]!;
  target[to + 6] = source[from + 6]!;
  target[to + 7] = source[from + 7]!;
  target[to + 8] = source[from + 8]!;
  target[to + 9] = source[from + 9]!;
  target[to + 10] = source[from + 10]!;
  target[to + 11] = source[from + 11]!;
}

export class Cells {
  declare readonly count: number;
  declare private readonly words: Int32Array;
  declare private readonly doubles: Float64Array;
  declare private readonly stripes: Stripes;
  /** Where cell 0 would start. */
  declare private readonly origin: number;
  declare private readonly uses: Uint8Array | undefined;
  /** Cells that this thread freed. Another may have taken them since. */
  readonly #freed: number[] = [];
  #searched = 0;
  #runEnd = 0;
  #sinceTick = 0;

  constructor(
    words: Int32Array,
    doubles: Float64Array,
    stripes: Stripes,
    start: number,
    count: number,
    evicts: boolean,
  ) {
    this.words = words;
    this.doubles = doubles;
    this.stripes = stripes;
    this.origin = start - CELL_WORDS;
    this.count = count;
    this.uses = evicts
      ? new Uint8Array(words.buffer, 4 * this.#at(count + 1), count + 1)
      : undefined;
  }

  #at(cell: number): number {
    return this.origin + cell * CELL_WORDS;
  }

  /** No more than this many are in use. */
  get everUsed(): number {
    return this.words[FRONTIER]!;
  }

  /** The index of an entry's NEXT. */
  linkOf(cell: number): number {
    return this.#at(cell) + NEXT;
  }

  nextOf(cell: number): number {
    return this.words[this.linkOf(cell)]! & VALUE;
  }

  hashOf(cell: number): number {
    return this.words[this.#at(cell) + BODY + HASH]!;
  }

  keyInfoOf(cell: number): number {
    return this.words[this.#at(cell) + BODY + KEY_INFO]!;
  }

  expiryOf(cell: number): number {
    return this.doubles[this.#at(cell) + BODY >>> 1]!;
  }

  /** In words. */
  lengthOf(cell: number): number {
    const valueBytes = this.words[this.#at(cell) + BODY + VALUE_BYTES]!;
    return entryWords(this.keyInfoOf(cell), valueBytes);
  }

  /** Whether an entry has the key that `wanted` holds. If it is freed meanwhile, the answer is nonsense. */
  hasKey(cell: number, wanted: Int32Array, isLocked: boolean): boolean {
    const words = this.words;
    const end = keyEnd(wanted[KEY_INFO]!);
    let at = this.#at(cell);
    for (let i = KEY_INFO, inBody = i; i < end; i++, inBody++) {
      if (inBody === BODY_WORDS) {
        if (isLocked) this.stripes.beat();
        cell = words[at + CHAIN]! & VALUE;
        if (cell > this.count) return false;
        at = this.#at(cell);
        inBody = 0;
      }
      if (words[at + BODY + inBody] !== wanted[i]) return false;
    }
    return true;
  }

  /** Copies an entry's first `length` words. If it is freed meanwhile, the copy is nonsense. */
  read(
    cell: number,
    into: Int32Array,
    length: number,
    isLocked: boolean,
  ): void {
    const words = this.words;
    for (let to = 0; to < length && cell <= this.count; to += BODY_WORDS) {
      if (isLocked) this.stripes.beat();
      const at = this.#at(cell);
      copyBody(words, at + BODY, into, to);
      cell = words[at + CHAIN]! & VALUE;
    }
  }

  /** Under a lock. Gives the first cell, or NONE if cells ran out or the lock was taken away. */
  write(entry: Entry, needed: number, next: number): number {
    const words = this.words;
    const stripes = this.stripes;
    const source = entry.words;
    let chain = LAST;
    // Backwards, so that each cell is finished before another is claimed.
    for (let piece = needed - 1; piece >= 0; piece--) {
      const cell = this.#claim(needed);
      if (cell === NONE) {
        this.free(chain);
        return NONE;
      }
      const at = this.#at(cell);
      copyBody(source, piece * BODY_WORDS, words, at + BODY);
      words[at + NEXT] = stripes.epoch | next;
      if (piece === 0) this.markUsed(cell);
      else if (this.uses) this.uses[cell] = NOT_FIRST;
      words[at + CHAIN] = stripes.epoch | chain;
      chain = cell;
    }
    return chain;
  }

  #claim(needed: number): number {
    const words = this.words;
    const stripes = this.stripes;
    const writing = stripes.epoch | WRITING;
    // The cursor may have to reach the end, and then go round once.
    const limit = 2 * (this.count + REMEMBERED_CELLS);
    for (let taken = 0; taken < limit; taken++) {
      stripes.beat();
      // No count shows the cells of other writes in progress, but a long search does.
      const cell = this.#freed.pop() ?? this.#search(needed + taken);
      const at = this.#at(cell) + CHAIN;
      if (
        words[at] !== FREE ||
        Atomics.compareExchange(words, at, FREE, writing) !== FREE
      ) continue;
      // A free cell has no epoch, so a thread that has lost its lock can still claim one.
      if (stripes.wasHeld) return cell;
      Atomics.compareExchange(words, at, writing, FREE);
      break;
    }
    return NONE;
  }

  /** The next cell to try. New memory is touched only when the old is three quarters full. */
  #search(needed: number): number {
    if (this.#searched === this.#runEnd) {
      const words = this.words;
      let start = words[CURSOR]!;
      const frontier = Atomics.load(words, FRONTIER);
      if (start >= frontier) {
        const used = this.stripes.total(CELLS) + needed + QUARANTINE;
        if (frontier < this.count && 4 * used > 3 * frontier) {
          const further = Math.min(frontier + (used >>> 3) + RUN, this.count);
          Atomics.compareExchange(words, FRONTIER, frontier, further);
          start = frontier;
        } else start = 0;
      }
      const end = Math.min(start + RUN, Atomics.load(words, FRONTIER));
      this.#searched = start;
      this.#runEnd = words[CURSOR] = end;
    }
    return ++this.#searched;
  }

  /** Under a lock: frees a chain that no bucket leads to, or as much as a takeover has left of it. */
  free(cell: number): void {
    const words = this.words;
    const stripes = this.stripes;
    while (cell !== LAST) {
      stripes.beat();
      const at = this.#at(cell) + CHAIN;
      const next = words[at]! & VALUE;
      const word = stripes.epoch | next;
      if (
        next === FREE || next === WRITING ||
        Atomics.compareExchange(words, at, word, FREE) !== word
      ) return;
      if (this.#freed.length < REMEMBERED_CELLS) this.#freed.push(cell);
      cell = next;
    }
  }

  /** In a takeover: moves an entry's cells to the new epoch, and counts them. */
  fence(cell: number): number {
    let count = 0;
    for (; cell !== LAST && cell !== NONE; count++) {
      cell = this.stripes.fence(this.#at(cell) + CHAIN);
    }
    return count;
  }

  /** In a takeover, once every entry is fenced: frees all other cells. */
  sweep(): void {
    const words = this.words;
    const stripes = this.stripes;
    for (let cell = Atomics.load(words, FRONTIER); cell > 0; cell--) {
      stripes.beat();
      const at = this.#at(cell) + CHAIN;
      const word = Atomics.load(words, at);
      const leastAge = (word & VALUE) === WRITING ? QUARANTINE : 1;
      if (word === FREE || stripes.ageOf(word) < leastAge) continue;
      if (!stripes.isHeld) return;
      Atomics.compareExchange(words, at, word, FREE);
    }
  }

  /** Spares an entry from the next evictions. It stores only once in each tick. */
  markUsed(cell: number): void {
    const uses = this.uses;
    if (uses === undefined) return;
    const tick = uses[NOW]! + 1;
    if (uses[cell] !== tick) uses[cell] = tick;
  }

  /** Lets time pass for the cells that a new key has taken. */
  age(cells: number): void {
    const uses = this.uses;
    if (uses === undefined) return;
    this.#sinceTick += cells / this.count * TICKS_PER_FILL;
    if (this.#sinceTick < 1) return;
    uses[NOW] = (uses[NOW]! + Math.floor(this.#sinceTick)) % TICKS;
    this.#sinceTick %= 1;
  }

  /** What seems to be the first cell of an entry that was not used of late, or NONE. */
  nextVictim(): number {
    const words = this.words;
    const uses = this.uses!;
    const frontier = Atomics.load(words, FRONTIER);
    let hand = words[HAND]!;
    // Readers may renew entries as fast as they age, so the last round takes any.
    for (let round = IDLE_TICKS / TICKS_PER_ROUND; round >= 0; round--) {
      for (let left = frontier; left > 0; left--) {
        hand = hand < frontier ? hand + 1 : 1;
        const tick = uses[hand]!;
        const age = (uses[NOW]! + 1 - tick + TICKS) % TICKS;
        if (
          tick !== NOT_FIRST && (age >= IDLE_TICKS || round === 0) &&
          words[this.#at(hand) + CHAIN] !== FREE
        ) return words[HAND] = hand;
      }
      uses[NOW] = (uses[NOW]! + TICKS_PER_ROUND) % TICKS;
    }
    return NONE;
  }
}
