// Which bucket a key has. The index grows by linear hashing, so a map touches only as much memory
// as its entries need. Each stripe starts with one group, and splits one at a time, for good.
//
//   hash bits 0 to 9     the bucket in its group
//   from bit 10 up       the group in its stripe: as many bits as its last group's number has
//   the top bits         the stripe
//
// A bucket's list is sorted by the group bits, lowest first, so a split moves only a tail. It links
// the tails from the new group, counts that group, and then cuts them off the old one. A tail that
// is not yet cut off does no harm, as nothing else changes before the split or a takeover has ended.

import type { Cells } from "./cells.ts";
import type { Stripes } from "./stripes.ts";
import * as Layout from "./layout.ts";

const NONE = Layout.NONE;
const LINE_WORDS = Layout.LINE_WORDS;
const BUCKETS_PER_GROUP = Layout.BUCKETS_PER_GROUP;
const VALUE = Layout.VALUE;
const ENTRIES = Layout.ENTRIES;

const BUCKET_BITS = 10;
const ENTRIES_PER_GROUP = 5;

/** Whether an entry with hash `a` comes before one with hash `b`, in one list. */
export function precedes(a: number, b: number): boolean {
  const differing = (a ^ b) >>> BUCKET_BITS;
  return (b >>> BUCKET_BITS & differing & -differing) !== 0;
}

/** The least power of two that is greater. */
export function bitAbove(number: number): number {
  return 1 << 32 - Math.clz32(number);
}

/** A line that has each stripe's last group, as a fenced number; then the groups of one stripe after another. */
export class Groups {
  declare private readonly words: Int32Array;
  declare private readonly stripes: Stripes;
  declare private readonly cells: Cells;
  declare private readonly start: number;
  declare private readonly perStripe: number;

  constructor(
    words: Int32Array,
    stripes: Stripes,
    cells: Cells,
    start: number,
    perStripe: number,
  ) {
    this.words = words;
    this.stripes = stripes;
    this.cells = cells;
    this.start = start;
    this.perStripe = perStripe;
  }

  stripeOf(hash: number): number {
    return (hash >>> 16) * this.stripes.count >>> 16;
  }

  /** The number of a stripe's last group. */
  lastOf(stripe: number): number {
    return this.words[this.start + stripe]! & VALUE;
  }

  /** The index of a group's first word. */
  at(stripe: number, group: number): number {
    return this.start + LINE_WORDS * (1 + stripe * this.perStripe + group);
  }

  /** It can change, unless the stripe's lock is held. */
  bucketOf(
    hash: number,
    last: number = this.lastOf(this.stripeOf(hash)),
  ): number {
    const mask = bitAbove(last) - 1;
    const group = hash >>> BUCKET_BITS & mask;
    // One that is past the last is still part of the group that will be split for it.
    const isPast = last - group >>> 31;
    const inGroup = (hash & (1 << BUCKET_BITS) - 1) * BUCKETS_PER_GROUP >>>
      BUCKET_BITS;
    return this.at(this.stripeOf(hash), group & mask >>> isPast) + 1 + inGroup;
  }

  /** Tells readers that an entry of the bucket's group may be freed from now on. */
  announce(bucket: number): void {
    Atomics.add(this.words, bucket & -LINE_WORDS, 1);
  }

  /** Under the stripe's lock: adds a group, if the entries call for one. */
  grow(stripe: number): void {
    const stripes = this.stripes;
    const added = this.lastOf(stripe) + 1;
    if (
      added < this.perStripe &&
      stripes.countOf(stripe, ENTRIES) > ENTRIES_PER_GROUP * added
    ) this.#split(stripe, added);
  }

  #split(stripe: number, added: number): void {
    const words = this.words;
    const stripes = this.stripes;
    const bit = bitAbove(added) >>> 1;
    const from = this.at(stripe, added - bit);
    const to = this.at(stripe, added);
    const cuts = [];
    for (let i = 1; i < LINE_WORDS; i++) {
      const link = this.#linkToTail(from + i, bit << BUCKET_BITS);
      const tail = words[link]! & VALUE;
      if (tail !== NONE) cuts.push(link);
      // Memory that is untouched has no epoch yet.
      if (words[to + i] !== (stripes.epoch | tail)) stripes.fence(to + i, tail);
    }
    // With the lock lost, links were skipped, but the count may not be fenced yet.
    if (!stripes.isHeld) return;
    if (!stripes.swap(this.start + stripe, added - 1, added)) return;
    for (const link of cuts) stripes.swap(link, words[link]! & VALUE, NONE);
    this.announce(from);
  }

  /** The link to the bucket's first entry whose hash has `bit`, or the last link. */
  #linkToTail(link: number, bit: number): number {
    for (;;) {
      const word = this.words[link]!;
      const cell = word & VALUE;
      if (
        cell === NONE || this.stripes.ageOf(word) !== 0 ||
        this.cells.hashOf(cell) & bit
      ) return link;
      link = this.cells.linkOf(cell);
    }
  }

  /** In a takeover: moves what a stripe's buckets lead to into the new epoch, and counts it. */
  fence(stripe: number): void {
    const stripes = this.stripes;
    let entries = 0;
    let cells = 0;
    const count = stripes.fence(this.start + stripe) + 1;
    const end = this.at(stripe, count);
    // A split may have begun to fill the next group.
    if (count < this.perStripe) {
      for (let i = 1; i < LINE_WORDS; i++) stripes.fence(end + i, NONE);
    }
    for (let at = this.at(stripe, 0); at < end; at += LINE_WORDS) {
      for (let bucket = at + 1; bucket < at + LINE_WORDS; bucket++) {
        for (let link = bucket;; entries++) {
          const cell = this.#fenceLink(link, bucket);
          if (cell === NONE) break;
          cells += this.cells.fence(cell);
          link = this.cells.linkOf(cell);
        }
      }
      // A writer may have stopped between its swap and telling the readers.
      this.announce(at);
    }
    stripes.recount(stripe, entries, cells);
  }

  /** Gives the bucket's next entry. It cuts off a tail that a split has left. */
  #fenceLink(link: number, bucket: number): number {
    const cell = this.stripes.fence(link);
    return cell === NONE || this.bucketOf(this.cells.hashOf(cell)) === bucket
      ? cell
      : this.stripes.fence(link, NONE);
  }
}
