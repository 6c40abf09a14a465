// The classes that a copy keeps and structured clone does not: the platform's that are only
// text, and those that the user lists.

import { globalClass } from "./inspect.ts";

// deno-lint-ignore no-explicit-any
type Any = any;

interface TextForm {
  /** Gives `undefined` for a value that is more than text. */
  write(value: Any, type: Any): string | undefined;
  read(text: string, type: Any): object;
}

const BY_CONSTRUCTOR: TextForm = {
  write: (value, type) => type.prototype.toString.call(value),
  read: (text, type) => new type(text),
};

const BY_FROM: TextForm = {
  write: (value, type) => BY_CONSTRUCTOR.write(value, type),
  read: (text, type) => type.from(text),
};

const BY_ENTRIES: TextForm = {
  write(value, type) {
    const entries: unknown[][] = [...type.prototype.entries.call(value)];
    const isText = entries.every((entry) => typeof entry[1] === "string");
    return isText ? JSON.stringify(entries) : undefined;
  },
  read(text, type) {
    const value = new type();
    for (const [name, entry] of JSON.parse(text)) value.append(name, entry);
    return value;
  },
};

const DURATION_UNITS =
  "years months weeks days hours minutes seconds milliseconds microseconds nanoseconds";

/** A duration's own text would turn 1500 ms into a second and 500 ms. */
const BY_UNITS: TextForm = {
  write: (value) => DURATION_UNITS.split(" ").map((unit) => value[unit]).join(),
  read: (text, type) => new type(...text.split(",").map(Number)),
};

/** Flows store these forms, so each must stay readable. */
function formOf(kind: string): TextForm | undefined {
  switch (kind) {
    case "URL":
    case "URLSearchParams":
    case "Intl.Locale":
      return BY_CONSTRUCTOR;
    case "Headers":
    case "FormData":
      return BY_ENTRIES;
    case "Temporal.Duration":
      return BY_UNITS;
    default:
      return kind.startsWith("Temporal.") ? BY_FROM : undefined;
  }
}

/** All there is to `value`, apart from fields of its own, if it is only text. `kind` is its tag. */
export function toText(value: object, kind: string): string | undefined {
  const form = formOf(kind);
  const type = form && globalClass(kind);
  return type && value instanceof type ? form.write(value, type) : undefined;
}

/** A thread that lacks the class, as one without the sender's polyfill does, gets the text. */
export function fromText(kind: string, text: string): unknown {
  const type = globalClass(kind);
  return (type && formOf(kind)?.read(text, type)) ?? text;
}

/** The classes that the user has listed. They go by the keys of the list, which a minifier keeps. */
export class Classes {
  readonly #names = new Map<object, string>();
  readonly #prototypes = new Map<string, object>();

  constructor(listed: Record<string, { prototype: object }>) {
    for (const [name, { prototype }] of Object.entries(listed)) {
      this.#names.set(prototype, name);
      this.#prototypes.set(name, prototype);
    }
  }

  /** The nearest listed class of `value`. */
  nameOf(value: object): string | undefined {
    for (let link = value; (link = Object.getPrototypeOf(link)) !== null;) {
      const name = this.#names.get(link);
      if (name !== undefined) return name;
    }
  }

  /** Gives a copy the class `name`, unless it has that or a subclass of it. No constructor runs. */
  restore(copy: object, name: string): void {
    const prototype = this.#prototypes.get(name);
    if (
      prototype !== undefined &&
      !Object.prototype.isPrototypeOf.call(prototype, copy)
    ) Reflect.setPrototypeOf(copy, prototype);
  }
}
