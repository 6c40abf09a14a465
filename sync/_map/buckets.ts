// How a SharedMap's entries are found. A group is a cache line: a sequence number, and 15 buckets.
// A bucket is a fenced link (see stripes.ts) to a list of entries. groups.ts says which one a key has.
//
// An entry never changes. A writer builds a new one, publishes it with one swap of a link, raises
// the group's sequence number, and only then frees the old one. A reader copies what it finds, and
// tries again if the number has moved. No state tells a reader to wait.

import { ordersLoads } from "../../_internal/runtime/platform.ts";
import type { Cells } from "./cells.ts";
import { type Entry, isLive, type Key, keyEnd } from "./entry.ts";
import { bitAbove, type Groups, precedes } from "./groups.ts";
import * as Layout from "./layout.ts";

const HASH = Layout.HASH;
const NONE = Layout.NONE;
const LINE_WORDS = Layout.LINE_WORDS;
const VALUE = Layout.VALUE;

const MAX_TRIES = 32;

/** Buckets and groups go by the index of their word. */
export class Buckets {
  // Where the last search ended: a link of a bucket, and the key's entry or NONE.
  bucket = 0;
  link = 0;
  cell: number = NONE;
  /** Whether there is such an entry, and it has not expired. */
  isPresent = false;
  declare private readonly words: Int32Array;
  declare private readonly cells: Cells;
  declare private readonly groups: Groups;
  /** Whether the search in progress holds the lock, and so must show progress. */
  #isLocked = false;
  readonly #barrier = ordersLoads() ? undefined : new Int32Array(1);

  constructor(words: Int32Array, cells: Cells, groups: Groups) {
    this.words = words;
    this.cells = cells;
    this.groups = groups;
  }

  /**
   * Whether `wanted`'s key is present. If so, `into` has its entry. `undefined` if writes overlapped
   * every try.
   */
  find(wanted: Entry, into: Entry | undefined): boolean | undefined {
    this.#isLocked = false;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      if (this.#search(wanted, into, true)) return this.isPresent;
    }
  }

  /**
   * The search under a lock, which only a takeover can spoil. False if one has. A plain `set` is
   * spared the check, since it ends in a swap, which then fails.
   */
  locate(wanted: Entry, into: Entry | undefined): boolean {
    const isPlainSet = into === undefined && wanted.valueBytes > 0;
    this.#isLocked = true;
    return this.#search(wanted, into, !isPlainSet);
  }

  #search(wanted: Entry, into: Entry | undefined, isChecked: boolean): boolean {
    const words = this.words;
    const groups = this.groups;
    const hash = wanted.words[HASH]!;
    const stripe = groups.stripeOf(hash);
    const last = groups.lastOf(stripe);
    const bucket = this.bucket = groups.bucketOf(hash, last);
    const group = bucket & -LINE_WORDS;
    const sequence = isChecked ? Atomics.load(words, group) : words[group]!;
    if (!this.#walk(bucket, wanted, into, sequence)) return false;
    if (!isChecked) return true;
    if (this.#hasMoved(group, sequence)) return false;
    // A split may have moved the key before the sequence number was read.
    return groups.lastOf(stripe) === last || groups.bucketOf(hash) === bucket;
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
      const other = cells.hashOf(cell);
      if (other === hash && cells.hasKey(cell, key, this.#isLocked)) break;
      if (precedes(hash, other)) {
        cell = NONE;
        break;
      }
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
    if (this.#barrier) Atomics.store(this.#barrier, 0, 0);
    return Atomics.load(this.words, group) !== sequence;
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

  /**
   * A group's keys. It adds to `rest` the groups that have been split from this one, so a walk from
   * group 0 meets each lasting key once. `undefined` if writes overlapped every try.
   */
  keysOf(
    stripe: number,
    group: number,
    rest: number[],
    scratch: Entry,
    isLocked: boolean,
  ): Key[] | undefined {
    const groups = this.groups;
    this.#isLocked = isLocked;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const last = groups.lastOf(stripe);
      const keys = this.#tryKeysOf(groups.at(stripe, group), scratch);
      if (keys === undefined || groups.lastOf(stripe) !== last) continue;
      for (let bit = bitAbove(group); group + bit <= last; bit *= 2) {
        rest.push(group + bit);
      }
      return keys;
    }
  }

  /** `undefined` if the group changed meanwhile. */
  #tryKeysOf(group: number, scratch: Entry): Key[] | undefined {
    const words = this.words;
    const cells = this.cells;
    const sequence = Atomics.load(words, group);
    const keys = [];
    for (let bucket = group + 1; bucket < group + LINE_WORDS; bucket++) {
      let cell = words[bucket]! & VALUE;
      // A tail that a split has not yet cut off is the other group's.
      while (
        cell !== NONE && this.groups.bucketOf(cells.hashOf(cell)) === bucket
      ) {
        const length = keyEnd(cells.keyInfoOf(cell));
        this.#copy(cell, scratch, length, group, sequence);
        if (this.#hasMoved(group, sequence)) return undefined;
        if (scratch.isLive) keys.push(scratch.key);
        cell = cells.nextOf(cell);
      }
    }
    return this.#hasMoved(group, sequence) ? undefined : keys;
  }
}
