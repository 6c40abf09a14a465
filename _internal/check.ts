// Argument checks. `action` completes "Cannot …", and `name` is the argument's.

import type { WaitOptions } from "./types.ts";

/** The largest count that a shared word holds. */
export const MAX_COUNT = 0x7fff_ffff;

/** A short rendering of any value, for messages. It runs none of the value's code. */
export function describe(value: unknown): string {
  switch (typeof value) {
    case "string":
      return JSON.stringify(
        value.length > 40 ? `${value.slice(0, 40)}…` : value,
      );
    case "bigint":
      return `${value}n`;
    case "function":
      return "a function";
    case "object":
      if (value === null) return "null";
      return Array.isArray(value) ? "an array" : "an object";
    default:
      return String(value);
  }
}

/** The wording shared by every refused argument. */
export function refusal(action: string, rule: string, value: unknown): string {
  return `Cannot ${action} as ${rule}: received ${describe(value)}`;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return (typeof value === "object" && value !== null ||
    typeof value === "function") &&
    typeof (value as PromiseLike<unknown>).then === "function";
}

export function checkFunction(
  action: string,
  name: string,
  value: unknown,
): void {
  if (typeof value !== "function") {
    throw new TypeError(refusal(action, `${name} must be a function`, value));
  }
}

function checkNumber(
  action: string,
  name: string,
  value: unknown,
): asserts value is number {
  if (typeof value !== "number") {
    throw new TypeError(refusal(action, `${name} must be a number`, value));
  }
}

/** Milliseconds, from 0 to `Infinity`. */
export function checkDuration(
  action: string,
  name: string,
  value: unknown,
): void {
  checkNumber(action, name, value);
  if (!(value >= 0)) {
    throw new RangeError(
      refusal(action, `${name} must be 0 or more milliseconds`, value),
    );
  }
}

/** A finite number above 0. */
export function checkPositive(
  action: string,
  name: string,
  value: unknown,
): void {
  checkNumber(action, name, value);
  if (!(value > 0 && value < Infinity)) {
    throw new RangeError(
      refusal(action, `${name} must be a finite number above 0`, value),
    );
  }
}

/** An integer from `min` to `max`. A `max` of `Infinity` admits `Infinity` itself. */
export function checkInteger(
  action: string,
  name: string,
  value: unknown,
  min: number,
  max: number = MAX_COUNT,
): void {
  checkNumber(action, name, value);
  if (!(value >= min && value <= max && Math.floor(value) === value)) {
    const range = max === Infinity
      ? `of at least ${min}`
      : `from ${min} to ${max}`;
    throw new RangeError(
      refusal(action, `${name} must be an integer ${range}`, value),
    );
  }
}

/** A value of the given type, or `undefined`. */
export function checkOptional(
  action: string,
  name: string,
  value: unknown,
  type: "boolean" | "string" | "function",
): void {
  if (value !== undefined && typeof value !== type) {
    throw new TypeError(refusal(action, `${name} must be a ${type}`, value));
  }
}

/** An options object, or `undefined`. */
export function checkOptions(action: string, options: unknown): void {
  if (
    options !== undefined && (typeof options !== "object" || options === null)
  ) {
    throw new TypeError(refusal(action, "options must be an object", options));
  }
}

/** An `AbortSignal`, or `undefined`. */
export function checkSignal(action: string, signal: unknown): void {
  if (signal !== undefined && !(signal instanceof AbortSignal)) {
    throw new TypeError(
      refusal(action, "signal must be an AbortSignal", signal),
    );
  }
}

export function checkWaitOptions(
  action: string,
  options: WaitOptions | undefined,
): void {
  if (options === undefined) return;
  checkOptions(action, options);
  if (options instanceof AbortSignal) {
    throw new TypeError(
      `Cannot ${action} as a signal must be passed as { signal }`,
    );
  }
  if (options.timeout !== undefined) {
    checkDuration(action, "timeout", options.timeout);
  }
  checkSignal(action, options.signal);
}
