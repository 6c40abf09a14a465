import { Buffer } from "node:buffer";
import { defineTasks, TimeoutError } from "../../../mod.ts";

export class Point {
  constructor(public x: number, public y: unknown = 0) {
    Point.made++;
  }
  static made = 0;
  get double() {
    return 2 * this.x;
  }
}

/** Not listed. */
export class Pixel extends Point {}

export class Guarded {
  set value(_: unknown) {
    throw new Error("The setter ran");
  }
}

export class Tagged {
  get [Symbol.toStringTag]() {
    return "Tagged";
  }
}

export class Counts extends Map<string, unknown> {
  unit = "pieces";
  override set(): never {
    throw new Error("The override ran");
  }
}

export class Stack extends Array<unknown> {}
export class Day extends Date {
  zone = "UTC";
}
export class Link extends URL {
  label = "home";
}

export class NotFound extends Error {
  override name = "NotFound";
  constructor(public key: unknown, options?: ErrorOptions) {
    super("missing", options);
  }
}

export class Aborted extends DOMException {}

export default defineTasks(import.meta.url, {
  // deno-lint-ignore no-explicit-any
  echo: (value: any) => value,
  double: (point: Point) => point.double,
  hex: (bytes: Buffer) => bytes.toString("hex"),
  *points(count: number) {
    for (let x = 0; x < count; x++) yield new Point(x);
  },
  fail(): never {
    const cause = new NotFound(new Point(1));
    throw new AggregateError([new Aborted("gone", "AbortError")], "", {
      cause,
    });
  },
  failWithCallback(): never {
    throw Object.assign(new NotFound(new Point(2)), { retry() {} });
  },
  failWith(value: unknown): never {
    throw value;
  },
}, {
  classes: {
    Aborted,
    AggregateError,
    Buffer,
    Counts,
    Day,
    Error,
    Guarded,
    Link,
    NotFound,
    Point,
    Stack,
    Tagged,
    TimeoutError,
  },
});
