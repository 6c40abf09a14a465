// The memory in which a worker tells its pool what it waits for, which works while either blocks.
// It is a board of one cell, and before it two words that the pool writes.

import { Board, CELL_WORDS } from "../../../_internal/hangs/board.ts";
import type { WorkerNote } from "../../_executor/views.ts";

/** How often a `watch()` wants the worker's checks to run; 0 if there is none. */
const INTERVAL = 0;
/** The number of a wait that the worker is to fail. */
const VICTIM = 1;
const HEADER_WORDS = 16;

export class Bulletin {
  readonly buffer: SharedArrayBuffer;
  readonly board: Board<WorkerNote>;
  readonly #words: Int32Array;

  constructor(
    buffer: SharedArrayBuffer = new SharedArrayBuffer(
      4 * (HEADER_WORDS + CELL_WORDS),
    ),
  ) {
    this.buffer = buffer;
    this.#words = new Int32Array(buffer);
    this.board = new Board(this.#words.subarray(HEADER_WORDS));
  }

  /** A plain read, as it comes before every call. Taking the call has made it current. */
  get interval(): number {
    return this.#words[INTERVAL]!;
  }

  set interval(ms: number) {
    Atomics.store(this.#words, INTERVAL, Math.ceil(ms));
  }

  get victim(): number {
    return Atomics.load(this.#words, VICTIM);
  }

  set victim(number: number) {
    Atomics.store(this.#words, VICTIM, number);
  }
}
