// Which threads hold a read lock. Each has a cell while it does:
//
//   READER   its thread id number, or 0 if the cell is free; with AWAITED if a writer has seen it
//   HOLDS    how many read holds it has; only reported, never decided on
//
// A count of readers would be smaller, but could not tell what a dead thread had held. A cell fills
// a cache line, so readers on different cores do not slow each other.

const READER = 0;
const HOLDS = 1;
/** In the first cell's line: the index of the last cell ever used. It changes under the mutex. */
const LAST_CELL = 2;
const CELL_WORDS = 16;
const AWAITED = 1 << 31;

export const MAX_READER_THREADS = 512;

function readerAt(words: Int32Array, cell: number): number {
  return Atomics.load(words, cell + READER) & ~AWAITED;
}

export function hasReader(words: Int32Array, threadId: number): boolean {
  for (let cell = 0; cell <= words[LAST_CELL]!; cell += CELL_WORDS) {
    if (readerAt(words, cell) === threadId) return true;
  }
  return false;
}

export class ReaderTable {
  #words: Int32Array = new Int32Array(LAST_CELL + 1);
  /** The cell that this thread has, or had last. */
  #cell = 0;
  /** This thread's read holds. */
  holds = 0;

  share(): SharedArrayBuffer {
    const bytes = MAX_READER_THREADS * CELL_WORDS *
      Int32Array.BYTES_PER_ELEMENT;
    const buffer = new SharedArrayBuffer(bytes);
    new Int32Array(buffer).set(this.#words);
    this.adopt(buffer);
    return buffer;
  }

  adopt(buffer: SharedArrayBuffer): void {
    this.#words = new Int32Array(buffer);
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
    const words = this.#words;
    for (let cell = 0; cell < words.length; cell += CELL_WORDS) {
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

  /** Under the mutex: whether nobody reads. If someone does, that reader will report when it leaves. */
  checkEmpty(): boolean {
    const words = this.#words;
    for (let cell = 0; cell <= words[LAST_CELL]!; cell += CELL_WORDS) {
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
    const words = this.#words;
    let total = 0;
    for (
      let cell = 0;
      cell <= Atomics.load(words, LAST_CELL);
      cell += CELL_WORDS
    ) {
      total += Atomics.load(words, cell + HOLDS);
    }
    return total;
  }

  has(threadId: number): boolean {
    return hasReader(this.#words, threadId);
  }

  /** Under the mutex. */
  reap(dead: number): void {
    const words = this.#words;
    for (let cell = 0; cell <= words[LAST_CELL]!; cell += CELL_WORDS) {
      if (readerAt(words, cell) !== dead) continue;
      words[cell + HOLDS] = 0;
      Atomics.store(words, cell + READER, 0);
    }
  }
}
