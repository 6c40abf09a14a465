// A queue of records in shared memory, from one thread to one other.
//
// A record is four words (its length in words, a kind, an id, a number) and then perhaps a value.
// A length of 0 means that the next record is at the start of the ring. Positions count words.

import { Decoder } from "../../../_internal/codec/mod.ts";
import type { Body, BodyView } from "./record.ts";

// Each has a cache line to itself.
const TAIL = 0;
const HEAD = 16;
const FIRST_RECORD = 32;

const HEADER_WORDS = 4;
/** Positions wrap here, which keeps them small integers. */
const POSITION_MASK = 0x3fff_ffff;

export class RecordRing implements BodyView {
  readonly decoder: Decoder;
  /** The record that `next` moved to. */
  kind = 0;
  id = 0;
  number = 0;

  readonly #words: Int32Array;
  readonly #capacity: number;
  // The writer owns the tail and has an old copy of the head; the reader, the other way round.
  #tail: number;
  #head: number;
  #record = 0;

  /**
   * Memory for a ring of `bytes`, a power of two, whose first record is at the position `start`.
   * Each thread makes its own ring over it.
   */
  static allocate(bytes: number, start = 0): SharedArrayBuffer {
    const buffer = new SharedArrayBuffer(4 * FIRST_RECORD + bytes);
    const words = new Int32Array(buffer);
    words[HEAD] = words[TAIL] = start & POSITION_MASK;
    return buffer;
  }

  constructor(buffer: SharedArrayBuffer) {
    this.#words = new Int32Array(buffer);
    this.decoder = new Decoder(buffer);
    this.#capacity = this.#words.length - FIRST_RECORD;
    this.#head = this.#tail = this.#words[HEAD];
  }

  /** For the writer. False if the ring is too full. */
  write(
    kind: number,
    id: number,
    number: number,
    value?: Body,
  ): boolean {
    const words = this.#words;
    // An even length keeps values aligned, which makes large ones much faster to copy.
    const length = HEADER_WORDS + 2 * ((value?.size ?? 0) + 7 >> 3);
    const untilEnd = this.#capacity - (this.#tail & this.#capacity - 1);
    const skipped = length > untilEnd ? untilEnd : 0;
    if (!this.#hasSpace(skipped + length)) {
      this.#head = Atomics.load(words, HEAD);
      if (!this.#hasSpace(skipped + length)) return false;
    }
    if (skipped > 0) words[this.#indexOf(this.#tail)] = 0;
    const index = this.#indexOf(this.#tail + skipped);
    words[index] = length;
    words[index + 1] = kind;
    words[index + 2] = id;
    words[index + 3] = number;
    value?.copyTo(this.decoder, 4 * (index + HEADER_WORDS));
    this.#tail = this.#tail + skipped + length & POSITION_MASK;
    Atomics.store(words, TAIL, this.#tail);
    return true;
  }

  /** For the writer: whether the reader has finished with every record. */
  get isRead(): boolean {
    return Atomics.load(this.#words, HEAD) === this.#tail;
  }

  /** For the reader: looks for new records. If it gives true, call `next` until that gives false. */
  refresh(): boolean {
    this.#tail = Atomics.load(this.#words, TAIL);
    return this.#tail !== this.#head;
  }

  /** Moves to the next record that `refresh` saw. After the last, it gives their space back. */
  next(): boolean {
    const words = this.#words;
    if (this.#head === this.#tail) {
      Atomics.store(words, HEAD, this.#head);
      return false;
    }
    if (words[this.#indexOf(this.#head)] === 0) {
      this.#head = (this.#head | this.#capacity - 1) + 1;
    }
    const index = this.#record = this.#indexOf(this.#head);
    this.kind = words[index + 1];
    this.id = words[index + 2];
    this.number = words[index + 3];
    this.#head = this.#head + words[index] & POSITION_MASK;
    return true;
  }

  get offset(): number {
    return 4 * (this.#record + HEADER_WORDS);
  }

  get size(): number {
    return 4 * (this.#words[this.#record] - HEADER_WORDS);
  }

  #hasSpace(length: number): boolean {
    return (this.#tail - this.#head & POSITION_MASK) + length <= this.#capacity;
  }

  #indexOf(position: number): number {
    return FIRST_RECORD + (position & this.#capacity - 1);
  }
}
