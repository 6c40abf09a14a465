// Shared memory in which threads leave notes for each other, so that one that is blocked can both
// tell and learn who waits for what. A board is a row of cells, each with one thread's latest note:
//
//   VERSION   0 if never used; odd while a writer has the cell. A reader checks it before and after
//   AUTHOR    the thread that wrote it
//   WRITTEN   when, in seconds; a cell that has gone stale may be taken by another thread
//   LENGTH    of the JSON that follows
//
// Nobody ever waits for a cell. A writer that is killed loses its own, and nothing else.

import { randomWord } from "../runtime/platform.ts";
import { wallTime } from "./monitor.ts";

const VERSION = 0;
const AUTHOR = 1;
const WRITTEN = 2;
const LENGTH = 3;
const HEADER_WORDS = 4;
const STALE_SECONDS = 10;

export const CELL_WORDS = 16 * 1024;
const MAX_BYTES = 4 * (CELL_WORDS - HEADER_WORDS);

let key: number | undefined;

/** Tells this thread from all others. */
export function threadKey(): number {
  return key ??= randomWord() >>> 1 || 1;
}

/** `T` is an object of arrays, which lose their ends if the note is too long. */
export class Board<T extends object> {
  readonly #words: Int32Array;

  constructor(words: Int32Array) {
    this.#words = words;
  }

  /** Replaces this thread's note. It does nothing if every cell is taken. */
  post(note: T): void {
    const words = this.#words;
    const seconds = wallTime() / 1000 | 0;
    const cells = Array.from(
      { length: words.length / CELL_WORDS },
      (_, index) => index * CELL_WORDS,
    );
    const isOwn = (cell: number) => words[cell + AUTHOR] === threadKey();
    const own = cells.filter(isOwn);
    for (const cell of [...own, ...cells]) {
      const version = Atomics.load(words, cell + VERSION);
      const isFree = version === 0 || isOwn(cell) ||
        (seconds - words[cell + WRITTEN]! | 0) > STALE_SECONDS;
      if (
        !isFree || version & 1 ||
        Atomics.compareExchange(words, cell + VERSION, version, version + 1) !==
          version
      ) continue;
      const bytes = encode(note);
      words.set([threadKey(), seconds, bytes.length], cell + AUTHOR);
      this.#text(cell, bytes.length).set(bytes);
      Atomics.store(words, cell + VERSION, version + 2);
      return;
    }
  }

  /** Every other thread's note, but for one that is being written all the while. */
  read(): T[] {
    const words = this.#words;
    const notes: T[] = [];
    for (let cell = 0; cell < words.length; cell += CELL_WORDS) {
      for (let tries = 0; tries < 100; tries++) {
        const version = Atomics.load(words, cell + VERSION);
        if (version === 0) return notes;
        if (version & 1) continue;
        if (words[cell + AUTHOR] === threadKey()) break;
        const bytes = this.#text(cell, words[cell + LENGTH]!).slice();
        if (Atomics.load(words, cell + VERSION) !== version) continue;
        notes.push(JSON.parse(new TextDecoder().decode(bytes)));
        break;
      }
    }
    return notes;
  }

  #text(cell: number, length: number): Uint8Array {
    const { buffer, byteOffset } = this.#words;
    return new Uint8Array(
      buffer,
      byteOffset + 4 * (cell + HEADER_WORDS),
      length,
    );
  }
}

function encode(note: object): Uint8Array {
  for (let most = 256;; most >>= 1) {
    const json = JSON.stringify(
      note,
      (_, value) => Array.isArray(value) ? value.slice(0, most) : value,
    );
    const bytes = new TextEncoder().encode(json);
    if (bytes.length <= MAX_BYTES) return bytes;
  }
}
