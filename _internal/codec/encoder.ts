// Walks a value as structured clone does, reading each property once.

import * as Tag from "./format.ts";
import {
  errorClassOf,
  errorParts,
  hasHoles,
  isDetached,
  isPlatformObject,
  isResizable,
  isUserTagged,
  nameOf,
  type Properties,
  step,
  viewKindOf,
  within,
} from "./inspect.ts";
import { Refusal, type Region, Writer } from "./writer.ts";
import { isProxy } from "../runtime/platform.ts";

/** The deepest nesting accepted, which is past where structured clone runs out of stack. */
export const MAX_DEPTH = 10_000;
/** Containers are postponed at each multiple of this depth, so the walk needs little stack. */
const STACK_DEPTH = 128;
/** Up to this many objects, a search of the list beats a Map. */
const FEW_OBJECTS = 16;
/** Up to this many objects, remembering keys costs more than it saves. */
const FEW_RECORDS = 4;
/** With an `Aside`, strings of this length are offered to it, and speed comes before size. */
const LONG_STRING = 1024;

/** Takes what travels beside the bytes. The decoder is given the same values, by index. */
export interface Aside {
  /** Has first pick of long strings, and of objects that are not plain. Gives an index, or -1. */
  offer(value: object | string): number;
  /** Must take an object that the format does not cover. Gives its index. */
  keep(value: object): number;
}

/** An encoded value, in a scratch buffer that is the caller's until `release`. */
export interface Encoded {
  readonly size: number;
  /** Copies exactly `size` bytes. */
  copyTo(target: Region, offset: number): void;
  /** The bytes, in a buffer of their own. */
  slice(): ArrayBuffer;
  /** Lets the next `encode` use the scratch buffer. Skipping it only costs an allocation. */
  release(): void;
}

const { hasOwnProperty, toString } = Object.prototype;

let spare: Encoder | undefined;

/**
 * Throws a `Refusal` for a value that is not covered or needs more than `limit` bytes, and
 * whatever a getter throws. Without `aside`, only plain data is covered.
 */
export function encode(value: unknown, limit: number, aside?: Aside): Encoded {
  const encoder = spare ?? new Encoder();
  // A getter may encode something else meanwhile.
  spare = undefined;
  return encoder.run(value, false, limit, aside);
}

/** As `encode`, for a list of arguments: only its elements count, and not its identity. */
export function encodeList(
  list: readonly unknown[],
  limit: number,
  aside?: Aside,
): Encoded {
  const encoder = spare ?? new Encoder();
  spare = undefined;
  return encoder.run(list, true, limit, aside);
}

class Encoder extends Writer implements Encoded {
  #aside: Aside | undefined;
  #objects: (object | undefined)[] = [];
  #count = 0;
  /** Every object so far, in order, once there are more than a few. */
  #seen: Set<unknown> | undefined;
  /** The start of `#seen`, as far as repeats have needed it, and the rest. */
  #numbers: Map<unknown, number> | undefined;
  #unnumbered: Iterator<unknown> | undefined;
  #postponed: [tag: number, value: object, depth: number][] | undefined;

  run(value: unknown, isList: boolean, limit: number, aside?: Aside): this {
    this.reset(limit);
    this.#aside = aside;
    try {
      if (isList) {
        this.byte(Tag.ARRAY);
        this.#count = 1;
        this.#elements(value as unknown[], 0);
      } else {
        this.#value(value, 0);
      }
      if (this.#postponed !== undefined) this.#finishPostponed();
    } catch (error) {
      this.release();
      throw error;
    } finally {
      this.#forget();
    }
    return this;
  }

  release(): void {
    this.reset(0);
    spare = this;
  }

  #forget(): void {
    const count = Math.min(this.#count, FEW_OBJECTS);
    for (let i = 0; i < count; i++) this.#objects[i] = undefined;
    this.#count = 0;
    this.#aside = this.#postponed = undefined;
    this.#seen = this.#numbers = this.#unnumbered = undefined;
  }

  #finishPostponed(): void {
    for (const [tag, value, depth] of this.#postponed!) {
      try {
        this.#body(tag, value, depth);
      } catch (error) {
        throw within(error, "…");
      }
    }
  }

  #value(value: unknown, depth: number): void {
    if (typeof value === "number") return this.number(value);
    if (typeof value === "string") {
      return value.length < LONG_STRING || this.#aside === undefined
        ? this.string(value)
        : this.#longString(value);
    }
    if (typeof value === "object") {
      return value === null ? this.byte(Tag.NULL) : this.#object(value, depth);
    }
    if (typeof value === "boolean") {
      return this.byte(value ? Tag.TRUE : Tag.FALSE);
    }
    if (value === undefined) return this.byte(Tag.UNDEFINED);
    if (typeof value === "bigint") return this.bigint(value);
    if (typeof value === "symbol") throw new Refusal(`the ${String(value)}`);
    const { name } = value as { name: unknown };
    throw new Refusal(
      typeof name === "string" && name ? `the function ${name}` : "a function",
    );
  }

  #longString(value: string): void {
    if (!this.#offer(value)) this.longString(value);
  }

  #object(value: object, depth: number): void {
    const number = this.#numberOf(value);
    if (number !== -1) return this.tagged(Tag.REFERENCE, number);
    if (isProxy(value)) throw new Refusal("a Proxy");
    if (Array.isArray(value)) return this.#container(Tag.ARRAY, value, depth);
    if (Object.getPrototypeOf(value) !== Object.prototype) {
      if (!this.#offer(value)) this.#instance(value, depth);
    } else if (depth < STACK_DEPTH - 1) {
      this.byte(Tag.OBJECT);
      this.#properties(value as Properties, depth + 1);
    } else this.#container(Tag.OBJECT, value, depth);
  }

  /** The reference number of an object met before. A new one gets the next, and gives -1. */
  #numberOf(value: object): number {
    const count = this.#count;
    if (count < FEW_OBJECTS) {
      for (let i = 0; i < count; i++) if (this.#objects[i] === value) return i;
      this.#objects[count] = value;
    } else {
      // Most values have no repeats, and a Set tells that with one search.
      const seen = this.#seen ??= new Set(this.#objects);
      const { size } = seen;
      if (seen.add(value).size === size) return this.#numberOfRepeat(value);
    }
    this.#count++;
    return -1;
  }

  #numberOfRepeat(value: object): number {
    const numbers = this.#numbers ??= new Map();
    const unnumbered = this.#unnumbered ??= this.#seen!.values();
    while (!numbers.has(value)) {
      numbers.set(unnumbered.next().value, numbers.size);
    }
    return numbers.get(value)!;
  }

  #offer(value: object | string): boolean {
    const index = this.#aside?.offer(value) ?? -1;
    if (index !== -1) this.tagged(Tag.ASIDE, index);
    return index !== -1;
  }

  #instance(value: object, depth: number): void {
    if (ArrayBuffer.isView(value)) return this.#bufferView(value, depth);
    const kind = toString.call(value).slice(8, -1);
    if (kind === "Object") {
      // Only where values behave as under structured clone may one lose its class.
      if (this.#aside !== undefined || Object.getPrototypeOf(value) === null) {
        return this.#container(Tag.OBJECT, value, depth);
      }
    } else if (value instanceof Map) {
      return this.#container(Tag.MAP, value, depth);
    } else if (value instanceof Set) {
      return this.#container(Tag.SET, value, depth);
    } else if (kind === "Date") {
      this.byte(Tag.DATE);
      return this.float(Date.prototype.getTime.call(value));
    } else if (value instanceof RegExp) {
      this.byte(Tag.REGEXP);
      this.string(value.source);
      return this.string(value.flags);
    } else if (value instanceof ArrayBuffer) {
      if (isDetached(value)) throw new Refusal("a detached ArrayBuffer");
      if (!isResizable(value)) return this.buffer(new Uint8Array(value));
    } else if (this.#aside !== undefined) {
      if (
        kind === "Error" ||
        value instanceof Error && !isPlatformObject(value, kind)
      ) return this.#container(Tag.ERROR, value, depth);
      if (isUserTagged(value, kind)) {
        return this.#container(Tag.OBJECT, value, depth);
      }
    }
    this.#uncovered(value);
  }

  #uncovered(value: object): void {
    if (this.#aside === undefined) throw new Refusal(nameOf(value));
    this.tagged(Tag.ASIDE, this.#aside.keep(value));
  }

  #bufferView(value: ArrayBufferView, depth: number): void {
    const { buffer } = value;
    if (isDetached(buffer)) throw new Refusal("a detached ArrayBuffer");
    const kind = viewKindOf(value);
    // Nothing tells whether a view follows the length of a resizable buffer.
    if (kind === -1 || isResizable(buffer)) return this.#uncovered(value);
    this.byte(Tag.VIEW);
    this.byte(kind);
    this.float(value.byteOffset);
    this.float(kind === 0 ? value.byteLength : (value as Uint8Array).length);
    this.#object(buffer, depth);
  }

  #container(tag: number, value: object, outer: number): void {
    const depth = outer + 1;
    if (depth > MAX_DEPTH) {
      throw new Refusal(`a value nested more than ${MAX_DEPTH} deep`);
    }
    const postpone = depth % STACK_DEPTH === 0;
    if (postpone) this.byte(Tag.POSTPONED);
    this.byte(tag);
    if (tag === Tag.ERROR) this.byte(errorClassOf(value as Error));
    if (postpone) (this.#postponed ??= []).push([tag, value, depth]);
    else this.#body(tag, value, depth);
  }

  #body(tag: number, value: object, depth: number): void {
    if (tag === Tag.OBJECT) this.#properties(value as Properties, depth);
    else if (tag === Tag.ARRAY) this.#array(value as unknown[], depth);
    else if (tag === Tag.ERROR) this.#properties(errorParts(value), depth);
    else this.#collection(tag, value, depth);
  }

  #properties(value: Properties, depth: number): void {
    const mayRepeat = this.#count > FEW_RECORDS;
    let key = "";
    try {
      for (key in value) {
        if (!hasOwnProperty.call(value, key)) continue;
        if (mayRepeat) this.key(key);
        else this.string(key);
        this.#value(value[key], depth);
      }
    } catch (error) {
      throw within(error, step(key));
    }
    this.byte(Tag.END);
  }

  #array(value: unknown[], depth: number): void {
    // Listing the values is ten times cheaper than listing the keys, and also shows named ones.
    const values = Object.values(value);
    if (values.length === value.length && !hasHoles(value)) {
      return this.#elements(values, depth);
    }
    const properties: Properties = Object.create(null);
    Object.keys(value).forEach((key, i) => properties[key] = values[i]);
    this.tagged(Tag.KEYED, value.length);
    this.#properties(properties, depth);
  }

  #elements(values: readonly unknown[], depth: number): void {
    const length = values.length;
    this.tagged(Tag.DENSE, length);
    let i = 0;
    try {
      for (; i < length; i++) this.#value(values[i], depth);
    } catch (error) {
      throw within(error, `[${i}]`);
    }
  }

  #collection(tag: number, value: object, depth: number): void {
    // Listed first, since a getter further in may change the collection.
    const items: unknown[] = [];
    if (tag === Tag.SET) {
      Set.prototype.forEach.call(value, (v) => items.push(v));
    } else Map.prototype.forEach.call(value, (v, key) => items.push(key, v));
    let i = 0;
    try {
      for (; i < items.length; i++) this.#value(items[i], depth);
    } catch (error) {
      const part = tag === Tag.SET || i % 2 === 1 ? "values" : "keys";
      throw within(error, `.${part}()[${tag === Tag.SET ? i : i >> 1}]`);
    }
    this.byte(Tag.END);
  }
}
