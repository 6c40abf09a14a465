// Rebuilds a value from bytes that the encoder wrote. It runs none of the user's code.

import { type Classes, fromText } from "./classes.ts";
import * as Tag from "./format.ts";
import { nativeText } from "../runtime/platform.ts";
import { define } from "../util/define.ts";
import type { Properties } from "./inspect.ts";
import type { Shapes } from "./types.ts";
import { copyOf, Region } from "./writer.ts";

// Copies, since the compiler folds a constant of this module but not an import.
const INT32 = Tag.INT32;
const FLOAT64 = Tag.FLOAT64;
const LATIN1 = Tag.LATIN1;
const OBJECT = Tag.OBJECT;
const SHAPED = Tag.SHAPED;
const ARRAY = Tag.ARRAY;
const UNDEFINED = Tag.UNDEFINED;
const NULL = Tag.NULL;
const FALSE = Tag.FALSE;
const TRUE = Tag.TRUE;
const END = Tag.END;
const KNOWN_KEY = Tag.KNOWN_KEY;

/** A power of two. */
const CACHED_KEYS = 512;
const FEW_UNITS = 16;
/** How many code units `fromCharCode` is given at once. */
const UNITS_AT_ONCE = 4096;
/** From this many bytes, it pays to decode text where it lies. */
const LONG_TEXT = 1024;
const LARGEST_SCRATCH = 0x20_0000; // 2 MB

type ViewClass = new (
  buffer: unknown,
  offset: number,
  length: number,
) => object;

/** Recent property names, by hash: a name that the engine already knows is much cheaper to set. */
let keys: string[] | undefined;
/** An array of each short length, to pass code units in. */
const unitArrays: number[][] = [];
let utf8: TextDecoder | undefined;
/** Reused for text, since fresh memory costs more than the decoding. */
let scratch: Uint8Array | undefined;

/** Up to `FEW_UNITS` of Latin-1. Spelled out, the call is much quicker than through `apply`. */
// deno-fmt-ignore
function fewUnits(b: Uint8Array, i: number, length: number): string {
  const text = String.fromCharCode;
  switch (length) {
    case 1: return text(b[i]);
    case 2: return text(b[i], b[i+1]);
    case 3: return text(b[i], b[i+1], b[i+2]);
    case 4: return text(b[i], b[i+1], b[i+2], b[i+3]);
    case 5: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4]);
    case 6: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5]);
    case 7: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6]);
    case 8: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7]);
    case 9: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8]);
    case 10: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9]);
    case 11: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9], b[i+10]);
    case 12: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9], b[i+10], b[i+11]);
    case 13: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9], b[i+10], b[i+11], b[i+12]);
    case 14: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9], b[i+10], b[i+11], b[i+12], b[i+13]);
    case 15: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9], b[i+10], b[i+11], b[i+12], b[i+13], b[i+14]);
    case 16: return text(b[i], b[i+1], b[i+2], b[i+3], b[i+4], b[i+5], b[i+6], b[i+7], b[i+8], b[i+9], b[i+10], b[i+11], b[i+12], b[i+13], b[i+14], b[i+15]);
    default: return "";
  }
}

/** Reads values out of one buffer, shared or not. What it returns never points into the buffer. */
export class Decoder extends Region {
  readonly #shapes: Shapes | undefined;
  #start = 0;
  #at = 0;
  #aside: readonly unknown[] | undefined;
  readonly #objects: unknown[] = [];
  #count = 0;
  readonly #keys: string[] = [];
  #keyCount = 0;
  #postponed: [tag: number, value: object][] | undefined;
  #listed: [name: string, value: object, fields?: Properties][] | undefined;

  constructor(buffer: ArrayBufferLike, shapes?: Shapes) {
    super(buffer);
    this.#shapes = shapes;
  }

  /** The value at `offset`. `aside` holds the values that travelled beside the bytes. */
  decode(
    offset: number,
    aside?: readonly unknown[],
    classes?: Classes,
  ): unknown {
    this.#at = this.#start = offset;
    // A call that a timeout of `node:vm` stopped has run no `finally`.
    if (this.#count > 0) this.#forget();
    this.#aside = aside;
    try {
      const value = this.#value();
      if (this.#postponed !== undefined) {
        for (const [tag, container] of this.#postponed) {
          this.#fill(tag, container);
        }
      }
      if (this.#listed !== undefined) this.#restore(classes);
      return value;
    } finally {
      this.#forget();
    }
  }

  /** It comes last, so that no setter or method of the user's runs while an instance is filled. */
  #restore(classes: Classes | undefined): void {
    for (const [name, value, fields] of this.#listed!) {
      if (fields !== undefined) {
        for (const key of Object.keys(fields)) {
          define(value, key, fields[key], true);
        }
      }
      classes?.restore(value, name);
    }
  }

  #forget(): void {
    for (let i = 0; i < this.#count; i++) this.#objects[i] = undefined;
    if (this.#count > 1024) this.#objects.length = 0;
    this.#count = this.#keyCount = 0;
    this.#aside = this.#postponed = this.#listed = undefined;
  }

  #value(): unknown {
    const tag = this.bytes[this.#at++];
    switch (tag) {
      case INT32:
        return this.view.getInt32(this.#skip(4), true);
      case FLOAT64:
        return this.#float();
      case LATIN1:
        return this.#latin1(this.bytes[this.#at++]);
      case OBJECT:
        return this.#properties(this.#begin({}));
      case SHAPED:
        return this.#shaped();
      case ARRAY:
        return this.#array();
      case UNDEFINED:
        return undefined;
      case NULL:
        return null;
      case FALSE:
        return false;
      case TRUE:
        return true;
      default:
        return this.#lessCommon(tag);
    }
  }

  #lessCommon(tag: number): unknown {
    switch (tag) {
      case Tag.UTF8:
        return this.#utf8(this.#uint());
      case Tag.UTF16:
        return this.#utf16(this.#uint());
      case Tag.NATIVE_TEXT:
        return nativeText()!.read(this.#sized());
      case Tag.BIGINT64:
        return this.view.getBigInt64(this.#skip(8), true);
      case Tag.BIGINT:
        return (this.#value() ? -1n : 1n) * BigInt(`0x${this.#value()}`);
      case Tag.REFERENCE:
        return this.#objects[this.#uint()];
      case Tag.ASIDE: {
        const value = this.#aside![this.#uint()];
        return typeof value === "string" ? value : this.#begin(value);
      }
      case Tag.DATE:
        return this.#begin(new Date(this.#float()));
      case Tag.REGEXP:
        return this.#begin(
          new RegExp(this.#value() as string, this.#value() as string),
        );
      case Tag.BUFFER:
        return this.#begin(copyOf(this.#sized()).buffer);
      case Tag.VIEW:
        return this.#bufferView();
      case Tag.TEXT_FORM:
        return this.#begin(
          fromText(this.#value() as string, this.#value() as string),
        );
      case Tag.LISTED: {
        const name = this.#key(this.bytes[this.#at++]);
        const value = this.#value() as object;
        const fields = this.#value() as Properties | undefined;
        (this.#listed ??= []).push([name, value, fields]);
        return value;
      }
      case Tag.POSTPONED: {
        const kind = this.bytes[this.#at++];
        const container = this.#empty(kind);
        (this.#postponed ??= []).push([kind, container]);
        return container;
      }
      default:
        return this.#fill(tag, this.#empty(tag));
    }
  }

  /** Gives an object the next reference number. */
  #begin<T>(value: T): T {
    return this.#objects[this.#count++] = value;
  }

  #empty(tag: number): object {
    switch (tag) {
      case OBJECT:
        return this.#begin({});
      case ARRAY:
        return this.#begin([]);
      case Tag.MAP:
        return this.#begin(new Map());
      case Tag.SET:
        return this.#begin(new Set());
      case Tag.ERROR:
        return this.#begin(new Tag.ERROR_CLASSES[this.bytes[this.#at++]]());
      default:
        throw new Error(`Cannot decode a value as its tag is unknown: ${tag}`);
    }
  }

  #fill(tag: number, container: object): object {
    if (tag === OBJECT) {
      this.#properties(container as Properties);
    } else if (tag === ARRAY) {
      this.#elements(container as unknown[]);
    } else if (tag === Tag.MAP) {
      const map = container as Map<unknown, unknown>;
      while (!this.#ends()) map.set(this.#value(), this.#value());
    } else if (tag === Tag.SET) {
      while (!this.#ends()) (container as Set<unknown>).add(this.#value());
    } else {
      while (!this.#ends()) {
        const key = this.#key(this.bytes[this.#at++]);
        define(container, key, this.#value(), false);
      }
    }
    return container;
  }

  #array(): unknown[] {
    // Growing an empty array allocates capacity for 17 elements.
    const length = this.view.getUint32(this.#at + 1, true);
    return this.#elements(this.#begin(length <= 16 ? new Array(length) : []));
  }

  #elements(array: unknown[]): unknown[] {
    const layout = this.bytes[this.#at++];
    const length = this.#uint();
    if (layout === Tag.DENSE) {
      for (let i = 0; i < length; i++) array[i] = this.#value();
    } else {
      this.#properties(array as unknown as Properties);
      array.length = length;
    }
    return array;
  }

  #properties(object: Properties): object {
    for (let tag; (tag = this.bytes[this.#at++]) !== END;) {
      const key = this.#key(tag);
      const value = this.#value();
      try {
        if (key === "__proto__") define(object, key, value, true);
        else object[key] = value;
      } catch {
        // A frozen prototype has this key.
        define(object, key, value, true);
      }
    }
    return object;
  }

  #shaped(): object {
    const { keys, setters } = this.#shapes!.at(
      this.view.getUint16(this.#skip(2), true),
    );
    const object = this.#begin<Properties>({});
    for (let i = 0; i < keys.length; i++) {
      const value = this.#value();
      try {
        setters[i](object, keys[i], value);
      } catch {
        // A frozen prototype has this key.
        define(object, keys[i], value, true);
      }
    }
    return this.#ends() ? object : this.#properties(object);
  }

  #ends(): boolean {
    if (this.bytes[this.#at] !== END) return false;
    this.#at++;
    return true;
  }

  #bufferView(): object {
    const number = this.#count;
    this.#begin(undefined);
    const name = Tag.VIEW_NAMES[this.bytes[this.#at++]];
    const View = (globalThis as unknown as Record<string, ViewClass>)[name];
    const offset = this.#float();
    const length = this.#float();
    return this.#objects[number] = new View(this.#value(), offset, length);
  }

  #key(tag: number): string {
    if (tag >= KNOWN_KEY) return this.#keys[tag - KNOWN_KEY];
    if (tag === LATIN1) return this.#shortKey();
    if (tag !== Tag.NEW_KEY) return this.#lessCommon(tag) as string;
    return this.#keys[this.#keyCount++] = this.#shortKey();
  }

  #shortKey(): string {
    const bytes = this.bytes;
    const length = bytes[this.#at++];
    const start = this.#at;
    let hash = length;
    for (let i = 0; i < length; i++) hash = hash * 31 + bytes[start + i] | 0;
    const slot = hash & CACHED_KEYS - 1;
    const known = (keys ??= new Array(CACHED_KEYS).fill(""))[slot];
    let same = known.length === length;
    for (let i = 0; same && i < length; i++) {
      same = known.charCodeAt(i) === bytes[start + i];
    }
    if (!same) return keys[slot] = this.#latin1(length);
    this.#at += length;
    return known;
  }

  #latin1(length: number): string {
    const { bytes } = this;
    const start = this.#skip(length);
    if (length <= FEW_UNITS) return fewUnits(bytes, start, length);
    const units = unitArrays[length] ??= new Array(length).fill(0);
    for (let i = 0; i < length; i++) units[i] = bytes[start + i];
    return String.fromCharCode.apply(null, units);
  }

  #utf16(length: number): string {
    let text = "";
    while (text.length < length) {
      const units = new Array(Math.min(length - text.length, UNITS_AT_ONCE));
      for (let i = 0; i < units.length; i++) {
        units[i] = this.view.getUint16(this.#skip(2), true);
      }
      text += String.fromCharCode.apply(null, units);
    }
    return text;
  }

  #utf8(size: number): string {
    const start = this.#at % Tag.ALIGNMENT;
    const bytes = this.#next(size);
    const text = size < LONG_TEXT ? undefined : nativeText()?.readUtf8(bytes);
    if (text !== undefined) return text;
    utf8 ??= new TextDecoder("utf-8", { ignoreBOM: true });
    // Browsers refuse to decode from shared memory.
    const end = start + size;
    if (end > LARGEST_SCRATCH) return utf8.decode(copyOf(bytes));
    if (scratch === undefined || scratch.length < end) {
      scratch = new Uint8Array(Math.min(2 * end, LARGEST_SCRATCH));
    }
    scratch.set(bytes, start);
    return utf8.decode(scratch.subarray(start, end));
  }

  /** The body that follows a size and padding. */
  #sized(): Uint8Array {
    const size = this.#uint();
    this.#skip(Tag.paddingBefore(size, this.#at - this.#start));
    return this.#next(size);
  }

  #next(size: number): Uint8Array {
    return this.bytes.subarray(this.#skip(size), this.#at);
  }

  #uint(): number {
    return this.view.getUint32(this.#skip(4), true);
  }

  #float(): number {
    return this.view.getFloat64(this.#skip(8), true);
  }

  /** Passes over `count` bytes, and gives where they start. */
  #skip(count: number): number {
    const at = this.#at;
    this.#at = at + count;
    return at;
  }
}
