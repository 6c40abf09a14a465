// How a stage ended: the output of its pg-boss job, format 1.

import { describe } from "../../_internal/check.ts";
import {
  CancellationError,
  createTimeoutError,
} from "../../_internal/errors.ts";
import { checkFormat, FORMAT } from "../_check.ts";
import type { ErrorText } from "./stage.ts";
import { decode } from "./value/decode.ts";
import { encode } from "./value/encode.ts";

/** `data` is an encoded value: the result, or what was thrown. */
export interface Outcome {
  readonly format: number;
  readonly ok: boolean;
  readonly data: string;
  /** Random. A client whose answer was lost knows its own write by it. */
  readonly write?: string;
}

/** How the encoding of a `CancellationError` begins. */
export const CANCELLATION_PREFIX = '["error","CancellationError"';

/** Three texts of this length fit in a value, even if every character is escaped. */
const LONGEST_TEXT = 50_000;
const LONGEST_SUMMARY = 1000;

/** A value that cannot be stored makes a failure that says why. */
export function success(what: string, value: unknown): Outcome {
  try {
    return { format: FORMAT, ok: true, data: encode(what, value) };
  } catch (refusal) {
    return failure(refusal);
  }
}

/** Never throws. An error that cannot be stored whole keeps what can be. */
export function failure(thrown: unknown): Outcome {
  return { format: FORMAT, ok: false, data: encodeThrown(thrown) };
}

export function cancelled(): Outcome {
  return failure(new CancellationError("The flow was cancelled"));
}

export function timedOut(ms: number): Outcome {
  return failure(createTimeoutError("finish the flow", ms));
}

export function externalTimedOut(name: string, ms: number): Outcome {
  return failure(
    createTimeoutError(`complete the external stage "${name}"`, ms),
  );
}

/** The first failure, with the second in its error's `suppressed`. */
export function suppressing(first: Outcome, second: Outcome): Outcome {
  const error = contentOf(first) as Error & { suppressed?: unknown };
  const other = contentOf(second);
  const isRethrown = other instanceof Error && other.stack === error?.stack;
  if (!(error instanceof Error) || isRethrown) return first;
  const earlier = Array.isArray(error.suppressed) ? error.suppressed : [];
  error.suppressed = [...earlier, other];
  return failure(error);
}

/** Short text that PostgreSQL accepts, for whatever was thrown. */
export function textOf(thrown: unknown): ErrorText {
  const clip = (text: unknown) =>
    String(text).slice(0, LONGEST_SUMMARY).toWellFormed().replaceAll("\0", "");
  if (thrown instanceof Error) {
    return { name: clip(thrown.name), message: clip(thrown.message) };
  }
  const message = typeof thrown === "string" ? thrown : describe(thrown);
  return { name: "Error", message: clip(message) };
}

function encodeThrown(thrown: unknown): string {
  const what = "the thrown value";
  try {
    return encode(what, thrown);
  } catch (refusal) {
    if (!(thrown instanceof Error)) return encode(what, refusal);
  }
  const copy = new Error() as Error & Record<string, unknown>;
  if (!(thrown instanceof DOMException)) {
    Object.setPrototypeOf(copy, Object.getPrototypeOf(thrown));
  }
  const keep = (key: string, value: unknown) =>
    Object.defineProperty(copy, key, {
      value,
      enumerable: true,
      configurable: true,
    });
  const texts = ["name", "message", "stack"] as const;
  for (const key of texts) {
    keep(key, String(thrown[key]).slice(0, LONGEST_TEXT));
  }
  let text = encode(what, copy);
  for (const key of Object.getOwnPropertyNames(thrown)) {
    if (Object.hasOwn(copy, key)) continue;
    try {
      keep(key, Reflect.get(thrown, key));
      text = encode(what, copy);
    } catch {
      delete copy[key];
    }
  }
  return text;
}

/** The same test is in queue/indexes.ts, as SQL. */
export function isCancellation({ ok, data }: Outcome): boolean {
  return !ok && data?.startsWith(CANCELLATION_PREFIX);
}

/** The value or the error, whichever the outcome holds. */
export function contentOf(outcome: Outcome): unknown {
  checkFormat("a stage's outcome", outcome?.format);
  return decode(outcome.data);
}
