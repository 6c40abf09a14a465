// A growing scratch buffer, and how primitive values are written to it.

import * as Tag from "./format.ts";
import { nativeText } from "../runtime/platform.ts";

// Copies, since the compiler folds a constant of this module but not an import.
const INT32 = Tag.INT32;
const FLOAT64 = Tag.FLOAT64;
const LATIN1 = Tag.LATIN1;
const SHORT_STRING = Tag.SHORT_STRING;
const KNOWN_KEY = Tag.KNOWN_KEY;

const INITIAL_BYTES = 1024;
/** A scratch buffer that has grown past this is dropped after use. */
const KEPT_BYTES = 0x40_0000; // 4 MB
/** Up to here a loop copies faster than `set`, which needs a subarray. */
const LOOP_BYTES = 128;
/** From this length, converting to UTF-8 and back costs more than `postMessage`. */
const SLOW_TEXT = 16_384;
const SAMPLES = 61;
/** A power of two. */
const NAMES = 128;
/** With the tag and the length. */
const NAME_BYTES = 16;

/** Why a value could not be encoded. */
export class Refusal {
  /** Such as "a function" or "an instance of URL". */
  readonly what: string;
  /** True if the value is over the size limit, and is not refused for what it is. */
  readonly tooLarge: boolean;
  /** Where it is inside the value, such as `.items[2]`; empty for the value itself. */
  path = "";

  constructor(what: string, tooLarge = false) {
    this.what = what;
    this.tooLarge = tooLarge;
  }
}

/** Views of a buffer that encoded values are copied into. */
export class Region {
  declare readonly bytes: Uint8Array;
  declare readonly view: DataView;

  constructor(buffer: ArrayBufferLike) {
    this.bytes = new Uint8Array(buffer);
    this.view = new DataView(buffer);
  }
}

/** Unlike `slice`, this does not fill the new memory with zeros first. */
export function copyOf(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(bytes);
}

/** It goes by a sample, since a wrong guess costs only time. */
function looksAscii(text: string): boolean {
  const stride = Math.ceil(text.length / SAMPLES);
  for (let i = 0; i < text.length; i += stride) {
    if (text.charCodeAt(i) > 0x7f) return false;
  }
  return true;
}

/** Whether a long string fits in `mostBytes`, and is encoded as fast as `postMessage` copies it. */
export function encodesWell(text: string, mostBytes: number): boolean {
  if (text.length > mostBytes) return false;
  if (looksAscii(text)) return true;
  return nativeText() === undefined
    ? text.length < SLOW_TEXT
    : 2 * text.length <= mostBytes;
}

let utf8: TextEncoder | undefined;

export class Writer {
  #bytes: Uint8Array<ArrayBuffer> = new Uint8Array(INITIAL_BYTES);
  #view: DataView = new DataView(this.#bytes.buffer);
  #words: Int32Array = new Int32Array(this.#bytes.buffer);
  #capacity = INITIAL_BYTES;
  #size = 0;
  #limit = 0;
  /** The lesser of the capacity and the limit. */
  #usable = 0;
  /** The keys that have a number. Past `#keyCount` they are an earlier value's. */
  readonly #keys: string[] = [""];
  #keyCount = 0;
  /** For each key, the one that last came after it. */
  readonly #successors = new Uint8Array(Tag.MOST_KEYS);
  #lastKey = 0;
  /** Recent names, and their bytes. A name's slot follows from the lengths of those before it. */
  readonly #names = new Array<string | undefined>(NAMES).fill(undefined);
  readonly #nameWords = new Int32Array(NAMES * NAME_BYTES / 4);
  #nameSlot = 0;

  /** How many bytes have been written. */
  get size(): number {
    return this.#size;
  }

  /** Starts again. Writing more than `limit` bytes throws a `Refusal`. */
  reset(limit: number): void {
    this.#size = 0;
    this.#limit = limit;
    this.#keyCount = this.#nameSlot = 0;
    if (this.#capacity > KEPT_BYTES) this.#resize(INITIAL_BYTES);
    this.#usable = limit < this.#capacity ? limit : this.#capacity;
  }

  /** Copies exactly `size` bytes. */
  copyTo(target: Region, offset: number): void {
    const size = this.#size;
    if (size > LOOP_BYTES) {
      target.bytes.set(this.#bytes.subarray(0, size), offset);
      return;
    }
    const from = this.#view;
    const to = target.view;
    let i = 0;
    for (; i + 4 <= size; i += 4) {
      to.setInt32(offset + i, from.getInt32(i, true), true);
    }
    for (; i < size; i++) to.setUint8(offset + i, from.getUint8(i));
  }

  /** Copies the bytes, and zeros to the end of their last word. It may change three more words. */
  copyWords(target: Int32Array, to: number): void {
    const words = this.#words;
    const count = this.#size + 3 >>> 2;
    for (let i = this.#size; i < 4 * count; i++) this.#bytes[i] = 0;
    if (count > LOOP_BYTES / 4) target.set(words.subarray(0, count), to);
    else {
      for (let i = 0; i < count; i += 4) {
        target[to + i] = words[i]!;
        target[to + i + 1] = words[i + 1]!;
        target[to + i + 2] = words[i + 2]!;
        target[to + i + 3] = words[i + 3]!;
      }
    }
  }

  /** The bytes, in a buffer of their own. */
  slice(): ArrayBuffer {
    return this.#bytes.buffer.slice(0, this.#size);
  }

  byte(value: number): void {
    const at = this.#take(1);
    this.#bytes[at] = value;
  }

  /** A tag and a 32-bit integer, signed or not. */
  tagged(tag: number, value: number): void {
    const at = this.#take(5);
    this.#bytes[at] = tag;
    this.#view.setInt32(at + 1, value, true);
  }

  /** Leaves two bytes for `patch` to fill. */
  placeholder(): void {
    this.#take(2);
  }

  /** Replaces the tag at `at`, and fills the placeholder after it. */
  patch(at: number, tag: number, value: number): void {
    this.#bytes[at] = tag;
    this.#view.setUint16(at + 1, value, true);
  }

  float(value: number): void {
    const at = this.#take(8);
    this.#view.setFloat64(at, value, true);
  }

  number(value: number): void {
    if ((value | 0) === value && (value !== 0 || 1 / value > 0)) {
      this.tagged(INT32, value);
    } else {
      const at = this.#take(9);
      this.#bytes[at] = FLOAT64;
      this.#view.setFloat64(at + 1, value, true);
    }
  }

  bigint(value: bigint): void {
    if (BigInt.asIntN(64, value) === value) {
      const at = this.#take(9);
      this.#bytes[at] = Tag.BIGINT64;
      this.#view.setBigInt64(at + 1, value, true);
    } else {
      this.byte(Tag.BIGINT);
      this.byte(value < 0n ? Tag.TRUE : Tag.FALSE);
      this.string((value < 0n ? -value : value).toString(16));
    }
  }

  string(value: string): void {
    if (value.length <= SHORT_STRING) {
      if (!this.#latin1(LATIN1, value)) this.#utf16(value);
    } else if (value.isWellFormed()) {
      this.#utf8(value);
    } else {
      this.#utf16(value);
    }
  }

  /** As `string`. A short name that was met lately is copied by words. */
  name(key: string): void {
    const slot = this.#nameSlot = 5 * this.#nameSlot + key.length & NAMES - 1;
    const at = this.#size;
    if (at + NAME_BYTES > this.#usable) return this.string(key);
    if (this.#names[slot] !== key) return this.#newName(key, slot);
    const view = this.#view;
    const words = this.#nameWords;
    view.setInt32(at, words[4 * slot]!, true);
    view.setInt32(at + 4, words[4 * slot + 1]!, true);
    if (key.length > 6) {
      view.setInt32(at + 8, words[4 * slot + 2]!, true);
      view.setInt32(at + 12, words[4 * slot + 3]!, true);
    }
    this.#size = at + 2 + key.length;
  }

  #newName(key: string, slot: number): void {
    const at = this.#size;
    this.string(key);
    if (key.length + 2 > NAME_BYTES || this.#bytes[at] !== LATIN1) return;
    // A thread can be stopped in the loop and live on.
    this.#names[slot] = undefined;
    for (let i = 0; i < 4; i++) {
      this.#nameWords[4 * slot + i] = this.#view.getInt32(at + 4 * i, true);
    }
    this.#names[slot] = key;
  }

  /** As `string`, but a key that is met again takes one byte. */
  key(key: string): void {
    let number = this.#successors[this.#lastKey];
    if (number >= this.#keyCount || this.#keys[number] !== key) {
      number = this.#keyCount === Tag.MOST_KEYS ? -1 : this.#keys.indexOf(key);
      if (number === -1 || number >= this.#keyCount) return this.#newKey(key);
      this.#successors[this.#lastKey] = number;
    }
    this.byte(KNOWN_KEY + (this.#lastKey = number));
  }

  #newKey(key: string): void {
    const number = this.#keyCount;
    if (
      number === Tag.MOST_KEYS || key.length > SHORT_STRING ||
      !this.#latin1(Tag.NEW_KEY, key)
    ) return this.string(key);
    this.#keys[this.#keyCount++] = key;
    this.#lastKey = this.#successors[this.#lastKey] = number;
  }

  /** As `string`, for a long one, in whichever form is fastest. It may take more bytes. */
  longString(value: string): void {
    const native = nativeText();
    if (native === undefined || looksAscii(value)) return this.string(value);
    native.write(value, (size) => this.#sized(Tag.NATIVE_TEXT, size));
  }

  buffer(bytes: Uint8Array): void {
    this.#sized(Tag.BUFFER, bytes.length).set(bytes);
  }

  /** Writes a tag, a size and padding, and gives the space for the body. */
  #sized(tag: number, size: number): Uint8Array {
    this.tagged(tag, size);
    this.#take(Tag.paddingBefore(size, this.#size));
    const at = this.#take(size);
    return this.#bytes.subarray(at, at + size);
  }

  /** Writes nothing, and returns false, if a code unit needs two bytes. */
  #latin1(tag: number, value: string): boolean {
    const length = value.length;
    const at = this.#take(2 + length);
    const bytes = this.#bytes;
    let seen = 0;
    for (let i = 0; i < length; i++) {
      const unit = value.charCodeAt(i);
      seen |= unit;
      bytes[at + 2 + i] = unit;
    }
    if (seen > 0xff) {
      this.#size = at;
      return false;
    }
    bytes[at] = tag;
    bytes[at + 1] = length;
    return true;
  }

  #utf16(value: string): void {
    this.tagged(Tag.UTF16, value.length);
    const at = this.#take(2 * value.length);
    for (let i = 0; i < value.length; i++) {
      this.#view.setUint16(at + 2 * i, value.charCodeAt(i), true);
    }
  }

  #utf8(value: string): void {
    utf8 ??= new TextEncoder();
    this.tagged(Tag.UTF8, 0);
    const start = this.#size;
    // The first round suits ASCII; a second has capacity for three bytes a code unit.
    for (let rest = value, width = 1; rest !== ""; width = 3) {
      const at = this.#take(rest.length);
      this.#reserve(at + rest.length * width);
      const { read, written } = utf8.encodeInto(rest, this.#bytes.subarray(at));
      this.#size = at;
      this.#take(written);
      rest = rest.slice(read);
    }
    this.#view.setUint32(start - 4, this.#size - start, true);
  }

  /** Where the next `count` bytes go. It may replace `#bytes` and `#view`. */
  #take(count: number): number {
    const at = this.#size;
    const end = at + count;
    if (end > this.#usable) this.#grow(end);
    this.#size = end;
    return at;
  }

  #grow(end: number): void {
    if (end > this.#limit) {
      throw new Refusal(`a value of more than ${this.#limit} bytes`, true);
    }
    this.#reserve(end);
  }

  #reserve(end: number): void {
    if (end > this.#capacity) {
      this.#resize(Math.max(end + INITIAL_BYTES, 2 * this.#capacity));
    }
  }

  #resize(capacity: number): void {
    const words = new Int32Array(Math.ceil(capacity / 4));
    const bytes = new Uint8Array(words.buffer);
    const view = new DataView(words.buffer);
    bytes.set(this.#bytes.subarray(0, this.#size));
    this.#bytes = bytes;
    this.#view = view;
    this.#words = words;
    this.#capacity = bytes.length;
    this.#usable = Math.min(bytes.length, this.#limit);
  }
}
