// Where a queue keeps its encoded values. Each place has a cell of each size, and the cells of one
// size lie together, since every cache line that a value touches must cross between cores twice.
//
//   tiny cells    a byte that says which cell holds the value, then a number or a short word
//   small cells   most small objects
//   large cells   `maxBytes`

import { Decoder, type Region } from "../_internal/codec.ts";

/** An encoded value. */
export interface Payload {
  readonly size: number;
  copyTo(region: Region, byteOffset: number): void;
}

const TINY_BYTES = 16;
const SMALL_BYTES = 96;

const IN_TINY = 0;
const IN_SMALL = 1;
const IN_LARGE = 2;

function cellFor(size: number): number {
  if (size < TINY_BYTES) return IN_TINY;
  return size <= SMALL_BYTES ? IN_SMALL : IN_LARGE;
}

export function storageBytes(capacity: number, maxBytes: number): number {
  const largest = cellFor(maxBytes);
  const small = largest >= IN_SMALL ? SMALL_BYTES : 0;
  const large = largest === IN_LARGE ? maxBytes : 0;
  return capacity * (TINY_BYTES + small + large);
}

export class Cells {
  readonly #region: Decoder;
  readonly #capacity: number;
  readonly #maxBytes: number;

  constructor(buffer: ArrayBufferLike, capacity: number, maxBytes: number) {
    this.#region = new Decoder(buffer);
    this.#capacity = capacity;
    this.#maxBytes = maxBytes;
  }

  write(place: number, payload: Payload): void {
    const cell = cellFor(payload.size);
    this.#region.bytes[place * TINY_BYTES] = cell;
    payload.copyTo(this.#region, this.#offsetOf(place, cell));
  }

  read(place: number): unknown {
    const cell = this.#region.bytes[place * TINY_BYTES]!;
    return this.#region.decode(this.#offsetOf(place, cell));
  }

  #offsetOf(place: number, cell: number): number {
    if (cell === IN_TINY) return place * TINY_BYTES + 1;
    return cell === IN_SMALL
      ? this.#capacity * TINY_BYTES + place * SMALL_BYTES
      : this.#capacity * (TINY_BYTES + SMALL_BYTES) + place * this.#maxBytes;
  }
}
