// Carries whatever was thrown to another thread. Structured clone alone drops an error's own
// fields, and the class of any but seven.

import type { Classes } from "./classes.ts";
import { ERROR_CLASSES } from "./format.ts";
import { lossOfListed, warnOnce } from "./losses.ts";
import * as errors from "../errors.ts";
import { define } from "../util/define.ts";

/** A property's value: data, an index into the list of errors, or an array of these. */
type Part = { data: unknown } | { error: number } | { list: Part[] };

interface PackedError {
  /** An index into `knownClasses()`. */
  readonly kind: number;
  /** The nearest of the user's listed classes. */
  readonly listed: string | undefined;
  readonly name: string;
  readonly message: string;
  readonly stack: string | undefined;
  readonly fields: [key: string, enumerable: boolean, value: Part][];
}

/** Plain data, apart from what the fields hold. */
export interface PackedThrow {
  readonly thrown: Part;
  readonly errors: PackedError[];
}

/** A chain of causes that getters make up need not end. */
const MOST_ERRORS = 10_000;

// deno-lint-ignore no-explicit-any
type ErrorClass = new (...args: any[]) => Error;

/** The classes that are kept, most general first. Nothing here relies on their names. */
function knownClasses(): (ErrorClass | undefined)[] {
  const { SuppressedError, WebAssembly: wasm, Deno: deno } = globalThis as {
    SuppressedError?: ErrorClass;
    WebAssembly?: Record<string, unknown>;
    Deno?: { errors?: Record<string, unknown> };
  };
  return [
    ...ERROR_CLASSES,
    AggregateError,
    SuppressedError,
    DOMException,
    wasm?.CompileError,
    wasm?.LinkError,
    wasm?.RuntimeError,
    ...Object.values(errors),
    ...Object.values(deno?.errors ?? {}),
  ] as (ErrorClass | undefined)[];
}

function attempt<T>(read: () => T, fallback: T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

function isError(value: unknown): value is Error {
  return attempt(() => value instanceof Error, false);
}

/**
 * Lists `thrown` and the errors that it refers to. Every other value in them goes through
 * `vet`, which may put another in its place. It does not throw unless `vet` does.
 */
export function packThrow(
  thrown: unknown,
  vet: (data: unknown) => unknown = (data) => data,
  classes?: Classes,
): PackedThrow {
  const found = new Map<Error, number>();
  const known = knownClasses();

  function part(value: unknown): Part {
    if (!isError(value)) return { data: vet(value) };
    if (!found.has(value)) {
      if (found.size === MOST_ERRORS) return { data: undefined };
      found.set(value, found.size);
    }
    return { error: found.get(value)! };
  }

  function pack(error: Error): PackedError {
    const fields: PackedError["fields"] = [];
    for (const key of attempt(() => Object.getOwnPropertyNames(error), [])) {
      if (key === "stack" || key === "message" || key === "name") continue;
      const value = attempt(() => Reflect.get(error, key), undefined);
      const isList = attempt(
        () => Array.isArray(value) && value.some(isError),
        false,
      );
      fields.push([
        key,
        Object.prototype.propertyIsEnumerable.call(error, key),
        isList ? { list: Array.from(value, part) } : part(value),
      ]);
    }
    const listed = classes?.nameOf(error);
    const loss = listed === undefined ? undefined : lossOfListed(error);
    if (loss !== undefined) warnOnce(error, loss, error, "error");
    return {
      listed,
      kind: known.findLastIndex((c) => c !== undefined && error instanceof c),
      name: attempt(() => String(error.name), "Error"),
      message: attempt(() => String(error.message), ""),
      stack: attempt(() => error.stack?.toString(), undefined),
      fields,
    };
  }

  const packed: PackedThrow = { thrown: part(thrown), errors: [] };
  // The loop also reaches the errors that `pack` finds on the way.
  for (const error of found.keys()) packed.errors.push(pack(error));
  return packed;
}

function construct(Class: ErrorClass, { name, message }: PackedError): Error {
  if (Class === DOMException) return new DOMException(message, name);
  // Some constructors take other arguments first, so none of them is run.
  return Reflect.construct(Error, [message], Class);
}

/** An error of a subclass that is not listed comes back as the nearest kept class, under its own name. */
export function unpackThrow(packed: PackedThrow, classes?: Classes): unknown {
  const known = knownClasses();
  const built = packed.errors.map((e) => construct(known[e.kind] ?? Error, e));

  function valueOf(part: Part): unknown {
    if ("error" in part) return built[part.error];
    return "list" in part ? part.list.map(valueOf) : part.data;
  }

  packed.errors.forEach(({ listed, name, stack, fields }, i) => {
    const error = built[i];
    define(error, "stack", stack, false);
    for (const [key, enumerable, part] of fields) {
      define(error, key, valueOf(part), enumerable);
    }
    if (listed !== undefined) classes?.restore(error, listed);
    if (attempt(() => error.name, undefined) !== name) {
      define(error, "name", name, false);
    }
  });
  return valueOf(packed.thrown);
}
