// The byte format shared by the encoder and the decoder. It is never stored, but two versions of
// this library may share a queue: a change must raise `LAYOUT` in sync/_registry.ts.
//
// A value is one tag byte and then its body. Numbers are little-endian. Every object takes the
// next reference number as it is begun, which `REFERENCE` names when the object is met again.

export const UNDEFINED = 0;
export const NULL = 1;
export const FALSE = 2;
export const TRUE = 3;
/** i32. */
export const INT32 = 4;
/** f64. */
export const FLOAT64 = 5;
/** i64. */
export const BIGINT64 = 6;
/** A sign (`TRUE` if negative), then a string of hexadecimal digits. */
export const BIGINT = 7;
/** u8 length, then one byte for each code unit. */
export const LATIN1 = 8;
/** u32 byte length, then the bytes. */
export const UTF8 = 9;
/** u32 length, then the code units. It carries lone surrogates. */
export const UTF16 = 10;
/** u32 reference number. */
export const REFERENCE = 11;
/** u32 index into the values that travel beside the bytes. */
export const ASIDE = 12;
/** Key and value pairs, then `END`. */
export const OBJECT = 13;
/** `DENSE` or `KEYED`, with its body. */
export const ARRAY = 14;
/** Any error but a DOMException: u8 index into `ERROR_CLASSES`, then as `OBJECT`. */
export const ERROR = 15;
/** Key and value pairs, then `END`. */
export const MAP = 16;
/** Values, then `END`. */
export const SET = 17;
/** u32 length, then that many values. */
export const DENSE = 18;
/** f64. */
export const DATE = 19;
/** Two strings: source and flags. */
export const REGEXP = 20;
/** u32 byte length, then the bytes. */
export const BUFFER = 21;
/** u8 index into `VIEW_NAMES`, f64 byte offset, f64 length, then the buffer as a value. */
export const VIEW = 22;
/** u8 tag of a container whose body follows the root value, so that depth needs no stack. */
export const POSTPONED = 23;
/** For an array with holes or named properties: u32 length, then as `OBJECT`. */
export const KEYED = 24;
export const END = 25;
/** u32 byte length, padding, then a string as `NativeText` writes it. */
export const NATIVE_TEXT = 26;
/** A key, as `LATIN1`, that takes the next key number. */
export const NEW_KEY = 27;
/** Two strings: the tag of one of the platform's classes, and an instance as text. */
export const TEXT_FORM = 28;
/** A listed class's name as a key, the instance as a value, then the fields that this lacks, or `UNDEFINED`. */
export const LISTED = 29;
/** u16 number of a shape, a value for each of its keys, then the other fields as `OBJECT`. */
export const SHAPED = 30;
/** This tag plus a key's number stands for that key. */
export const KNOWN_KEY = 128;

/** How many keys of one value are given a number. */
export const MOST_KEYS = 64;

/** The longest string that is copied by a loop, which beats a call into the runtime. */
export const SHORT_STRING = 64;

export const VIEW_NAMES: readonly string[] = [
  "DataView",
  "Uint8Array",
  "Int8Array",
  "Uint8ClampedArray",
  "Uint16Array",
  "Int16Array",
  "Uint32Array",
  "Int32Array",
  "Float16Array",
  "Float32Array",
  "Float64Array",
  "BigUint64Array",
  "BigInt64Array",
];

/** The classes that structured clone keeps. */
export const ERROR_CLASSES: readonly ErrorConstructor[] = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
];

/** V8 copies shared memory a byte at a time, unless both sides are alike modulo this. */
export const ALIGNMENT = 8;

/** The unused bytes before the body of a `BUFFER` or `NATIVE_TEXT` of `size` bytes, which would start at `offset`. */
export function paddingBefore(size: number, offset: number): number {
  return size < 1024 ? 0 : -offset & ALIGNMENT - 1;
}
