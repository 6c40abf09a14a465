// What the encoder asks about a value, and how it names one that it refuses.

import * as Tag from "./format.ts";
import { Refusal } from "./writer.ts";

export type Properties = Record<string, unknown>;

/** Gives what a typed array really is, whatever a subclass claims. */
const typedArrayName = Object.getOwnPropertyDescriptor(
  Object.getPrototypeOf(Uint8Array.prototype),
  Symbol.toStringTag,
)!.get!;

/** An index into `VIEW_NAMES`, or -1. */
export function viewKindOf(view: ArrayBufferView): number {
  return Tag.VIEW_NAMES.indexOf(typedArrayName.call(view) ?? "DataView");
}

export function hasHoles(array: unknown[]): boolean {
  for (let i = 0; i < array.length; i++) if (!(i in array)) return true;
  return false;
}

export function isDetached(buffer: ArrayBufferLike): boolean {
  return (buffer as { detached?: boolean }).detached === true;
}

export function isResizable(buffer: ArrayBufferLike): boolean {
  const { resizable, growable } = buffer as {
    resizable?: boolean;
    growable?: boolean;
  };
  return resizable === true || growable === true;
}

/** The prototype of the global class with a name like "Blob" or "Intl.Locale", if there is one. */
function globalPrototype(name: unknown): unknown {
  if (typeof name !== "string" || !/^[A-Z]/.test(name)) return undefined;
  let found: unknown = globalThis;
  for (const key of name.split(".")) found = (found as Properties)?.[key];
  return typeof found === "function" ? found.prototype : undefined;
}

/** Whether it inherits from one of the runtime's tagged classes. A tag alone proves nothing. */
export function isPlatformObject(value: object, kind: string): boolean {
  const named = globalPrototype(kind);
  let prototype = Object.getPrototypeOf(value);
  // A module's namespace has no class.
  if (prototype === null) return kind === "Module";
  for (; prototype !== null; prototype = Object.getPrototypeOf(prototype)) {
    const tag = Object.getOwnPropertyDescriptor(prototype, Symbol.toStringTag);
    if (prototype === named || prototype === globalPrototype(tag?.value)) {
      return true;
    }
  }
  return false;
}

/** Whether this is an ordinary object that has a `Symbol.toStringTag`, and not a platform one. */
export function isUserTagged(value: object, kind: string): boolean {
  // One with no fields has nothing to lose, and may be of a class that is not global.
  return Object.keys(value).length > 0 && !isPlatformObject(value, kind);
}

export function errorClassOf(error: Error): number {
  const { name } = error;
  return Math.max(Tag.ERROR_CLASSES.findIndex((c) => c.name === name), 0);
}

/** What structured clone keeps of an error, besides its class. */
export function errorParts(error: object): Properties {
  const { stack } = error as Error;
  const parts: Properties = {
    stack: typeof stack === "string" ? stack : undefined,
  };
  for (const key of ["message", "cause"]) {
    const own = Object.getOwnPropertyDescriptor(error, key);
    if (own === undefined || !("value" in own)) continue;
    parts[key] = key === "message" ? String(own.value) : own.value;
  }
  return parts;
}

export function nameOf(value: object): string {
  const buffer = ArrayBuffer.isView(value) ? value.buffer : value;
  if (isResizable(buffer as ArrayBuffer)) return "a resizable buffer";
  const name = Object.getPrototypeOf(value)?.constructor?.name;
  return `an instance of ${name || "an unnamed class"}`;
}

export function step(key: string): string {
  if (/^\d+$/.test(key)) return `[${key}]`;
  return /^[a-z_$][\w$]*$/i.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`;
}

/** Adds a step to the path of a refusal that is on its way out. */
export function within(error: unknown, outer: string): unknown {
  if (error instanceof Refusal && !error.tooLarge) {
    error.path = outer + error.path;
  }
  return error;
}
