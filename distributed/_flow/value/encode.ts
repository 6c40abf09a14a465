// Writes the values that format.ts describes.

import { toText } from "../../../_internal/codec/classes.ts";
import { hasFields, kindOf } from "../../../_internal/codec/inspect.ts";
import { planOf } from "../plan.ts";
import { ERRORS, type Fields, QUIET_FIELDS } from "./format.ts";

/** Of the JSON text, in UTF-8. */
export const MAX_VALUE_BYTES = 1024 * 1024;
/** Far enough from any stack's limit that whatever one runtime writes, another can read. */
const MAX_DEPTH = 200;

function toBase64(bytes: Uint8Array): string {
  let binary = "";
  for (let at = 0; at < bytes.length; at += 4096) {
    binary += String.fromCharCode(...bytes.subarray(at, at + 4096));
  }
  return btoa(binary);
}

class Writer {
  readonly #what: string;
  readonly #numbers = new Map<object, number>();
  readonly #path: (string | number)[] = [];
  /** A lower bound on the size, to stop early on something huge. */
  #size = 0;

  constructor(what: string) {
    this.#what = what;
  }

  text(value: unknown): string {
    const text = JSON.stringify(this.#value(value));
    const mayBeOver = text.length * 3 > MAX_VALUE_BYTES;
    this.#size = 0;
    if (mayBeOver) this.#count(new TextEncoder().encode(text).length);
    return text;
  }

  #count(bytes: number): void {
    if ((this.#size += bytes) > MAX_VALUE_BYTES) {
      throw new RangeError(
        `Cannot store ${this.#what} as it is over the limit of ${MAX_VALUE_BYTES} bytes`,
      );
    }
  }

  #refuse(kind: string): never {
    const path = this.#path.map((key) =>
      typeof key === "number" ? `[${key}]` : `.${key}`
    ).join("");
    throw new TypeError(
      `Cannot store ${this.#what} as ${kind} cannot be stored${
        path && `: found at ${path}`
      }`,
    );
  }

  #at(key: string | number, value: unknown): unknown {
    if (this.#path.push(key) > MAX_DEPTH) {
      throw new RangeError(
        `Cannot store ${this.#what} as it is nested over ${MAX_DEPTH} levels deep`,
      );
    }
    const written = this.#value(value);
    this.#path.pop();
    return written;
  }

  #value(value: unknown): unknown {
    this.#count(typeof value === "string" ? value.length : 1);
    switch (typeof value) {
      case "undefined":
        return ["undefined"];
      case "number":
        if (Object.is(value, -0)) return ["number", "-0"];
        return Number.isFinite(value) ? value : ["number", String(value)];
      case "bigint":
        return ["bigint", String(value)];
      case "function":
      case "symbol":
        return this.#refuse(`a ${typeof value}`);
      case "object": {
        if (value === null) return null;
        const number = this.#numbers.get(value);
        if (number !== undefined) return ["ref", number];
        this.#numbers.set(value, this.#numbers.size);
        return this.#object(value);
      }
      default:
        return value;
    }
  }

  #object(value: object): unknown {
    if (planOf(value) !== undefined) this.#refuse("a Flow inside a value");
    const prototype = Object.getPrototypeOf(value);
    switch (prototype) {
      case Object.prototype:
        return this.#fields(value);
      case null:
        return ["bare", this.#fields(value)];
      case Array.prototype:
        return this.#array(value as unknown[]);
      case Date.prototype:
        return ["date", String((value as Date).getTime())];
      case RegExp.prototype:
        return ["regexp", (value as RegExp).source, (value as RegExp).flags];
      case Set.prototype:
        return ["set", this.#items([...value as Set<unknown>])];
      case Map.prototype:
        return ["map", this.#items([...value as Map<unknown, unknown>].flat())];
      case ArrayBuffer.prototype:
        return ["buffer", this.#bytes(new Uint8Array(value as ArrayBuffer))];
    }
    if (value instanceof Error) return this.#error(value);
    if (ArrayBuffer.isView(value)) return this.#view(value);
    const kind = kindOf(value);
    const text = hasFields(value) ? undefined : toText(value, kind);
    if (text !== undefined) return ["bare", {}, kind, this.#value(text)];
    return this.#refuse(
      `an instance of ${prototype.constructor?.name || "a class"}`,
    );
  }

  #items(items: unknown[]): unknown[] {
    return items.map((item, index) => this.#at(index, item));
  }

  #fields(object: object, keys = Object.keys(object)): Fields {
    const fields: Fields = Object.create(null);
    // In the order in which the reader will meet them, which puts integer keys first.
    for (const key of keys) fields[key] = null;
    for (const key in fields) {
      fields[key] = this.#at(key, (object as Fields)[key]);
    }
    return fields;
  }

  #array(array: unknown[]): unknown {
    const { length } = array;
    const keys = Object.keys(array);
    const isDense = keys.length === length &&
      (length === 0 || keys[length - 1] === String(length - 1));
    return isDense
      ? ["array", this.#items(array)]
      : ["sparse", length, this.#fields(array, keys)];
  }

  #bytes(bytes: Uint8Array): string {
    this.#count(bytes.length);
    return toBase64(bytes);
  }

  #view(view: ArrayBufferView): unknown {
    const { buffer, byteOffset, byteLength } = view;
    if (!(buffer instanceof ArrayBuffer)) this.#refuse("shared memory");
    const kind = (view as Uint8Array)[Symbol.toStringTag];
    const bytes = new Uint8Array(buffer, byteOffset, byteLength);
    return ["view", kind, this.#bytes(bytes)];
  }

  #error(error: Error): unknown {
    const base = error instanceof DOMException
      ? "DOMException"
      : ERRORS.find(({ prototype }) =>
        Object.prototype.isPrototypeOf.call(prototype, error)
      )?.prototype.name ?? "Error";
    const keys = [
      ...QUIET_FIELDS.filter((key) => Object.hasOwn(error, key)),
      ...Object.keys(error),
    ].filter((key) => key !== "name" && key !== "message" && key !== "stack");
    const { name, message, stack } = error;
    const texts = [String(name), String(message), String(stack ?? "")];
    return ["error", base, ...texts, this.#fields(error, keys)];
  }
}

/**
 * Text with no NUL or lone surrogate, which PostgreSQL would refuse. `what` completes "Cannot
 * store …" in the `TypeError` or `RangeError` for a value that would not come back as it is.
 */
export function encode(what: string, value: unknown): string {
  return new Writer(what).text(value);
}
