// An entry of a SharedMap in this thread's own memory, on its way in or out. In words:
//
//   EXPIRY       f64: the `Date.now()` from which it counts as absent
//   TTL          f32: how long it lives after each write
//   HASH         of KEY_INFO and the key
//   VALUE_BYTES  0 stands for a removal, as an encoded value is never empty
//   KEY_INFO     the key's length times 4, plus its kind
//   KEY…         the key, and from the next word on the encoded value

import {
  Decoder,
  type Encoded,
  type Shapes,
} from "../../_internal/codec/mod.ts";
import * as Layout from "./layout.ts";

const HASH = Layout.HASH;
const VALUE_BYTES = Layout.VALUE_BYTES;
const KEY_INFO = Layout.KEY_INFO;
const BODY_WORDS = Layout.BODY_WORDS;

const TTL = 2;
const KEY = 6;

// Kinds of key. For a string, 1 << kind code units fit in a word.
const NUMBER = 0;
const UTF16 = 1;
const LATIN1 = 2;

const MAX_NUMBER_BYTES = 9;
/** It is copied a body at a time, so its buffer is a whole number of them. */
const INITIAL_WORDS = 240;
/** A buffer that has grown past this is dropped after use. */
const KEPT_WORDS = 0x10_0000;
/** How many code units `fromCharCode` is given at once. */
const UNITS_AT_ONCE = 4096;

export type Key = string | number;

/** The word at which the value starts. */
export function keyEnd(keyInfo: number): number {
  const kind = keyInfo & 3;
  return KEY + ((keyInfo >>> 2) + (1 << kind) - 1 >>> kind);
}

export function entryWords(keyInfo: number, valueBytes: number): number {
  return keyEnd(keyInfo) + (valueBytes + 3 >>> 2);
}

export function isLive(expiry: number): boolean {
  return expiry === Infinity || expiry > Date.now();
}

/** SipHash-1-3's rounds on 32-bit words. Unlike MurmurHash, it has no known collisions that hold for every seed. */
function hashOf(
  words: Int32Array,
  end: number,
  seed0: number,
  seed1: number,
): number {
  let a = seed0;
  let b = seed1;
  let c = seed0 ^ 0x6c796765;
  let d = seed1 ^ 0x74656462;
  for (let at = KEY_INFO; at < end + 3; at++) {
    const word = at < end ? words[at]! : 0;
    if (at === end) c ^= 0xff;
    d ^= word;
    a = a + b | 0;
    b = (b << 5 | b >>> 27) ^ a;
    a = a << 16 | a >>> 16;
    c = c + d | 0;
    d = (d << 8 | d >>> 24) ^ c;
    a = a + d | 0;
    d = (d << 7 | d >>> 25) ^ a;
    c = c + b | 0;
    b = (b << 13 | b >>> 19) ^ c;
    c = c << 16 | c >>> 16;
    a ^= word;
  }
  return b ^ d;
}

export class Entry {
  words: Int32Array = new Int32Array(INITIAL_WORDS);
  readonly #shapes: Shapes | undefined;
  #region: Decoder;
  #doubles: Float64Array = new Float64Array(this.words.buffer);
  #singles: Float32Array = new Float32Array(this.words.buffer);

  constructor(shapes?: Shapes) {
    this.#shapes = shapes;
    this.#region = new Decoder(this.words.buffer, shapes);
  }

  /** In words. */
  get length(): number {
    return entryWords(this.words[KEY_INFO]!, this.valueBytes);
  }

  get valueBytes(): number {
    return this.words[VALUE_BYTES]!;
  }

  get expiry(): number {
    return this.#doubles[0]!;
  }

  get isLive(): boolean {
    return isLive(this.expiry);
  }

  get ttl(): number {
    return this.#singles[TTL]!;
  }

  /** Lets it live for `ttl` milliseconds from now. */
  renew(ttl: number): void {
    this.#singles[TTL] = ttl;
    this.#doubles[0] = ttl === Infinity ? ttl : Date.now() + ttl;
  }

  /** Leaves it without a value. */
  setKey(key: Key, seed0: number, seed1: number): void {
    if (typeof key === "number") {
      this.words[KEY_INFO] = 2 << 2 | NUMBER;
      // As in a Map, -0 is 0, and NaN is one key whatever its bits.
      if (key === key) this.#doubles[KEY / 2] = key === 0 ? 0 : key;
      else this.words[KEY] = this.words[KEY + 1] = -1;
    } else if (!this.#packLatin1(key)) {
      this.#packUtf16(key);
    }
    const { words } = this;
    words[HASH] = hashOf(words, keyEnd(words[KEY_INFO]!), seed0, seed1);
    words[VALUE_BYTES] = 0;
  }

  /** False if a code unit needs two bytes. */
  #packLatin1(key: string): boolean {
    const { length } = key;
    this.reserve(KEY + (length >>> 1) + 1);
    const { words } = this;
    let seen = 0;
    let word = 0;
    let at = KEY;
    for (let i = 0; i < length; i++) {
      const unit = key.charCodeAt(i);
      seen |= unit;
      word |= unit << (i << 3);
      if ((i & 3) === 3) {
        words[at++] = word;
        word = 0;
      }
    }
    words[at] = word;
    words[KEY_INFO] = length << 2 | LATIN1;
    return seen <= 0xff;
  }

  #packUtf16(key: string): void {
    const { words } = this;
    for (let i = 0; i < key.length; i += 2) {
      const second = i + 1 < key.length ? key.charCodeAt(i + 1) : 0;
      words[KEY + (i >>> 1)] = key.charCodeAt(i) | second << 16;
    }
    words[KEY_INFO] = key.length << 2 | UTF16;
  }

  get key(): Key {
    const { words } = this;
    const kind = words[KEY_INFO]! & 3;
    if (kind === NUMBER) return this.#doubles[KEY / 2]!;
    const length = words[KEY_INFO]! >>> 2;
    const bits = 32 >>> kind;
    let key = "";
    for (let i = 0; i < length;) {
      const units = new Array(Math.min(length - i, UNITS_AT_ONCE));
      for (let at = 0; at < units.length; at++, i++) {
        units[at] = words[KEY + (i >>> kind)]! >>> i * bits & (1 << bits) - 1;
      }
      key += String.fromCharCode.apply(null, units);
    }
    return key;
  }

  /** Comes after `setKey`, and releases `encoded`. */
  setValue(encoded: Encoded): void {
    const start = keyEnd(this.words[KEY_INFO]!);
    const { size } = encoded;
    this.reserve(start + (size >>> 2) + 4);
    this.words[VALUE_BYTES] = size;
    encoded.copyWords(this.words, start);
    encoded.release();
  }

  /** A new copy each time. */
  decode(): unknown {
    return this.#region.decode(4 * keyEnd(this.words[KEY_INFO]!));
  }

  /** As `decode`, but the entry is of no use afterwards. */
  takeValue(): unknown {
    const value = this.decode();
    this.trim();
    return value;
  }

  /** `undefined` if the value is of another type. A long one is not even decoded. */
  decodeNumber(): number | undefined {
    const value = this.valueBytes > MAX_NUMBER_BYTES ? null : this.decode();
    return typeof value === "number" ? value : undefined;
  }

  /** In key and value. */
  equals(other: Entry | undefined): boolean {
    if (other === undefined) return false;
    const { words, length } = this;
    for (let at = VALUE_BYTES; at < length; at++) {
      if (words[at] !== other.words[at]) return false;
    }
    return true;
  }

  /** It may replace `words`. */
  reserve(length: number): void {
    if (length <= this.words.length) return;
    const pieces = Math.ceil(1.125 * length / BODY_WORDS);
    const words = new Int32Array(pieces * BODY_WORDS);
    words.set(this.words);
    this.#moveTo(words);
  }

  /** Drops the contents of a large one. */
  trim(): void {
    if (this.words.length > KEPT_WORDS) {
      this.#moveTo(new Int32Array(INITIAL_WORDS));
    }
  }

  /** No call comes between the stores, as a thread can be stopped at a call and live on. */
  #moveTo(words: Int32Array): void {
    const region = new Decoder(words.buffer, this.#shapes);
    const doubles = new Float64Array(words.buffer);
    this.#singles = new Float32Array(words.buffer);
    this.#doubles = doubles;
    this.#region = region;
    this.words = words;
  }
}
