// How a SharedMap's entries are found. A group is a cache line: a sequence number, and 15 buckets.
// A bucket is a fenced link (see stripes.ts) to a list of entries. There is about one for each
// cell, so keys never change bucket.
//
// An entry never changes. A writer builds a new one, publishes it with one swap of a link, raises
// the group's sequence number, and only then frees the old one. A reader copies what it finds, and
// tries again if the number has moved. No state tells a reader to wait.

import type { Cells } from "./cells.ts";
import { type Entry, isLive, type Key, keyEnd } from "./entry.ts";
import * as Layout from "./layout.ts";

const HASH = Layout.HASH;
const NONE = Layout.NONE;
const LINE_WORDS = Layout.LINE_WORDS;
const BUCKETS_PER_GROUP = Layout.BUCKETS_PER_GROUP;
const VALUE = Layout.VALUE;

const MAX_TRIES = 32;

/** Buckets and groups go by the index of their word. */
export class Buckets {
  // Where the last search ended: a link, and the entry that it leads to or NONE.
  link = 0;
  cell: number = NONE;
  /** Whether there is such an entry, and it has not expired. */
  isPresent = false;
  declare private readonly words: Int32Array;
  declare private readonly cells: Cells;
  declare private readonly start: number;
  declare private readonly groups: number;
  /** Whether the search in progress holds the lock, and so must show progress. */
  #isLocked = false;
  readonly #barrier = new Int32Array(1);

  constructor(words: Int32Array, cells: Cells, start: number, groups: number) {
    this.words = words;
    this.cells = cells;
    this.start = start;
    this.groups = groups;
  }

  bucketOf(hash: number): number {
    const group = (hash >>> 0) * this.groups / 2 ** 32 | 0;
    return this.start + LINE_WORDS * group + 1 +
      ((hash & 0x3ff) * BUCKETS_PER_GROUP >>> 10);
  }

  /**
   * Whether `wanted`'s key is present. If so, `into` has its entry. `undefined` if writes overlapped
   * every try.
   */
  find(wanted: Entry, into: Entry | undefined): boolean | undefined {
    const words = this.words;
    const bucket = this.bucketOf(wanted.words[HASH]!);
    const group = bucket & -LINE_WORDS;
    this.#isLocked = false;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const sequence = Atomics.load(words, group);
      if (
        this.#walk(bucket, wanted, into, sequence) &&
        !this.#hasMoved(group, sequence)
      ) return this.isPresent;
    }
  }

  /**
   * The search under a lock, which only a takeover can spoil. False if one has. A plain `set` is
   * spared the check, since it ends in a swap, which then fails.
   */
  locate(bucket: number, wanted: Entry, into: Entry | undefined): boolean {
    const group = bucket & -LINE_WORDS;
    const isPlainSet = into === undefined && wanted.valueBytes > 0;
    const words = this.words;
    this.#isLocked = true;
    const sequence = isPlainSet ? words[group]! : Atomics.load(words, group);
    return this.#walk(bucket, wanted, into, sequence) &&
      (isPlainSet || !this.#hasMoved(group, sequence));
  }

  /** False if it has noticed a change. Each read takes its address from the last, which orders them. */
  #walk(
    bucket: number,
    { words: key }: Entry,
    into: Entry | undefined,
    sequence: number,
  ): boolean {
    const cells = this.cells;
    const hash = key[HASH]!;
    const group = bucket & -LINE_WORDS;
    let link = bucket;
    let cell = this.words[link]! & VALUE;
    for (let hops = 1; cell !== NONE; hops++) {
      if (
        cells.hashOf(cell) === hash && cells.hasKey(cell, key, this.#isLocked)
      ) break;
      // Links through freed cells may form a circle.
      if (hops % 16 === 0 && this.#hasMoved(group, sequence)) return false;
      link = cells.linkOf(cell);
      cell = this.words[link]! & VALUE;
    }
    this.link = link;
    this.cell = cell;
    this.isPresent = cell !== NONE && isLive(cells.expiryOf(cell));
    return !this.isPresent || into === undefined ||
      this.#copy(cell, into, cells.lengthOf(cell), group, sequence);
  }

  /** False if the entry is known to have been freed. */
  #copy(
    cell: number,
    into: Entry,
    length: number,
    group: number,
    sequence: number,
  ): boolean {
    if (length > into.words.length) {
      if (this.#hasMoved(group, sequence)) return false;
      into.reserve(length);
    }
    this.cells.read(cell, into.words, length, this.#isLocked);
    return true;
  }

  #hasMoved(group: number, sequence: number): boolean {
    // On ARM, plain reads may come after a later atomic load, but not after an atomic store.
    Atomics.store(this.#barrier, 0, 0);
    return Atomics.load(this.words, group) !== sequence;
  }

  /** Tells readers that an entry of the bucket's group is about to be freed. */
  announce(bucket: number): void {
    Atomics.add(this.words, bucket & -LINE_WORDS, 1);
  }

  /** The first bucket after `bucket` that has entries, or `end`. */
  nextInUse(bucket: number, end: number): number {
    const words = this.words;
    do bucket++; while (
      bucket < end &&
      ((words[bucket]! & VALUE) === NONE || bucket % LINE_WORDS === 0)
    );
    return bucket;
  }

  /** `undefined` if writes overlapped every try. */
  keysOf(bucket: number, scratch: Entry, isLocked: boolean): Key[] | undefined {
    this.#isLocked = isLocked;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const keys = this.#tryKeysOf(bucket, scratch);
      if (keys !== undefined) return keys;
    }
  }

  /** `undefined` if the bucket changed meanwhile. */
  #tryKeysOf(bucket: number, scratch: Entry): Key[] | undefined {
    const words = this.words;
    const group = bucket & -LINE_WORDS;
    const sequence = Atomics.load(words, group);
    const keys = [];
    for (let link = bucket;;) {
      const cell = Atomics.load(words, link) & VALUE;
      if (cell !== NONE) {
        const length = keyEnd(this.cells.keyInfoOf(cell));
        this.#copy(cell, scratch, length, group, sequence);
      }
      if (this.#hasMoved(group, sequence)) return undefined;
      if (cell === NONE) return keys;
      if (scratch.isLive) keys.push(scratch.key);
      link = this.cells.linkOf(cell);
    }
  }
}
