// Walks a value as structured clone does, reading each property once.

import { toText } from "./classes.ts";
import * as Tag from "./format.ts";
import {
  errorClassOf,
  errorParts,
  hasFields,
  hasHoles,
  isDetached,
  isPlatformObject,
  isPooled,
  isResizable,
  itemsOf,
  itemStep,
  kindOf,
  nameOf,
  type Properties,
  step,
  viewKindOf,
  within,
} from "./inspect.ts";
import {
  type Loss,
  Losses,
  lossOfClone,
  lossOfError,
  lossOfFields,
  lossOfListed,
  traitsOf,
  WASTED_BYTES,
} from "./losses.ts";
import type { Aside, Encoded, Shapes } from "./types.ts";
import { Refusal, Writer } from "./writer.ts";
import { isProxy } from "../runtime/platform.ts";

// Copies, since the compiler folds a constant of this module but not an import.
const OBJECT = Tag.OBJECT;
const SHAPED = Tag.SHAPED;
const END = Tag.END;
const TRUE = Tag.TRUE;
const FALSE = Tag.FALSE;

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

const hasOwnProperty =
  /* @__PURE__ */ (() => Object.prototype.hasOwnProperty)();

let spare: Encoder | undefined;

/**
 * Throws a `Refusal` for a value that is not covered or needs more than `limit` bytes, and
 * whatever a getter throws. Without `aside`, only plain data is covered.
 */
export function encode(
  value: unknown,
  limit: number,
  aside?: Aside,
  shapes?: Shapes,
): Encoded {
  const encoder = spare ?? new Encoder();
  // A getter may encode something else meanwhile.
  spare = undefined;
  return encoder.run(value, false, limit, aside, shapes);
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
  #shapes: Shapes | undefined;
  #losses: Losses | undefined;
  #objects: (object | undefined)[] = [];
  #count = 0;
  /** Every object so far, in order, once there are more than a few. */
  #seen: Set<unknown> | undefined;
  /** The start of `#seen`, as far as repeats have needed it, and the rest. */
  #numbers: Map<unknown, number> | undefined;
  #unnumbered: Iterator<unknown> | undefined;
  #postponed: [tag: number, value: object, depth: number][] | undefined;

  run(
    value: unknown,
    isList: boolean,
    limit: number,
    aside?: Aside,
    shapes?: Shapes,
  ): this {
    this.reset(limit);
    this.#aside = aside;
    this.#shapes = shapes;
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
      const losses = this.#losses;
      this.#forget();
      losses?.report(value, aside);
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
    this.#aside = this.#shapes = this.#losses = undefined;
    if (count < FEW_OBJECTS) return;
    this.#seen = this.#numbers = this.#unnumbered = undefined;
    this.#postponed = undefined;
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
      return this.byte(value ? TRUE : FALSE);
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
    if (Array.isArray(value)) {
      if (!this.#listed(value, depth)) this.#container(Tag.ARRAY, value, depth);
    } else if (Object.getPrototypeOf(value) !== Object.prototype) {
      if (!this.#listed(value, depth) && !this.#offer(value)) {
        this.#instance(value, depth, false);
      }
    } else if (depth < STACK_DEPTH - 1) {
      if (this.#shapes) return this.#shaped(value as Properties, depth + 1);
      this.byte(OBJECT);
      this.#properties(value as Properties, depth + 1);
    } else this.#container(OBJECT, value, depth);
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

  /** Writes nothing, and returns false, unless the value is of a listed class. */
  #listed(value: object, depth: number): boolean {
    const name = this.#aside?.classes?.nameOf(value);
    if (name === undefined) return false;
    this.byte(Tag.LISTED);
    this.key(name);
    let isWhole = true;
    if (Array.isArray(value)) this.#container(Tag.ARRAY, value, depth);
    else if (!this.#offer(value)) {
      isWhole = this.#instance(value, depth, true);
      if (!ArrayBuffer.isView(value)) this.#note(value, lossOfListed(value));
    }
    this.#value(isWhole ? undefined : { ...value }, depth);
    return true;
  }

  /** Gives false if it leaves out enumerable fields that the value may have. */
  #instance(value: object, depth: number, isListed: boolean): boolean {
    if (ArrayBuffer.isView(value)) {
      this.#bufferView(value, depth);
      return true;
    }
    const kind = kindOf(value);
    if (kind !== "Object" && this.#builtIn(value, kind, depth, isListed)) {
      return false;
    }
    const prototype = Object.getPrototypeOf(value);
    if (kind !== "Object" || prototype !== null) {
      // Only where values behave as under structured clone may one lose its class.
      if (this.#aside === undefined) throw new Refusal(nameOf(value));
      const isOpaque = kind === "Object"
        ? traitsOf(value).isHost && !this.#aside.isStored
        // One with no fields has nothing to lose, and may be of a class that is not global.
        : !isListed && !hasFields(value) || isPlatformObject(value, kind);
      if (isOpaque) {
        this.#note(value, lossOfClone(value));
        this.#uncovered(value);
        return false;
      }
      if (!isListed) this.#note(value, lossOfFields(value));
    }
    this.#container(OBJECT, value, depth);
    return true;
  }

  /** Writes nothing, and returns false, unless the value is of a class that the format knows. */
  #builtIn(
    value: object,
    kind: string,
    depth: number,
    isListed: boolean,
  ): boolean {
    if (value instanceof Map) {
      this.#container(Tag.MAP, value, depth);
    } else if (value instanceof Set) {
      this.#container(Tag.SET, value, depth);
    } else if (kind === "Date") {
      this.byte(Tag.DATE);
      this.float(Date.prototype.getTime.call(value));
    } else if (value instanceof RegExp) {
      this.byte(Tag.REGEXP);
      this.string(value.source);
      this.string(value.flags);
    } else if (value instanceof ArrayBuffer) {
      if (isDetached(value)) throw new Refusal("a detached ArrayBuffer");
      if (isResizable(value)) this.#uncovered(value);
      else this.buffer(new Uint8Array(value));
    } else if (
      kind === "Error" ||
      value instanceof Error && !isPlatformObject(value, kind)
    ) {
      if (this.#aside === undefined) return false;
      if (!isListed) this.#note(value, lossOfError(value));
      this.#container(Tag.ERROR, value, depth);
    } else {
      const text = isListed || !hasFields(value)
        ? toText(value, kind)
        : undefined;
      if (text === undefined) return false;
      this.byte(Tag.TEXT_FORM);
      this.string(kind);
      this.string(text);
    }
    return true;
  }

  #note(value: object, loss: Loss | undefined): void {
    if (loss !== undefined) (this.#losses ??= new Losses()).add(value, loss);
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
    const isAlone = value.byteLength < buffer.byteLength && isPooled(value);
    this.byte(Tag.VIEW);
    this.byte(kind);
    this.float(isAlone ? 0 : value.byteOffset);
    this.float(kind === 0 ? value.byteLength : (value as Uint8Array).length);
    if (isAlone) {
      const own = new Uint8Array(buffer, value.byteOffset, value.byteLength);
      this.#numberOf(own);
      return this.buffer(own);
    }
    if (buffer.byteLength > WASTED_BYTES && buffer instanceof ArrayBuffer) {
      (this.#losses ??= new Losses()).addView(value);
    }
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
    if (tag === OBJECT) this.#properties(value as Properties, depth);
    else if (tag === Tag.ARRAY) this.#array(value as unknown[], depth);
    else if (tag !== Tag.ERROR) this.#collection(tag === Tag.SET, value, depth);
    else {
      const isListed = this.#aside?.classes?.nameOf(value) !== undefined;
      this.#properties(errorParts(value, isListed), depth);
    }
  }

  #properties(value: Properties, depth: number): void {
    const mayRepeat = this.#count > FEW_RECORDS;
    let key = "";
    try {
      for (key in value) {
        if (!hasOwnProperty.call(value, key)) continue;
        if (mayRepeat) this.key(key);
        else this.name(key);
        this.#value(value[key], depth);
      }
    } catch (error) {
      throw within(error, step(key));
    }
    this.byte(END);
  }

  #shaped(value: Properties, depth: number): void {
    const at = this.size;
    this.byte(OBJECT);
    const mayRepeat = this.#count > FEW_RECORDS;
    let shape = this.#shapes!.empty;
    let isInShape = true;
    let key = "";
    try {
      for (key in value) {
        if (!hasOwnProperty.call(value, key)) continue;
        const longer = isInShape ? shape.with(key) : undefined;
        if (longer !== undefined) {
          if (shape.number === 0) this.placeholder();
          shape = longer;
        } else {
          isInShape = false;
          if (mayRepeat) this.key(key);
          else this.name(key);
        }
        this.#value(value[key], depth);
      }
    } catch (error) {
      throw within(error, step(key));
    }
    if (shape.number !== 0) this.patch(at, SHAPED, shape.number);
    this.byte(END);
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

  #collection(isSet: boolean, value: object, depth: number): void {
    // Listed first, since a getter further in may change the collection.
    const items = itemsOf(value, isSet);
    let i = 0;
    try {
      for (; i < items.length; i++) this.#value(items[i], depth);
    } catch (error) {
      throw within(error, itemStep(isSet, i));
    }
    this.byte(END);
  }
}
