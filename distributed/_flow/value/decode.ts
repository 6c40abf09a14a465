// Reads the values that format.ts describes.

import { fromText } from "../../../_internal/codec/classes.ts";
import { define } from "../../../_internal/util/define.ts";
import { ERRORS, type Fields, QUIET_FIELDS } from "./format.ts";

const VIEWS = [
  "DataView",
  "Int8Array",
  "Uint8Array",
  "Uint8ClampedArray",
  "Int16Array",
  "Uint16Array",
  "Int32Array",
  "Uint32Array",
  "Float16Array",
  "Float32Array",
  "Float64Array",
  "BigInt64Array",
  "BigUint64Array",
];

function fromBase64(text: string): ArrayBuffer {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes.buffer;
}

function newError(
  base: string,
  name: string,
  message: string,
  stack: string,
): Error {
  const error = base === "DOMException"
    ? new DOMException(message, name)
    : new Error(message);
  const known = ERRORS.find(({ prototype }) => prototype.name === base);
  if (known) Object.setPrototypeOf(error, known.prototype);
  if (error.name !== name) define(error, "name", name, false);
  define(error, "stack", stack, false);
  return error;
}

function newView(kind: string, base64: string): object {
  type View = new (buffer: ArrayBuffer) => object;
  const View = (globalThis as unknown as Record<string, View>)[kind];
  if (!VIEWS.includes(kind) || View === undefined) {
    throw new TypeError(`Cannot read a stored ${kind} as there is none here`);
  }
  return new View(fromBase64(base64));
}

class Reader {
  readonly #objects: object[] = [];

  value(written: unknown): unknown {
    if (typeof written !== "object" || written === null) return written;
    if (!Array.isArray(written)) return this.#fill({}, written as Fields);
    const [tag, first, second] = written;
    switch (tag) {
      case "undefined":
        return undefined;
      case "number":
        return Number(first);
      case "bigint":
        return BigInt(first);
      case "ref":
        return this.#objects[first];
      case "bare":
        return second === undefined
          ? this.#fill(Object.create(null), first)
          : this.#number(fromText(second, written[3]) as object);
      case "sparse":
        return this.#fill(new Array(first), second);
      case "date":
        return this.#number(new Date(Number(first)));
      case "regexp":
        return this.#number(new RegExp(first, second));
      case "buffer":
        return this.#number(fromBase64(first));
      case "view":
        return this.#number(newView(first, second));
      case "array": {
        const array = this.#number<unknown[]>([]);
        for (const item of first) array.push(this.value(item));
        return array;
      }
      case "set": {
        const set = this.#number(new Set());
        for (const item of first) set.add(this.value(item));
        return set;
      }
      case "map": {
        const map = this.#number(new Map());
        for (let at = 0; at < first.length; at += 2) {
          map.set(this.value(first[at]), this.value(first[at + 1]));
        }
        return map;
      }
      case "error": {
        const [, base, name, message, stack, fields] = written;
        const error = newError(base, name, message, stack);
        return this.#fill(error, fields, QUIET_FIELDS);
      }
      default:
        throw new TypeError(`Cannot read a stored value with the tag "${tag}"`);
    }
  }

  #number<T extends object>(object: T): T {
    this.#objects.push(object);
    return object;
  }

  #fill(object: object, fields: Fields, quiet?: readonly string[]): object {
    this.#number(object);
    for (const key of Object.keys(fields)) {
      define(object, key, this.value(fields[key]), !quiet?.includes(key));
    }
    return object;
  }
}

export function decode(text: string): unknown {
  return new Reader().value(JSON.parse(text));
}
