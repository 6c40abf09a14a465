// What the encoder asks about a value, and how it names one that it refuses.

import * as Tag from "./format.ts";
import { Refusal } from "./writer.ts";
import { isProxy } from "../runtime/platform.ts";

export type Properties = Record<string, unknown>;

/** Gives what a typed array really is, whatever a subclass claims. */
const typedArrayName = /* @__PURE__ */ (() =>
  Object.getOwnPropertyDescriptor(
    Object.getPrototypeOf(Uint8Array.prototype),
    Symbol.toStringTag,
  )!.get!)();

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

/** Such as "Object", "Date" or "URL". */
export function kindOf(value: object): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

export function hasFields(value: object): boolean {
  for (const key in value) if (Object.hasOwn(value, key)) return true;
  return false;
}

/** Whether it is a `Buffer` that the runtime cut from the block that small ones share. */
export function isPooled(view: ArrayBufferView): boolean {
  const { poolSize } = view.constructor as { poolSize?: number };
  if (poolSize === undefined || !(view.buffer instanceof ArrayBuffer)) {
    return false;
  }
  // Node may add some bytes, to align the block.
  const extra = view.buffer.byteLength - poolSize;
  return extra >= 0 && extra <= 64 && view.byteLength < poolSize;
}

/** The global class with a name like "Blob" or "Intl.Locale", if there is one. */
export function globalClass(name: unknown): (new () => object) | undefined {
  if (typeof name !== "string" || !/^[A-Z]/.test(name)) return undefined;
  let found: unknown = globalThis;
  for (const key of name.split(".")) found = (found as Properties)?.[key];
  return typeof found === "function" ? found as new () => object : undefined;
}

/** Whether it inherits from one of the runtime's tagged classes. A tag alone proves nothing. */
export function isPlatformObject(value: object, kind: string): boolean {
  const named = globalClass(kind)?.prototype;
  let prototype = Object.getPrototypeOf(value);
  // A module's namespace has no class.
  if (prototype === null) return kind === "Module";
  for (; prototype !== null; prototype = Object.getPrototypeOf(prototype)) {
    const tag = Object.getOwnPropertyDescriptor(prototype, Symbol.toStringTag);
    if (
      prototype === named || prototype === globalClass(tag?.value)?.prototype
    ) {
      return true;
    }
  }
  return false;
}

export function errorClassOf(error: Error): number {
  const { name } = error;
  return Math.max(Tag.ERROR_CLASSES.findIndex((c) => c.name === name), 0);
}

/** What structured clone keeps of an error, besides its class. A listed one keeps all that is not enumerable. */
export function errorParts(error: object, isListed: boolean): Properties {
  const { stack } = error as Error;
  const parts: Properties = Object.create(null);
  parts.stack = typeof stack === "string" ? stack : undefined;
  const keys = isListed
    ? Object.getOwnPropertyNames(error).filter((key) =>
      key !== "stack" && !Object.prototype.propertyIsEnumerable.call(error, key)
    )
    : ["message", "cause"];
  for (const key of keys) {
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

/** The step to the item at `index`, where a Map has a key and then a value for each entry. */
export function itemStep(isSet: boolean, index: number): string {
  if (isSet) return `.values()[${index}]`;
  return `.${index % 2 === 1 ? "values" : "keys"}()[${index >> 1}]`;
}

/** As `itemStep` counts them. No method of a subclass runs. */
export function itemsOf(collection: object, isSet: boolean): unknown[] {
  const items: unknown[] = [];
  if (isSet) Set.prototype.forEach.call(collection, (v) => items.push(v));
  else Map.prototype.forEach.call(collection, (v, key) => items.push(key, v));
  return items;
}

/** Where `target` is inside `root`. It runs no getter, and so misses what is behind one. */
export function pathTo(root: unknown, target: object): string | undefined {
  const paths = new Map([[root, ""]]);
  for (const [value, path] of paths) {
    if (value === target) return path;
    if (ArrayBuffer.isView(value) || isProxy(value as object)) continue;
    const reach = (child: unknown, step: () => string) => {
      if (typeof child !== "object" || child === null) return;
      if (paths.has(child)) return;
      paths.set(child, path.endsWith("…") ? path : shorten(path + step()));
    };
    const kind = kindOf(value as object);
    if (
      kind === "Set" && value instanceof Set ||
      kind === "Map" && value instanceof Map
    ) {
      itemsOf(value, kind === "Set").forEach((item, i) =>
        reach(item, () => itemStep(kind === "Set", i))
      );
    }
    for (const key of Object.getOwnPropertyNames(value)) {
      const own = Object.getOwnPropertyDescriptor(value, key);
      reach(own?.value, () => step(key));
    }
  }
}

/** A path, cut to suit a message. */
export function shorten(path: string): string {
  return path.length > 120 ? `${path.slice(0, 120)}…` : path;
}

/** Adds a step to the path of a refusal that is on its way out. */
export function within(error: unknown, outer: string): unknown {
  if (error instanceof Refusal && !error.tooLarge) {
    error.path = outer + error.path;
  }
  return error;
}
