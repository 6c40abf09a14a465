// The field names that a SharedMap's values have in common, so that an entry need not spell them out.
// A shape is another shape and one more name, as with an engine's hidden classes.
//
// They lie in a hash table that takes no lock and never forgets. Its slots are numbered from 1, and
// each has a state word and a record: the parent's number, the name's length, and its code units.
//
//   EMPTY → WRITING → the hash, with its READY bit
//
// A search ends at a WRITING slot, so no shape gets two numbers. Nobody waits for that slot: a name
// that has no shape is spelled out, also if the slot's writer has died.

import type { Setter, Shape, Shapes } from "../../_internal/codec/mod.ts";
import { setterFor } from "./setters.ts";

const EMPTY = 0;
const WRITING = 2;
const READY = 1;

// Code units of a record.
const PARENT = 0;
const LENGTH = 1;
const NAME = 2;
const RECORD_UNITS = 32;

const MAX_PROBES = 8;
/** An object with more fields is most likely a dictionary. */
const MAX_KEYS = 64;
const REMEMBERED_MISSES = 1024;

export function shapeTableBytes(slots: number): number {
  return slots * (4 + 2 * RECORD_UNITS);
}

/** One thread's copy of a shape. */
class KnownShape implements Shape {
  declare readonly number: number;
  declare readonly keys: readonly string[];
  declare readonly setters: readonly Setter[];
  declare private readonly key: string | undefined;
  declare private readonly table: ShapeTable;
  #children: Map<string, KnownShape> | undefined;
  #lastChild: KnownShape | undefined;

  constructor(
    table: ShapeTable,
    number: number,
    keys: readonly string[],
    setters: readonly Setter[],
  ) {
    this.table = table;
    this.number = number;
    this.keys = keys;
    this.setters = setters;
    this.key = keys.at(-1);
  }

  with(key: string): KnownShape | undefined {
    const last = this.#lastChild;
    return last !== undefined && last.key === key ? last : this.#child(key);
  }

  #child(key: string): KnownShape | undefined {
    let child = this.#children?.get(key);
    if (child === undefined) {
      child = this.table.find(this, key);
      if (child === undefined) return undefined;
      (this.#children ??= new Map()).set(key, child);
    }
    return this.#lastChild = child;
  }
}

function hashOf(parent: number, name: string): number {
  let hash = Math.imul(parent + 1, 0x9e3779b1);
  for (let i = 0; i < name.length; i++) {
    hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  }
  return Math.imul(hash ^ hash >>> 15, 0x85ebca6b) | READY;
}

export class ShapeTable implements Shapes {
  readonly empty: Shape = new KnownShape(this, 0, [], []);
  readonly #known = [this.empty as KnownShape];
  readonly #states: Int32Array;
  readonly #records: Uint16Array;
  /** The hashes of shapes that this thread lacked of late. */
  readonly #misses = new Set<number>();

  constructor(buffer: ArrayBufferLike, offset: number, slots: number) {
    this.#states = new Int32Array(buffer, offset, slots);
    this.#records = new Uint16Array(
      buffer,
      offset + 4 * slots,
      slots * RECORD_UNITS,
    );
  }

  at(number: number): KnownShape {
    return this.#known[number] ?? this.#load(number);
  }

  #load(number: number): KnownShape {
    // It orders the plain reads of the record.
    Atomics.load(this.#states, number - 1);
    const records = this.#records;
    const at = (number - 1) * RECORD_UNITS;
    const units = records.subarray(
      at + NAME,
      at + NAME + records[at + LENGTH]!,
    );
    // A string that has been a key is interned, and so is quick to compare and to set.
    const [key] = Object.keys({ [String.fromCharCode(...units)]: 0 });
    const parent = this.at(records[at + PARENT]!);
    const keys = [...parent.keys, key!];
    const setters = [...parent.setters, setterFor(keys)];
    return this.#known[number] = new KnownShape(this, number, keys, setters);
  }

  /** Adds it only when it is missed again, so that a name that is written once takes no slot. */
  find(parent: Shape, key: string): KnownShape | undefined {
    if (
      key.length > RECORD_UNITS - NAME || key === "__proto__" ||
      parent.keys.length === MAX_KEYS
    ) return undefined;
    const states = this.#states;
    const hash = hashOf(parent.number, key);
    for (let probe = 0; probe < MAX_PROBES; probe++) {
      const slot = ((hash >>> 8) + probe) % states.length;
      let state = states[slot]!;
      if (state === EMPTY) {
        if (!this.#wasMissed(hash)) break;
        state = Atomics.compareExchange(states, slot, EMPTY, WRITING);
        if (state === EMPTY) return this.#add(slot, parent, key, hash);
      }
      if (state === WRITING) break;
      if (state !== hash) continue;
      const shape = this.at(slot + 1);
      const itsParent = this.#records[slot * RECORD_UNITS + PARENT];
      if (itsParent === parent.number && shape.keys.at(-1) === key) {
        return shape;
      }
    }
    return undefined;
  }

  #wasMissed(hash: number): boolean {
    const misses = this.#misses;
    if (misses.has(hash)) return true;
    if (misses.size === REMEMBERED_MISSES) misses.clear();
    misses.add(hash);
    return false;
  }

  #add(slot: number, parent: Shape, key: string, hash: number): KnownShape {
    const records = this.#records;
    const at = slot * RECORD_UNITS;
    records[at + PARENT] = parent.number;
    records[at + LENGTH] = key.length;
    for (let i = 0; i < key.length; i++) {
      records[at + NAME + i] = key.charCodeAt(i);
    }
    Atomics.store(this.#states, slot, hash);
    return this.at(slot + 1);
  }
}
