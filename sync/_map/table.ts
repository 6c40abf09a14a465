// The hash table of a SharedMap. Its one buffer holds, in this order:
//
//   header    the hash's seed, and the words of cells.ts
//   stripes   see stripes.ts. Each guards a run of groups
//   groups    a cache line each: a sequence number, and 15 buckets that lead to lists of entries
//   cells     see cells.ts
//
// An entry never changes. A writer builds a new one, publishes it with one swap of a link, raises
// the group's sequence number, and only then frees the old one. A reader copies what it finds, and
// tries again if the number has moved. No state tells a reader to wait.

import { allocate } from "../../_internal/runtime/platform.ts";
import { simulator } from "../../_internal/simulator.ts";
import {
  BODY_WORDS,
  CELL_WORDS,
  Cells,
  cellsFor,
  MAX_CELLS,
  NONE,
} from "./cells.ts";
import { Entry, HASH, type Key, keyEnd } from "./entry.ts";
import { CELLS, ENTRIES, LINE_WORDS, Stripes, VALUE } from "./stripes.ts";

const SEED = 0;
const BUCKETS_PER_GROUP = 15;
const MAX_STRIPES = 16;
/** Writes that find no cells although the counts show some, before the map counts as full. */
const MAX_FAILURES = 32;
/** Cells that a thread may take on the strength of one look at every stripe's count. */
const MAX_ALLOWANCE = 64;

/** How a write ended. "absent" and "present" say what the key was before one that took effect. */
export type Outcome = "absent" | "present" | "declined" | "full" | "too large";

/** Runs under the lock, perhaps more than once. It may change the entry to be written, or decline. */
export type Decide = (current: Entry | undefined, next: Entry) => boolean;

export class Table {
  /** The key to look for, and the value to write. */
  readonly wanted: Entry = new Entry();
  readonly found: Entry = new Entry();
  readonly stripes: Stripes;
  readonly #words: Int32Array;
  readonly #cells: Cells;
  readonly #evicts: boolean;
  readonly #firstGroup: number;
  readonly #groupsPerStripe: number;
  /** The cells that entries may fill. The rest let a full map replace a value. */
  readonly #capacity: number;
  readonly #barrier = new Int32Array(1);
  // Where the last search ended: a link, the entry that it leads to, and the one after that.
  #link = 0;
  #cell = NONE;
  #next = NONE;
  #allowance = 0;
  #shortfall = 0;
  /** Evictions to go until a search for expired entries is worth its time. */
  #untilExpiryScan = 0;

  static create(bytes: number, evicts: boolean): Table {
    const table = new Table(allocate(bytes), evicts);
    table.#words.set(hashSeed(), SEED);
    for (let stripe = 0; stripe < table.stripes.count; stripe++) {
      table.stripes.setFirstExpiry(stripe, Infinity);
    }
    return table;
  }

  constructor(buffer: ArrayBufferLike, evicts: boolean) {
    const bytes = buffer.byteLength;
    const words = this.#words = new Int32Array(buffer, 0, bytes >>> 2);
    const doubles = new Float64Array(buffer, 0, bytes >>> 3);
    const stripes = Math.min(2 + (bytes >>> 13), MAX_STRIPES);
    const cellBytes = 4 * CELL_WORDS + 1;
    const groupBytes = 4 * LINE_WORDS + BUCKETS_PER_GROUP * cellBytes;
    this.#groupsPerStripe = Math.ceil(bytes / groupBytes / stripes);
    this.#firstGroup = LINE_WORDS * (1 + stripes);
    const start = this.#startOf(stripes);
    const cells = Math.min((bytes - 4 * start - 1) / cellBytes | 0, MAX_CELLS);
    this.stripes = new Stripes(words, doubles, stripes);
    this.#cells = new Cells(words, doubles, this.stripes, start, cells, evicts);
    this.#capacity = cells - Math.max(cells >>> 5, 2);
    this.#evicts = evicts;
  }

  get buffer(): ArrayBufferLike {
    return this.#words.buffer;
  }

  get maxEntryBytes(): number {
    return 4 * BODY_WORDS * this.#capacity;
  }

  /** The index of a stripe's first group. */
  #startOf(stripe: number): number {
    return this.#firstGroup + LINE_WORDS * this.#groupsPerStripe * stripe;
  }

  #bucketOf(hash: number): number {
    const groups = this.#groupsPerStripe * this.stripes.count;
    const group = (hash >>> 0) * groups / 2 ** 32 | 0;
    return this.#firstGroup + LINE_WORDS * group + 1 +
      ((hash & 0x3ff) * BUCKETS_PER_GROUP >>> 10);
  }

  #stripeOf(bucket: number): number {
    const stripeWords = LINE_WORDS * this.#groupsPerStripe;
    return (bucket - this.#firstGroup) / stripeWords | 0;
  }

  /** Makes `wanted` a removal of `key`. */
  select(key: Key): Entry {
    this.wanted.setKey(key, this.#words[SEED]!, this.#words[SEED + 1]!);
    return this.wanted;
  }

  /** Whether the wanted key is present. If so, `into` has its entry, with the value if asked for. */
  find(into: Entry, withValue: boolean): boolean {
    const words = this.#words;
    const cells = this.#cells;
    const hash = this.wanted.words[HASH]!;
    const bucket = this.#bucketOf(hash);
    const group = bucket & -LINE_WORDS;
    for (;;) {
      const sequence = Atomics.load(words, group);
      let link = bucket;
      let cell = Atomics.load(words, link) & VALUE;
      for (let hops = 1; cell !== NONE; hops++) {
        if (
          cells.hashOf(cell) === hash &&
          this.#copy(cell, into, withValue, group, sequence) &&
          into.hasKeyOf(this.wanted)
        ) break;
        // Links through freed cells may form a circle.
        if (hops % 16 === 0 && this.#hasMoved(group, sequence)) break;
        link = cells.linkOf(cell);
        cell = Atomics.load(words, link) & VALUE;
      }
      this.#next = cell === NONE ? NONE : words[cells.linkOf(cell)]! & VALUE;
      if (this.#hasMoved(group, sequence)) continue;
      this.#link = link;
      this.#cell = cell;
      return cell !== NONE && into.isLive;
    }
  }

  /** False if the entry is known to have been freed. */
  #copy(
    cell: number,
    into: Entry,
    withValue: boolean,
    group: number,
    sequence: number,
  ): boolean {
    const cells = this.#cells;
    const length = withValue
      ? cells.lengthOf(cell)
      : keyEnd(cells.keyInfoOf(cell));
    if (length > into.words.length) {
      if (this.#hasMoved(group, sequence)) return false;
      into.reserve(length);
    }
    cells.read(cell, into.words, length);
    return true;
  }

  #hasMoved(group: number, sequence: number): boolean {
    // On ARM, plain reads may come after a later atomic load, but not after an atomic store.
    Atomics.store(this.#barrier, 0, 0);
    return Atomics.load(this.#words, group) !== sequence;
  }

  /** Counts the entry that was just found as used. */
  markUsed(): void {
    this.#cells.markUsed(this.#cell);
  }

  /** The keys of one bucket after another. Keys never change bucket. */
  *keys(): Generator<Key> {
    const end = this.#startOf(this.stripes.count);
    for (let bucket = this.#firstGroup;;) {
      bucket = this.#nextInUse(bucket, end);
      if (bucket === end) return;
      yield* this.#keysOf(bucket);
    }
  }

  /** The first bucket after `bucket` that has entries, or `end`. */
  #nextInUse(bucket: number, end: number): number {
    const words = this.#words;
    do bucket++; while (
      bucket < end &&
      ((words[bucket]! & VALUE) === NONE || bucket % LINE_WORDS === 0)
    );
    return bucket;
  }

  #keysOf(bucket: number): Key[] {
    const words = this.#words;
    const group = bucket & -LINE_WORDS;
    const sequence = Atomics.load(words, group);
    const keys = [];
    for (let link = bucket;;) {
      const cell = Atomics.load(words, link) & VALUE;
      if (cell !== NONE) this.#copy(cell, this.found, false, group, sequence);
      if (this.#hasMoved(group, sequence)) return this.#keysOf(bucket);
      if (cell === NONE) return keys;
      if (this.found.isLive) keys.push(this.found.key);
      link = this.#cells.linkOf(cell);
    }
  }

  /** Puts `wanted` in the place of its key's entry, in one atomic step. */
  write(decide?: Decide): Outcome {
    const { wanted, found, stripes } = this;
    const bucket = this.#bucketOf(wanted.words[HASH]!);
    const stripe = this.#stripeOf(bucket);
    for (let failures = 0;;) {
      this.#lock(stripe);
      const isPresent = this.find(found, decide !== undefined);
      if (decide?.(isPresent ? found : undefined, wanted) === false) {
        stripes.unlock();
        return "declined";
      }
      const needed = wanted.valueBytes === 0 ? 0 : cellsFor(wanted.length);
      const old = this.#cell === NONE ? 0 : cellsFor(found.length);
      const fits = this.#fits(needed, old);
      const isDone = fits && this.#publish(bucket, stripe, needed, old);
      const isLost = fits && !isDone && !stripes.isHeld;
      stripes.unlock();
      if (isDone) return isPresent ? "present" : "absent";
      if (needed > this.#capacity) return "too large";
      if (isLost) continue;
      // Missing cells are mostly with other writers, which are worth waiting for first.
      if ((!fits || failures > 2) && this.#makeRoom()) continue;
      if (failures++ >= (fits || this.#evicts ? MAX_FAILURES : 1)) {
        return "full";
      }
      for (let other = 0; other < stripes.count; other++) this.#settle(other);
    }
  }

  /** The old entry's cells count as free, but cannot be used until the new one is in place. */
  #fits(needed: number, old: number): boolean {
    this.#shortfall = 1;
    if (needed <= Math.min(old, 2)) return true;
    if (needed <= this.#allowance) {
      this.#allowance -= needed;
      return true;
    }
    const used = this.stripes.total(CELLS) + needed;
    this.#allowance = Math.min(this.#capacity - used >> 8, MAX_ALLOWANCE);
    const limit = needed > old ? this.#capacity + old : Infinity;
    const shortfall = used - Math.min(limit, this.#cells.count);
    if (shortfall > 0) this.#shortfall = shortfall;
    return shortfall <= 0 && needed <= this.#capacity;
  }

  /** At the place that `find` gave. False if nothing has changed. */
  #publish(
    bucket: number,
    stripe: number,
    needed: number,
    old: number,
  ): boolean {
    const { wanted, stripes } = this;
    const cells = this.#cells;
    const cell = this.#cell;
    if (needed === 0) {
      return cell === NONE ||
        this.#remove(bucket, this.#link, cell, this.#next);
    }
    const created = cells.write(wanted, this.#next);
    if (created === NONE) return false;
    if (wanted.expiry < stripes.firstExpiry(stripe)) {
      stripes.setFirstExpiry(stripe, wanted.expiry);
    }
    if (!stripes.swap(this.#link, cell, created)) {
      cells.free(created);
      return false;
    }
    if (cell === NONE) stripes.add(ENTRIES, 1);
    else {
      cells.markUsed(created);
      this.#retire(bucket, cell);
    }
    stripes.add(CELLS, needed - old);
    return true;
  }

  /** False if the lock has been taken away. */
  #remove(bucket: number, link: number, cell: number, next: number): boolean {
    const { stripes } = this;
    const count = cellsFor(this.#cells.lengthOf(cell));
    if (!stripes.swap(link, cell, next)) return false;
    this.#retire(bucket, cell);
    stripes.add(ENTRIES, -1);
    stripes.add(CELLS, -count);
    return true;
  }

  #retire(bucket: number, cell: number): void {
    Atomics.add(this.#words, bucket & -LINE_WORDS, 1);
    this.#cells.free(cell);
  }

  /** Under the lock: removes the entries that `isDoomed` picks. False if the lock has been taken away. */
  #prune(bucket: number, isDoomed: (cell: number) => boolean): boolean {
    const words = this.#words;
    for (let link = bucket;;) {
      this.stripes.beat();
      const word = Atomics.load(words, link);
      if (this.stripes.ageOf(word) !== 0) return false;
      const cell = word & VALUE;
      if (cell === NONE) return true;
      const next = this.#cells.linkOf(cell);
      if (!isDoomed(cell)) link = next;
      else if (!this.#remove(bucket, link, cell, words[next]! & VALUE)) {
        return false;
      }
    }
  }

  /** Removes a stripe's entries that have expired by `now`, and says whether there were any. */
  #expire(stripe: number, now: number): boolean {
    let hasRemoved = false;
    let first = Infinity;
    const isDoomed = (cell: number): boolean => {
      const expiry = this.#cells.expiryOf(cell);
      if (expiry <= now) return hasRemoved = true;
      first = Math.min(first, expiry);
      return false;
    };
    const { stripes } = this;
    const end = this.#startOf(stripe + 1);
    for (let isHeld = false; !isHeld;) {
      this.#lock(stripe);
      let bucket = this.#startOf(stripe);
      while (stripes.countOf(stripe, ENTRIES) > 0) {
        bucket = this.#nextInUse(bucket, end);
        if (bucket === end || !this.#prune(bucket, isDoomed)) break;
      }
      isHeld = stripes.isHeld;
      if (isHeld) stripes.setFirstExpiry(stripe, first);
      stripes.unlock();
    }
    return hasRemoved;
  }

  clear(): void {
    for (let i = 0; i < this.stripes.count; i++) this.#expire(i, Infinity);
  }

  get size(): number {
    const { stripes } = this;
    const now = Date.now();
    for (let stripe = 0; stripe < stripes.count; stripe++) {
      if (stripes.firstExpiry(stripe) <= now) this.#expire(stripe, now);
      else this.#settle(stripe);
    }
    return stripes.total(ENTRIES);
  }

  /** Says whether it has freed anything. */
  #makeRoom(): boolean {
    const { stripes } = this;
    if (--this.#untilExpiryScan < 0) {
      const now = Date.now();
      let hasRemoved = false;
      for (let stripe = 0; stripe < stripes.count; stripe++) {
        if (stripes.firstExpiry(stripe) > now) continue;
        if (this.#expire(stripe, now)) hasRemoved = true;
        if (this.#evicts) this.#untilExpiryScan = stripes.total(ENTRIES) >>> 3;
        else if (hasRemoved) break;
      }
      if (hasRemoved) return true;
    }
    return this.#evicts && this.#evict();
  }

  #evict(): boolean {
    const cells = this.#cells;
    let freed = 0;
    for (let misses = 0; freed < this.#shortfall && misses < MAX_FAILURES;) {
      const victim = cells.nextVictim();
      if (victim === NONE) break;
      const bucket = this.#bucketOf(cells.hashOf(victim));
      const before = freed;
      this.#lock(this.#stripeOf(bucket));
      this.#prune(bucket, (cell) => {
        if (cell === victim) freed += cellsFor(cells.lengthOf(cell));
        return cell === victim;
      });
      this.stripes.unlock();
      if (freed === before) misses++;
    }
    return freed > 0;
  }

  /** Waits out a write in progress, so that what a dead writer left is repaired. */
  #settle(stripe: number): void {
    if (!this.stripes.isLocked(stripe)) return;
    this.#lock(stripe);
    this.stripes.unlock();
  }

  #lock(stripe: number): void {
    while (!this.stripes.lock(stripe)) this.#takeOver();
  }

  /** Marks what the buckets lead to with the new epoch, counts it, and frees the rest. */
  #takeOver(): void {
    const { stripes } = this;
    for (let stripe = 0; stripe < stripes.count; stripe++) {
      let entries = 0;
      let cells = 0;
      const end = this.#startOf(stripe + 1);
      for (let at = this.#startOf(stripe); at < end; at += LINE_WORDS) {
        for (let bucket = at + 1; bucket < at + LINE_WORDS; bucket++) {
          for (let cell = stripes.fence(bucket); cell !== NONE; entries++) {
            cells += this.#cells.fence(cell);
            cell = stripes.fence(this.#cells.linkOf(cell));
          }
        }
        // A writer may have stopped between its swap and telling the readers.
        Atomics.add(this.#words, at, 1);
      }
      stripes.recount(stripe, entries, cells);
    }
    this.#cells.sweep();
    stripes.endTakeover();
  }
}

function hashSeed(): ArrayLike<number> {
  try {
    // A simulation seeds `Math.random`, so that a replay iterates in the same order.
    if (!simulator()) return crypto.getRandomValues(new Int32Array(2));
  } catch {
    // workerd refuses while a module loads.
  }
  return [Math.random() * 2 ** 32, Math.random() * 2 ** 32];
}
