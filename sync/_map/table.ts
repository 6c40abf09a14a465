// What a SharedMap does with its one buffer, which holds, in this order:
//
//   header    the hash's seed, and the words of cells.ts
//   stripes   stripes.ts: the writers' locks. Each guards its own groups
//   groups    groups.ts: the index, and how it grows. buckets.ts: why readers need no lock
//   cells     cells.ts: the entries
//   shapes    shapes.ts: the names of their values' fields

import { allocate } from "../../_internal/runtime/platform.ts";
import { simulator } from "../../_internal/simulator.ts";
import { Buckets } from "./buckets.ts";
import { Cells, cellsFor, MAX_CELLS } from "./cells.ts";
import { Entry, type Key } from "./entry.ts";
import { Groups } from "./groups.ts";
import { ShapeTable, shapeTableBytes } from "./shapes.ts";
import { Stripes } from "./stripes.ts";
import * as Layout from "./layout.ts";

const HASH = Layout.HASH;
const BODY_WORDS = Layout.BODY_WORDS;
const CELL_WORDS = Layout.CELL_WORDS;
const NONE = Layout.NONE;
const LINE_WORDS = Layout.LINE_WORDS;
const BUCKETS_PER_GROUP = Layout.BUCKETS_PER_GROUP;
const VALUE = Layout.VALUE;
const ENTRIES = Layout.ENTRIES;
const CELLS = Layout.CELLS;

const MAX_STRIPES = 16;
const MAX_SHAPES = 1024;
/** Writes that find no cells although the counts show some, before the map counts as full. */
const MAX_FAILURES = 32;
/** Cells that an eviction frees beyond the need, so that the next writes succeed at once. */
const MAX_SURPLUS = 32;

/** How a write ended. "absent" and "present" say what the key was before one that took effect. */
export type Outcome = "absent" | "present" | "declined" | "full" | "too large";

/** Runs under the lock, perhaps more than once. It may change the entry to be written, or decline. */
export type Decide = (current: Entry | undefined, next: Entry) => boolean;

export class Table {
  /** The key to look for, and the value to write. */
  declare readonly wanted: Entry;
  declare readonly found: Entry;
  /** The smallest maps have no space for any. */
  declare readonly shapes: ShapeTable | undefined;
  declare readonly stripes: Stripes;
  declare private readonly words: Int32Array;
  /** A copy, as writers keep changing the header's cache line. */
  declare private readonly seed: Int32Array;
  declare private readonly groups: Groups;
  declare private readonly buckets: Buckets;
  declare private readonly cells: Cells;
  declare private readonly evicts: boolean;
  /** The cells that entries may fill. The rest let a full map replace a value. */
  declare private readonly capacity: number;
  #shortfall = 0;
  /** Cells to evict before another search for expired entries is worth its time. */
  #untilExpiryScan = 0;
  /** Stripes take turns, so that each search has the most to find. */
  #lastScanned = 0;

  static create(bytes: number, evicts: boolean): Table {
    const buffer = allocate(bytes);
    new Int32Array(buffer, 0, 2).set(hashSeed());
    const table = new Table(buffer, evicts);
    for (let stripe = 0; stripe < table.stripes.count; stripe++) {
      table.stripes.setFirstExpiry(stripe, Infinity);
    }
    return table;
  }

  constructor(buffer: ArrayBufferLike, evicts: boolean) {
    const slots = Math.min(buffer.byteLength >>> 13, MAX_SHAPES);
    const bytes = buffer.byteLength - shapeTableBytes(slots) & -4;
    this.shapes = slots > 0 ? new ShapeTable(buffer, bytes, slots) : undefined;
    this.wanted = new Entry(this.shapes);
    this.found = new Entry(this.shapes);
    const words = this.words = new Int32Array(buffer, 0, bytes >>> 2);
    this.seed = words.slice(0, 2);
    const doubles = new Float64Array(buffer, 0, bytes >>> 3);
    const stripes = Math.min(2 + (bytes >>> 13), MAX_STRIPES);
    const cellBytes = 4 * CELL_WORDS + 1;
    const groupBytes = 4 * LINE_WORDS + BUCKETS_PER_GROUP * cellBytes;
    const perStripe = Math.ceil(bytes / groupBytes / stripes);
    const index = LINE_WORDS * (1 + stripes);
    const start = index + LINE_WORDS * (1 + stripes * perStripe);
    const cells = Math.min((bytes - 4 * start - 1) / cellBytes | 0, MAX_CELLS);
    this.stripes = new Stripes(words, doubles, stripes);
    this.cells = new Cells(words, doubles, this.stripes, start, cells, evicts);
    this.groups = new Groups(words, this.stripes, this.cells, index, perStripe);
    this.buckets = new Buckets(words, this.cells, this.groups);
    this.capacity = cells - Math.max(cells >>> 5, 2);
    this.evicts = evicts;
  }

  get buffer(): ArrayBufferLike {
    return this.words.buffer;
  }

  get maxEntryBytes(): number {
    return 4 * BODY_WORDS * this.capacity;
  }

  /** Makes `wanted` a removal of `key`. */
  select(key: Key): Entry {
    this.wanted.setKey(key, this.seed[0]!, this.seed[1]!);
    return this.wanted;
  }

  /** Whether the wanted key is present. If so, `into` has its entry. */
  find(into?: Entry): boolean {
    return this.buckets.find(this.wanted, into) ?? this.#findLocked(into);
  }

  #findLocked(into: Entry | undefined): boolean {
    const buckets = this.buckets;
    return this.#readLocked(
      this.groups.stripeOf(this.wanted.words[HASH]!),
      () => buckets.locate(this.wanted, into) ? buckets.isPresent : undefined,
    );
  }

  /** Or a large entry could never be read beside a counter that a thread keeps raising. */
  #readLocked<T>(stripe: number, read: () => T | undefined): T {
    for (;;) {
      this.#lock(stripe);
      const result = read();
      this.stripes.unlock();
      if (result !== undefined) return result;
    }
  }

  /** Counts the entry that was just found as used. */
  markUsed(): void {
    this.cells.markUsed(this.buckets.cell);
  }

  /** The keys of one group after another. */
  *keys(): Generator<Key> {
    for (let stripe = 0; stripe < this.stripes.count; stripe++) {
      for (const rest = [0]; rest.length > 0;) {
        const group = rest.pop()!;
        const read = (isLocked: boolean): Key[] | undefined =>
          this.buckets.keysOf(stripe, group, rest, this.found, isLocked);
        yield* read(false) ?? this.#readLocked(stripe, () => read(true));
      }
    }
  }

  /** Puts `wanted` in the place of its key's entry, in one atomic step. */
  write(decide?: Decide): Outcome {
    const { wanted, found, stripes } = this;
    const buckets = this.buckets;
    const stripe = this.groups.stripeOf(wanted.words[HASH]!);
    for (let failures = 0;;) {
      this.#lock(stripe);
      if (!buckets.locate(wanted, decide && found)) {
        stripes.unlock();
        continue;
      }
      const { cell, isPresent } = buckets;
      if (decide?.(isPresent ? found : undefined, wanted) === false) {
        stripes.unlock();
        return "declined";
      }
      const needed = wanted.valueBytes === 0 ? 0 : cellsFor(wanted.length);
      const old = cell === NONE ? 0 : cellsFor(this.cells.lengthOf(cell));
      const fits = this.#fits(needed, old);
      const isDone = fits && this.#publish(stripe, needed, old);
      const isLost = !isDone && !stripes.isHeld;
      stripes.unlock();
      if (isDone) return isPresent ? "present" : "absent";
      if (needed > this.capacity) return "too large";
      if (isLost) continue;
      // Missing cells are mostly with other writers, which are worth waiting for first.
      if ((!fits || failures > 2) && this.#freeCells()) continue;
      if (failures++ >= (fits || this.evicts ? MAX_FAILURES : 1)) {
        return "full";
      }
      for (let other = 0; other < stripes.count; other++) this.#settle(other);
    }
  }

  /** The old entry's cells count as free, but cannot be used until the new one is in place. */
  #fits(needed: number, old: number): boolean {
    this.#shortfall = 1;
    if (needed <= Math.min(old, 2)) return true;
    if (this.cells.everUsed + needed <= this.capacity) return true;
    const used = this.stripes.total(CELLS) + needed;
    const limit = needed > old ? this.capacity + old : Infinity;
    const shortfall = used - Math.min(limit, this.cells.count);
    if (shortfall > 0) this.#shortfall = shortfall;
    return shortfall <= 0 && needed <= this.capacity;
  }

  /** At the place where the search ended. False if nothing has changed. */
  #publish(
    stripe: number,
    needed: number,
    old: number,
  ): boolean {
    const { wanted, stripes } = this;
    const cells = this.cells;
    const buckets = this.buckets;
    const { bucket, link, cell } = buckets;
    if (needed === 0) {
      return cell === NONE || this.#remove(bucket, link, cell);
    }
    const linked = cell === NONE ? this.words[link]! & VALUE : cell;
    const next = cell === NONE ? linked : cells.nextOf(cell);
    const created = cells.write(wanted, needed, next);
    if (created === NONE) return false;
    const { expiry } = wanted;
    if (expiry !== Infinity && expiry < stripes.firstExpiry(stripe)) {
      stripes.setFirstExpiry(stripe, expiry);
    }
    if (!stripes.swap(link, linked, created)) {
      cells.free(created);
      return false;
    }
    if (cell === NONE) {
      stripes.add(ENTRIES, 1);
      cells.age(needed);
      this.groups.grow(stripe);
    } else this.#retire(bucket, cell);
    stripes.add(CELLS, needed - old);
    return true;
  }

  /** False if the lock has been taken away. */
  #remove(bucket: number, link: number, cell: number): boolean {
    const { stripes } = this;
    const count = cellsFor(this.cells.lengthOf(cell));
    if (!stripes.swap(link, cell, this.cells.nextOf(cell))) return false;
    this.#retire(bucket, cell);
    stripes.add(ENTRIES, -1);
    stripes.add(CELLS, -count);
    return true;
  }

  #retire(bucket: number, cell: number): void {
    this.groups.announce(bucket);
    this.cells.free(cell);
  }

  /** Under the lock: removes the entries that `isDoomed` picks. False if the lock has been taken away. */
  #prune(bucket: number, isDoomed: (cell: number) => boolean): boolean {
    const words = this.words;
    for (let link = bucket;;) {
      this.stripes.beat();
      const word = Atomics.load(words, link);
      if (this.stripes.ageOf(word) !== 0) return false;
      const cell = word & VALUE;
      if (cell === NONE) return true;
      if (!isDoomed(cell)) link = this.cells.linkOf(cell);
      else if (!this.#remove(bucket, link, cell)) return false;
    }
  }

  /** Removes a stripe's entries that have expired by `now`, and counts their cells. */
  #expire(stripe: number, now: number): number {
    let freed = 0;
    let first = Infinity;
    const isDoomed = (cell: number): boolean => {
      const expiry = this.cells.expiryOf(cell);
      if (expiry <= now) freed += cellsFor(this.cells.lengthOf(cell));
      else first = Math.min(first, expiry);
      return expiry <= now;
    };
    const { stripes } = this;
    const groups = this.groups;
    for (let isHeld = false; !isHeld;) {
      this.#lock(stripe);
      const end = groups.at(stripe, groups.lastOf(stripe) + 1);
      let bucket = groups.at(stripe, 0);
      while (stripes.countOf(stripe, ENTRIES) > 0) {
        bucket = this.buckets.nextInUse(bucket, end);
        if (bucket === end || !this.#prune(bucket, isDoomed)) break;
      }
      isHeld = stripes.isHeld;
      if (isHeld) stripes.setFirstExpiry(stripe, first);
      stripes.unlock();
    }
    return freed;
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
  #freeCells(): boolean {
    return this.#untilExpiryScan <= 0 && this.#scanForExpired() ||
      this.evicts && this.#evict();
  }

  /** Says whether there were any. With eviction, a quarter of the map is freed for each scan. */
  #scanForExpired(): boolean {
    const { stripes } = this;
    const now = Date.now();
    let freed = 0;
    for (let left = stripes.count; left > 0; left--) {
      const stripe = (this.#lastScanned + 1) % stripes.count;
      this.#lastScanned = stripe;
      if (stripes.firstExpiry(stripe) > now) continue;
      freed += this.#expire(stripe, now);
      if (this.evicts) this.#untilExpiryScan = (this.capacity >>> 2) - freed;
      else if (freed > 0) break;
    }
    return freed > 0;
  }

  #evict(): boolean {
    const cells = this.cells;
    const goal = this.#shortfall + Math.min(this.capacity >>> 9, MAX_SURPLUS);
    let freed = 0;
    for (let misses = 0; freed < goal && misses < MAX_FAILURES;) {
      const victim = cells.nextVictim();
      if (victim === NONE) break;
      const hash = cells.hashOf(victim);
      const before = freed;
      this.#lock(this.groups.stripeOf(hash));
      this.#prune(this.groups.bucketOf(hash), (cell) => {
        if (cell === victim) freed += cellsFor(cells.lengthOf(cell));
        return cell === victim;
      });
      this.stripes.unlock();
      if (freed > before) continue;
      // It is no entry. If it stayed the only old cell, no entry would ever age.
      cells.markUsed(victim);
      misses++;
    }
    this.#untilExpiryScan -= freed;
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
      this.groups.fence(stripe);
    }
    this.cells.sweep();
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
