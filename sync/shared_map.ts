import {
  checkDuration,
  checkInteger,
  checkOptional,
  checkOptions,
  refusal,
} from "../_internal/check.ts";
import { encode, type Encoded, Refusal } from "../_internal/codec/mod.ts";
import {
  checkSyncCallback,
  checkSyncResult,
  Core,
  type CoreType,
  nameSettings,
  showAs,
} from "./_core.ts";
import { Entry, type Key } from "./_map/entry.ts";
import { type Decide, type Outcome, Table } from "./_map/table.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

/** Options for a `SharedMap`. */
export interface SharedMapOptions extends NameOptions {
  /** All its memory, which is touched only as it is used. From 1 KiB to under 2 GiB. Default: 64 MiB. */
  maxTotalBytes?: number;
  /** When it is full, drop entries that were little used of late. By default a write then throws, and changes no entry. */
  evict?: boolean;
  /** Milliseconds that an entry lives after it was last written. Default: no limit. */
  ttl?: number;
}

const CREATE = "create a SharedMap";
const SET = "set a key of a SharedMap";
const UPDATE = "update a key of a SharedMap";
const INCREMENT = "increment a key of a SharedMap";
const INSTEAD_OF_ASYNC = "a callback that awaits nothing";

const DEFAULT_BYTES = 0x400_0000;
const MIN_BYTES = 1024;
/** An `update` whose callback writes its own key this often would never end. */
const MAX_OWN_CONFLICTS = 1000;

/** An `update` in progress on this thread. */
interface Update {
  readonly key: Key;
  /** The one whose callback called it. */
  readonly outer: Update | undefined;
  /** Whether this thread has written the key since the callback was called. */
  isTouched: boolean;
}

class MapState extends Core {
  readonly threadId = 0;
  #table: Table | undefined;

  /** Made on first use, so that a map from a handle never has memory of its own. */
  get table(): Table {
    const { maxBytes, evict } = this.settings;
    return this.#table ??= Table.create(maxBytes!, evict!);
  }

  share(): SharedArrayBuffer[] {
    this.table.stripes.isShared = true;
    return [this.table.buffer as SharedArrayBuffer];
  }

  adopt([buffer]: SharedArrayBuffer[]): void {
    this.#table = new Table(buffer!, this.settings.evict!);
    this.share();
  }

  /** Writers repair what a dead one left, without being told of its death. */
}

/**
 * A `Map` in shared memory, which any number of threads read and write at once. Each method on one
 * key is atomic. Values are plain data, as for a `BlockingQueue`, and are copied in and out.
 *
 * @typeParam K The type of the keys: strings, numbers or both.
 * @typeParam V The type of the values.
 *
 * @example Usage
 * ```ts
 * import { SharedMap } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const users = new SharedMap<string, { visits: number }>({ evict: true, ttl: 60_000 });
 * users.set("ada", { visits: 1 });
 * users.update("ada", (user) => ({ visits: (user?.visits ?? 0) + 1 }));
 * assertEquals(users.get("ada"), { visits: 2 });
 * ```
 */
export class SharedMap<K extends string | number = string, V = unknown>
  implements Iterable<[K, V]> {
  readonly #state: MapState;
  readonly #ttl: number;
  /** Where `update` keeps what it read. A callback may call `update` too. */
  #spare: Entry | undefined;
  #innermost: Update | undefined;

  static readonly #type: CoreType<MapState> = {
    kind: "SharedMap",
    create: (settings) =>
      new SharedMap({ ...settings, maxTotalBytes: settings.maxBytes }).#state,
  };

  /**
   * Makes an empty map.
   *
   * @throws {RangeError} If `maxTotalBytes` is out of range, or `ttl` is not positive.
   */
  constructor(options?: SharedMapOptions) {
    const { name } = nameSettings(CREATE, options);
    const {
      maxTotalBytes: maxBytes = DEFAULT_BYTES,
      evict = false,
      ttl = Infinity,
    } = options ?? {};
    checkInteger(CREATE, "maxTotalBytes", maxBytes, MIN_BYTES);
    checkOptional(CREATE, "evict", evict, "boolean");
    if (typeof ttl === "number" && ttl <= 0) {
      throw new RangeError(refusal(CREATE, "ttl must be positive", ttl));
    }
    checkDuration(CREATE, "ttl", ttl);
    this.#ttl = ttl;
    const settings = { name, maxBytes, evict, ttl };
    this.#state = new MapState(SharedMap.#type, this, settings);
    showAs(
      SharedMap.prototype,
      (map) => `${map.#state.label} { size: ${map.size} }`,
    );
  }

  /**
   * The map that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle<K extends string | number = string, V = unknown>(
    handle: Handle<"SharedMap">,
  ): SharedMap<K, V> {
    return fromHandle(SharedMap.#type, handle).facade as SharedMap<K, V>;
  }

  /**
   * This map, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"SharedMap"> {
    return toHandle(this.#state);
  }

  /** How many entries it has, without those that have expired. It is exact unless writes overlap it. */
  get size(): number {
    return this.#state.table.size;
  }

  /**
   * A copy of the key's value, or `undefined` if there is none.
   *
   * @throws {TypeError} If the key is not a string or a number.
   */
  get(key: K): V | undefined {
    const table = this.#select(key);
    if (!table.find(table.found)) return undefined;
    table.markUsed();
    return table.found.takeValue() as V;
  }

  /**
   * Whether the key has a value. For eviction, this is not a use.
   *
   * @throws {TypeError} If the key is not a string or a number.
   */
  has(key: K): boolean {
    return this.#select(key).find();
  }

  /**
   * Stores a copy of the value. `ttl` replaces the map's own for this entry.
   *
   * @throws {TypeError} If the key is not a string or a number, or the value is not plain data.
   * @throws {RangeError} If the entry is larger than the map, or the map is full and does not evict.
   */
  set(key: K, value: V, options?: { ttl?: number }): this {
    let ttl = this.#ttl;
    if (options !== undefined) {
      checkOptions(SET, options);
      ({ ttl = ttl } = options);
      checkDuration(SET, "ttl", ttl);
    }
    this.#stage(key, value).renew(ttl);
    this.#write(key);
    return this;
  }

  /**
   * Removes the key, and says whether it had a value.
   *
   * @throws {TypeError} If the key is not a string or a number.
   */
  delete(key: K): boolean {
    this.#select(key);
    return this.#write(key) === "present";
  }

  /** Removes every entry, a part of the map at a time. A write that overlaps it may stay. */
  clear(): void {
    this.#state.table.clear();
  }

  /**
   * The key's value. If there is none, it stores `value` and gives that.
   *
   * @throws {TypeError} If the key is not a string or a number, or the value is not plain data.
   * @throws {RangeError} If the entry is larger than the map, or the map is full and does not evict.
   */
  getOrInsert(key: K, value: V): V {
    const table = this.#select(key);
    if (!table.find(table.found)) {
      this.#stage(key, value).renew(this.#ttl);
      if (this.#write(key, isAbsent) !== "declined") return value;
    }
    table.markUsed();
    return table.found.takeValue() as V;
  }

  /**
   * Replaces the key's value with `fn(value)`, and gives that. Returning `undefined` deletes the
   * key. `fn` runs under no lock, and again if the entry changed meanwhile.
   *
   * @throws {TypeError} If the key is not a string or a number, `fn` is async, or its result is not plain data.
   * @throws {RangeError} If the entry is larger than the map, or the map is full and does not evict.
   */
  update(key: K, fn: (value: V | undefined) => V | undefined): V | undefined {
    checkSyncCallback(UPDATE, INSTEAD_OF_ASYNC, fn);
    const seen = this.#spare ?? new Entry(this.#state.table.shapes);
    const update: Update = { key, outer: this.#innermost, isTouched: false };
    this.#innermost = update;
    this.#spare = undefined;
    try {
      for (let ownConflicts = 0; ownConflicts < MAX_OWN_CONFLICTS;) {
        const wasPresent = this.#select(key).find(seen);
        update.isTouched = false;
        const value = fn(wasPresent ? seen.decode() as V : undefined);
        checkSyncResult(UPDATE, INSTEAD_OF_ASYNC, value);
        if (value === undefined) this.#select(key);
        else this.#stage(key, value);
        if (update.isTouched) ownConflicts++;
        const outcome = this.#write(key, (current, next) => {
          next.renew(current?.ttl ?? this.#ttl);
          return wasPresent ? seen.equals(current) : current === undefined;
        });
        if (outcome !== "declined") return value;
      }
    } finally {
      this.#innermost = update.outer;
      seen.trim();
      this.#spare = seen;
    }
    throw new TypeError(
      refusal(UPDATE, "the callback must not keep writing that key", key),
    );
  }

  /**
   * Adds `by` to the key's number, from 0 if there is none, and gives the sum.
   *
   * @throws {TypeError} If the key is not a string or a number, or its value or `by` is not a number.
   * @throws {RangeError} If `by` is `NaN`, or the map is full and does not evict.
   */
  increment(key: K, by: number = 1): number {
    if (typeof by !== "number" || by !== by) {
      const Class = typeof by === "number" ? RangeError : TypeError;
      throw new Class(refusal(INCREMENT, "by must be a number", by));
    }
    const { found } = this.#select(key);
    let sum = 0;
    const outcome = this.#write(key, (current, next) => {
      const before = current === undefined ? 0 : current.decodeNumber();
      if (before === undefined) return false;
      next.setValue(encode(sum = before + by, MIN_BYTES));
      next.renew(current?.ttl ?? this.#ttl);
      return true;
    });
    if (outcome !== "declined") return sum;
    const action = `increment a key of ${this.#state.label}`;
    throw new TypeError(
      refusal(action, "its value must be a number", found.takeValue()),
    );
  }

  /** The keys, in no particular order. One that is there throughout is seen exactly once. */
  *keys(): IterableIterator<K> {
    for (const key of this.#state.table.keys()) yield key as K;
  }

  /** The values, as for {@linkcode SharedMap.entries}. */
  *values(): IterableIterator<V> {
    for (const [, value] of this.entries()) yield value;
  }

  /** The entries, in no particular order. One that is there throughout is seen exactly once. */
  *entries(): IterableIterator<[K, V]> {
    const { table } = this.#state;
    for (const key of table.keys()) {
      table.select(key);
      if (table.find(table.found)) {
        yield [key as K, table.found.takeValue() as V];
      }
    }
  }

  /** The same as {@linkcode SharedMap.entries}. */
  [Symbol.iterator](): IterableIterator<[K, V]> {
    return this.entries();
  }

  #select(key: K): Table {
    if (typeof key !== "string" && typeof key !== "number") {
      const action = `use a key of ${this.#state.label}`;
      throw new TypeError(
        refusal(action, "it must be a string or a number", key),
      );
    }
    const { table } = this.#state;
    table.select(key);
    return table;
  }

  /** The value is encoded first, since its getters may use this map. */
  #stage(key: K, value: V): Entry {
    let encoded: Encoded;
    try {
      const { maxEntryBytes, shapes } = this.#state.table;
      encoded = encode(value, maxEntryBytes, undefined, shapes);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      if (error.tooLarge) throw this.#spaceError("too large");
      throw new TypeError(
        `Cannot write to ${this.#state.label} as it holds only plain data: value${error.path} is ${error.what}`,
      );
    }
    const { wanted } = this.#select(key);
    wanted.setValue(encoded);
    return wanted;
  }

  #write(key: K, decide?: Decide): Outcome {
    for (let update = this.#innermost; update; update = update.outer) {
      update.isTouched ||= isSameKey(update.key, key);
    }
    const { table } = this.#state;
    const outcome = table.write(decide);
    table.wanted.trim();
    if (decide !== undefined && outcome !== "declined") table.found.trim();
    if (outcome === "full" || outcome === "too large") {
      throw this.#spaceError(outcome);
    }
    return outcome;
  }

  #spaceError(outcome: "full" | "too large"): RangeError {
    const { label, table, settings: { maxBytes, evict } } = this.#state;
    const cause = outcome === "too large"
      ? `the entry is too large: it takes more than the ${table.maxEntryBytes} bytes that a maxTotalBytes of ${maxBytes} can hold`
      : `it is full: raise maxTotalBytes, which is ${maxBytes}${
        evict ? "" : ", or pass { evict: true }"
      }`;
    return new RangeError(`Cannot write to ${label} as ${cause}`);
  }
}

function isAbsent(current: Entry | undefined): boolean {
  return current === undefined;
}

function isSameKey(a: Key, b: Key): boolean {
  return a === b || Object.is(a, b);
}
