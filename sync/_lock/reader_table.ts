// Which threads hold a read lock. Each has a cell while it does:
//
//   READER   its thread id, or 0 if the cell is free; with AWAITED if a writer has seen it
//   HOLDS    how many read holds it has; only reported, never decided on
//
// A count of readers would be smaller, but could not tell what a dead thread had held. A cell fills
// a cache line, so readers on different cores do not slow each other.
//
// Shared tables are interleaved in a slab, as wait tables are: every table's first cell, then every
// table's second. A cell is named by the index of its first word.

import { SLAB_TABLES } from "../../_internal/parking/wait_table.ts";
import {
  reserveShared,
  viewOf,
  WORD_BYTES,
} from "../../_internal/runtime/platform.ts";

const READER = 0;
const HOLDS = 1;
/** In the first cell's line: the index of the last cell ever used. It changes under the mutex. */
const LAST_CELL = 2;
const CELL_WORDS = 16;
/** From one cell of a table to its next. */
const STRIDE = SLAB_TABLES * CELL_WORDS;
const AWAITED = -0x8000_0000;

export const MAX_READER_THREADS = 512;

function readerAt(words: Int32Array, cell: number): number {
  return Atomics.load(words, cell + READER) & ~AWAITED;
}

export function newReaderSlab(): SharedArrayBuffer {
  const bytes = STRIDE * WORD_BYTES;
  return reserveShared(bytes, MAX_READER_THREADS * bytes);
}

export class ReaderTable {
  #words: Int32Array = new Int32Array(LAST_CELL + 1);
  /** The cell that this thread has, or had last. */
  #cell = 0;
  /** This thread's read holds. */
  holds = 0;

  share(slab: SharedArrayBuffer, index: number): void {
    const old = this.#words;
    this.adopt(slab, index).#words.set(old);
  }

  adopt(slab: SharedArrayBuffer, index: number): this {
    this.#words = viewOf(slab, index * CELL_WORDS, CELL_WORDS);
    return this;
  }

  /** A view that holds `cell`, which another thread may have been the first to use. */
  #reach(cell: number): Int32Array {
    const words = this.#words;
    if (cell < words.length) return words;
    const start = words.byteOffset / WORD_BYTES;
    return this.#words = viewOf(
      words.buffer as SharedArrayBuffer,
      start,
      cell + CELL_WORDS,
    );
  }

  /** Takes the cell that this thread had last, if it is still free. */
  claim(threadId: number): boolean {
    return Atomics.compareExchange(
      this.#words,
      this.#cell + READER,
      0,
      threadId,
    ) === 0;
  }

  /** Under the mutex: takes any free cell. False if there is none. */
  claimAny(threadId: number): boolean {
    for (let cell = 0; cell < MAX_READER_THREADS * STRIDE; cell += STRIDE) {
      const words = this.#reach(cell);
      if (cell > words[LAST_CELL]!) words[LAST_CELL] = cell;
      this.#cell = cell;
      if (this.claim(threadId)) return true;
    }
    return false;
  }

  /** True if a writer may be waiting for this. */
  vacate(): boolean {
    return (Atomics.exchange(this.#words, this.#cell + READER, 0) & AWAITED) !==
      0;
  }

  /** While this thread has a cell. */
  setHolds(holds: number): void {
    this.#words[this.#cell + HOLDS] = this.holds = holds;
  }

  /**
   * Under the mutex: whether no thread reads. If one does, its cell is marked AWAITED, so that it
   * wakes the writer when it leaves.
   */
  checkEmpty(): boolean {
    const last = this.#words[LAST_CELL]!;
    const words = this.#reach(last);
    for (let cell = 0; cell <= last; cell += STRIDE) {
      for (let seen; (seen = Atomics.load(words, cell + READER)) !== 0;) {
        if (seen & AWAITED) return false;
        if (
          Atomics.compareExchange(
            words,
            cell + READER,
            seen,
            seen | AWAITED,
          ) === seen
        ) return false;
      }
    }
    return true;
  }

  get totalHolds(): number {
    const last = Atomics.load(this.#words, LAST_CELL);
    const words = this.#reach(last);
    let total = 0;
    for (let cell = 0; cell <= last; cell += STRIDE) {
      total += Atomics.load(words, cell + HOLDS);
    }
    return total;
  }

  has(threadId: number): boolean {
    const last = this.#words[LAST_CELL]!;
    const words = this.#reach(last);
    for (let cell = 0; cell <= last; cell += STRIDE) {
      if (readerAt(words, cell) === threadId) return true;
    }
    return false;
  }

  /** Under the mutex. */
  reap(dead: number): void {
    const last = this.#words[LAST_CELL]!;
    const words = this.#reach(last);
    for (let cell = 0; cell <= last; cell += STRIDE) {
      if (readerAt(words, cell) !== dead) continue;
      words[cell + HOLDS] = 0;
      Atomics.store(words, cell + READER, 0);
    }
  }
}
