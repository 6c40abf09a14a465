// A queue of records in shared memory, from one thread to one other.
//
// A record is four words (its length in words, a kind, an id, a number) and then perhaps a value.
// A length of 0 means that the next record is at the start of the ring. Positions count words.

import { Decoder, type Encoded } from "../../../_internal/codec/mod.ts";

// Each has a cache line to itself.
const TAIL = 0;
const HEAD = 16;
const FIRST_RECORD = 32;

const HEADER_WORDS = 4;
/** Positions wrap here, which keeps them small integers. */
const POSITION_MASK = 2 ** 30 - 1;

export class RecordRing {
  /** The record that `next` moved to. */
  kind = 0;
  id = 0;
  number = 0;

  readonly #words: Int32Array;
  readonly #decoder: Decoder;
  readonly #capacity: number;
  // The writer owns the tail and has an old copy of the head; the reader, the other way round.
  #tail = 0;
  #head = 0;
  #record = 0;

  /** Memory for a ring of `bytes`, a power of two. Each thread makes its own ring over it. */
  static allocate(bytes: number): SharedArrayBuffer {
    return new SharedArrayBuffer(4 * FIRST_RECORD + bytes);
  }

  constructor(buffer: SharedArrayBuffer) {
    this.#words = new Int32Array(buffer);
    this.#decoder = new Decoder(buffer);
    this.#capacity = this.#words.length - FIRST_RECORD;
  }

  /** For the writer. False if there is no room. */
  write(
    kind: number,
    id: number,
    number: number,
    value?: Pick<Encoded, "size" | "copyTo">,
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
    value?.copyTo(this.#decoder, 4 * (index + HEADER_WORDS));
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

  /** Moves to the next record that `refresh` saw. After the last, it gives their room back. */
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

  /** The value of the current record. */
  value(): unknown {
    return this.#decoder.decode(4 * (this.#record + HEADER_WORDS));
  }

  #hasSpace(length: number): boolean {
    return (this.#tail - this.#head & POSITION_MASK) + length <= this.#capacity;
  }

  #indexOf(position: number): number {
    return FIRST_RECORD + (position & this.#capacity - 1);
  }
}
