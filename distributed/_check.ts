// Checks on names, clients and stored versions.

import { checkDuration, refusal } from "../_internal/check.ts";

/** The stored format of leases, ticks, outcomes, and stages that use nothing newer. */
export const FORMAT = 1;

/** In UTF-8 this stays under the 2 KiB of a Deno KV key, and a PostgreSQL index entry's limit. */
export const MAX_NAME_LENGTH = 512;

/** Text that every store keeps exactly, so that two names never become one. */
export function checkName(
  action: string,
  name: string,
  value: unknown,
  maxLength: number = MAX_NAME_LENGTH,
): asserts value is string {
  if (typeof value !== "string") {
    throw new TypeError(refusal(action, `${name} must be a string`, value));
  }
  if (value.length === 0 || value.length > maxLength) {
    throw new RangeError(
      refusal(action, `${name} must have 1 to ${maxLength} characters`, value),
    );
  }
  if (value.includes("\0") || !value.isWellFormed()) {
    throw new RangeError(
      refusal(action, `${name} must hold no NUL or lone surrogate`, value),
    );
  }
}

/** An object with these methods. `kind` completes "… must be". */
export function checkMethods(
  action: string,
  name: string,
  value: unknown,
  kind: string,
  methods: readonly string[],
): void {
  const object = value as Record<string, unknown> | null | undefined;
  const missing = methods.find((key) => typeof object?.[key] !== "function");
  if (missing !== undefined) {
    throw new TypeError(
      refusal(action, `${name} must be ${kind}, with ${missing}()`, value),
    );
  }
}

/** Milliseconds from `min` to `max`. */
export function checkDurationWithin(
  action: string,
  name: string,
  value: number,
  min: number,
  max: number,
): void {
  checkDuration(action, name, value);
  if (value < min || value > max) {
    throw new RangeError(
      refusal(action, `${name} must be ${min} to ${max} milliseconds`, value),
    );
  }
}

/** Refuses what a later release has stored. */
export function checkFormat(
  what: string,
  format: unknown,
  known: readonly unknown[] = [FORMAT],
): void {
  if (known.includes(format)) return;
  const formats = known.join(" and ");
  throw new TypeError(
    refusal(
      `read ${what}`,
      `this release of Latchwork knows only stored format ${formats}`,
      format,
    ),
  );
}
