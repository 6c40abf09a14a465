// What a copy leaves behind or drags along, and the warning that says so, once for each class.
// These are no errors, since a task may well not need the part that is lost.

import { ERROR_CLASSES } from "./format.ts";
import { globalClass, hasFields, kindOf, nameOf, pathTo } from "./inspect.ts";
import type { Aside } from "./types.ts";
import { INSPECT, isHostClass } from "../runtime/platform.ts";

/** Completes a sentence about a value, and then says what to do. */
export type Loss = string;

/** A view is too small for its buffer if it leaves this many bytes unused, and most of them. */
export const WASTED_BYTES = 0x10_0000; // 1 MB

const SEND_DATA = "Send the data that is needed as plain values";
const LIST = "list its class in the `classes` of defineTasks";

interface Traits {
  /** Whether only the runtime can copy it. */
  readonly isHost: boolean;
  /** The state that it has outside its enumerable fields. */
  readonly hidden: string | undefined;
  readonly hasPrivateMembers: boolean;
}

// By prototype.
let traits: WeakMap<object, Traits> | undefined;
let cloneLosses: WeakMap<object, Loss | undefined> | undefined;
let warned: WeakSet<object> | undefined;
/** Hashes of the warnings that the workers of this thread's pool have given. */
let poolWarnings: Int32Array | undefined;

/** Nothing but its source shows that a class has private members. */
function sourceOf(prototype: object | null, base: unknown): string {
  if (prototype === null || prototype === base) return "";
  const type = Object.getOwnPropertyDescriptor(prototype, "constructor")?.value;
  return (typeof type === "function"
    ? Function.prototype.toString.call(type)
    : "") + sourceOf(Object.getPrototypeOf(prototype), base);
}

function findTraits(value: object, prototype: object): Traits {
  // The state of one of the platform's classes, such as Error or URL, is copied in its own way.
  const platform = globalClass(kindOf(value))?.prototype;
  const source = sourceOf(prototype, platform);
  let hidden;
  if (/\bthis\.#[\w$]+\s*[^\w$\s(]/.test(source)) hidden = "#private fields";
  else if (
    platform === Object.prototype &&
    Object.getOwnPropertySymbols(value).length > 0
  ) {
    hidden = "fields that are keyed by symbols";
  }
  return {
    isHost: isHostClass(prototype),
    hidden,
    hasPrivateMembers: /\bthis\.#[\w$]/.test(source),
  };
}

/** It goes by the first instance of each class. */
export function traitsOf(value: object): Traits {
  const prototype = Object.getPrototypeOf(value);
  let found = (traits ??= new WeakMap()).get(prototype);
  if (found === undefined) {
    traits.set(prototype, found = findTraits(value, prototype));
  }
  return found;
}

function emptyLoss(value: object): Loss {
  // This copy's own primitives are shared, and never come here.
  if (INSPECT in value && ("toHandle" in value || "lockSync" in value)) {
    return "arrives as {}, since it comes from another copy of this library: two copies are loaded. Make every dependency use one version";
  }
  if ("then" in value) return "arrives as {}. Await it, and send its value";
  if (kindOf(value) === "AbortSignal") {
    return "arrives as {}. Give it as the call's `signal` option, and use `this.signal` in the task";
  }
  return `arrives as {}. ${SEND_DATA}`;
}

/** For an instance of a listed class. */
export function lossOfListed(value: object): Loss | undefined {
  const { hidden, hasPrivateMembers } = traitsOf(value);
  const lost = hasPrivateMembers ? "#private members" : hidden;
  return lost &&
    `arrives without its ${lost}, so its methods may fail. Make them public, or send plain values`;
}

/** For an instance that arrives as a plain object. */
export function lossOfFields(value: object): Loss | undefined {
  const prototype = Object.getPrototypeOf(value);
  // A dictionary, or a plain object of another realm.
  if (prototype === null || Object.getPrototypeOf(prototype) === null) {
    return undefined;
  }
  if (!hasFields(value)) return emptyLoss(value);
  const { hidden } = traitsOf(value);
  if (hidden !== undefined) {
    return `arrives without its ${hidden}. ${SEND_DATA}`;
  }
  // `Stats` and `Dirent` have public fields, which are of little use without their methods.
  return "isFile" in prototype && "isSymbolicLink" in prototype
    ? `arrives without its methods. ${SEND_DATA}, or ${LIST}`
    : undefined;
}

/** For an error that is not thrown, and whose class is not listed. */
export function lossOfError(error: object): Loss | undefined {
  const prototype = Object.getPrototypeOf(error);
  const lost = Object.keys(error)
    .filter((key) => key !== "message" && key !== "stack" && key !== "cause")
    .map((key) => `\`${key}\``);
  if (!ERROR_CLASSES.some((type) => type.prototype === prototype)) {
    lost.unshift("class");
  }
  if (lost.length === 0) return undefined;
  return `arrives without its ${lost.join(", ")}. Throw it, or ${LIST}`;
}

function tryClone(value: object): Loss | undefined {
  try {
    const kind = kindOf(structuredClone([value])[0]);
    if (kind === kindOf(value)) return undefined;
    if (kind !== "Object") return `arrives as a mere ${kind}. ${SEND_DATA}`;
    return hasFields(value)
      ? `arrives as a plain object. ${SEND_DATA}`
      : emptyLoss(value);
  } catch {
    // So will the real copy, which is not silent.
    return undefined;
  }
}

/** For an object that is left to the runtime. Runtimes differ, so one of each class is tried. */
export function lossOfClone(value: object): Loss | undefined {
  const prototype = Object.getPrototypeOf(value) ?? value;
  if (!(cloneLosses ??= new WeakMap()).has(prototype)) {
    cloneLosses.set(prototype, tryClone(value));
  }
  return cloneLosses.get(prototype);
}

/** Warns of the views in `root` that bring a large buffer of which the value uses little. */
function warnOfWaste(
  views: readonly ArrayBufferView[],
  root: unknown,
  subject: string,
  moved: readonly unknown[] | undefined,
): void {
  for (const [buffer, own] of Map.groupBy(views, (view) => view.buffer)) {
    const used = own.reduce((sum, view) => sum + view.byteLength, 0);
    if (
      buffer.byteLength - used < Math.max(WASTED_BYTES, 3 * used) ||
      warned?.has(Object.getPrototypeOf(own[0])) || moved?.includes(buffer) ||
      pathTo(root, buffer) !== undefined
    ) continue;
    const loss = `has ${
      own[0].byteLength
    } bytes, but its whole buffer of ${buffer.byteLength} is copied with it. Send a copy of the part, such as a typed array's slice() or Buffer.from(part)`;
    warnOnce(own[0], loss, root, subject);
  }
}

/** Memory in which the workers of one pool note their warnings, so that only one gives each. */
export function allocateWarnings(): SharedArrayBuffer {
  return new SharedArrayBuffer(256);
}

export function shareWarnings(buffer: SharedArrayBuffer): void {
  poolWarnings = new Int32Array(buffer);
}

function isFirstInPool(text: string): boolean {
  if (poolWarnings === undefined) return true;
  let hash = 0;
  for (let i = 0; i < text.length; i++) {
    hash = hash * 31 + text.charCodeAt(i) | 0;
  }
  hash ||= 1;
  for (let i = 0; i < poolWarnings.length; i++) {
    const found = Atomics.compareExchange(poolWarnings, i, 0, hash);
    if (found === 0 || found === hash) return found === 0;
  }
  return true;
}

/** `value` is somewhere in `root`, which messages call `subject`. */
export function warnOnce(
  value: object,
  loss: Loss,
  root: unknown,
  subject: string,
): void {
  const prototype = Object.getPrototypeOf(value) ?? value;
  if ((warned ??= new WeakSet()).has(prototype)) return;
  warned.add(prototype);
  const name = nameOf(value);
  if (!isFirstInPool(name + loss.replace(/\d/g, ""))) return;
  // The path into a packed error would mean nothing to the user.
  const place = subject === "error"
    ? "in a thrown error"
    : `at ${subject}${pathTo(root, value) ?? "…"}`;
  console.warn(`Latchwork: ${name} ${place} ${loss}.`);
}

/** What the encoder has noticed in one value. */
export class Losses {
  readonly #found: [value: object, loss: Loss][] = [];
  readonly #views: ArrayBufferView[] = [];

  add(value: object, loss: Loss): void {
    if (!warned?.has(Object.getPrototypeOf(value))) {
      this.#found.push([value, loss]);
    }
  }

  /** Notes a view of a large buffer. */
  addView(view: ArrayBufferView): void {
    this.#views.push(view);
  }

  report(root: unknown, aside: Aside | undefined): void {
    const subject = aside?.subject ?? "value";
    for (const [value, loss] of this.#found) {
      warnOnce(value, loss, root, subject);
    }
    warnOfWaste(this.#views, root, subject, aside?.moved);
  }
}
