// Where a queue keeps its encoded values. Each place has a cell of each size, and the cells of one
// size lie together, since every cache line that a value touches must cross between cores twice.
//
// A place's smallest cell starts with a byte that says which of its cells holds the value.

import { Decoder, type Region } from "../../_internal/codec/mod.ts";

/** An encoded value. */
export interface Payload {
  readonly size: number;
  copyTo(region: Region, byteOffset: number): void;
}

const FIRST_CELL_BYTES = 16;
const MIDDLE_CELL_BYTES = [64, 256];

/** The sizes of a place's cells, smallest first. */
function cellSizes(maxBytes: number): number[] {
  if (maxBytes < FIRST_CELL_BYTES) return [FIRST_CELL_BYTES];
  const middle = MIDDLE_CELL_BYTES.filter((size) => size < maxBytes);
  return [FIRST_CELL_BYTES, ...middle, maxBytes];
}

function sum(sizes: number[]): number {
  return sizes.reduce((a, b) => a + b, 0);
}

export function storageBytes(capacity: number, maxBytes: number): number {
  return capacity * sum(cellSizes(maxBytes));
}

export class Cells {
  readonly #region: Decoder;
  readonly #sizes: number[];
  /** For each size, where the value of place 0 would start. */
  readonly #starts: number[];

  constructor(buffer: ArrayBufferLike, capacity: number, maxBytes: number) {
    this.#region = new Decoder(buffer);
    const sizes = this.#sizes = cellSizes(maxBytes);
    this.#starts = sizes.map((_, cell) =>
      cell === 0 ? 1 : capacity * sum(sizes.slice(0, cell))
    );
  }

  /** The payload must not be larger than `maxBytes`. */
  write(place: number, payload: Payload): void {
    const { size } = payload;
    let cell = size < FIRST_CELL_BYTES ? 0 : 1;
    while (size > this.#sizes[cell]!) cell++;
    this.#region.bytes[place * FIRST_CELL_BYTES] = cell;
    payload.copyTo(this.#region, this.#offsetOf(place, cell));
  }

  read(place: number): unknown {
    const cell = this.#region.bytes[place * FIRST_CELL_BYTES]!;
    return this.#region.decode(this.#offsetOf(place, cell));
  }

  #offsetOf(place: number, cell: number): number {
    return this.#starts[cell]! + place * this.#sizes[cell]!;
  }
}
