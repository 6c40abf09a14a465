// Random values of every kind that structured clone copies, and an exact comparison of them.

import * as fc from "fast-check";
import { assert, assertEquals, assertStrictEquals } from "@std/assert";

/** What `structuredClone` makes of `value`. The array avoids Deno's shortcuts for a bare buffer. */
export const cloned = <T>(value: T): T => structuredClone([value])[0];

/** Asserts equal values, prototypes, key order, holes and sharing, at any depth. */
export function assertSameGraph(actual: unknown, expected: unknown) {
  const partners = new Map<object, object>();
  const matched = new Set<object>();
  // deno-lint-ignore no-explicit-any
  const pairs: [any, any][] = [[actual, expected]];
  for (const [a, e] of pairs) {
    if (typeof e !== "object" || e === null) {
      assert(Object.is(a, e), `${Deno.inspect(a)} is not ${Deno.inspect(e)}`);
      continue;
    }
    if (partners.has(e)) {
      assert(a === partners.get(e), "a repeated object was copied twice");
      continue;
    }
    assert(!matched.has(a), "two objects became one");
    partners.set(e, a);
    matched.add(a);
    assertStrictEquals(Object.getPrototypeOf(a), Object.getPrototypeOf(e));
    if (e instanceof ArrayBuffer) {
      const [x, y] = [new Uint8Array(a), new Uint8Array(e)];
      assert(x.length === y.length && x.every((byte, i) => byte === y[i]));
      assertEquals(a.maxByteLength, e.maxByteLength);
    } else if (ArrayBuffer.isView(e)) {
      pairs.push([a.byteOffset, e.byteOffset], [a.byteLength, e.byteLength], [
        a.buffer,
        e.buffer,
      ]);
    } else if (e instanceof Map || e instanceof Set) {
      pairs.push([[...a], [...e]]);
    } else if (e instanceof Error) {
      for (const key of ["message", "stack", "cause"] as const) {
        pairs.push([a[key], e[key]]);
      }
      assertEquals(Object.keys(a), Object.keys(e));
    } else {
      if (e instanceof RegExp) pairs.push([`${a}`, `${e}`]);
      if ([Date, Number, String, Boolean, BigInt].some((c) => e instanceof c)) {
        pairs.push([a.valueOf(), e.valueOf()]);
      }
      assertEquals(Reflect.ownKeys(a), Reflect.ownKeys(e));
      const own = (o: object, key: PropertyKey) =>
        Object.getOwnPropertyDescriptor(o, key)!.value;
      for (const key of Reflect.ownKeys(e)) {
        pairs.push([own(a, key), own(e, key)]);
      }
    }
  }
}

const anyUnits = fc.array(
  fc.constantFrom(0, 65, 0xe9, 0xfeff, 0x20ac, 0xd83d, 0xde00),
  { maxLength: 90, size: "max" },
)
  .map((units) => String.fromCharCode(...units));

const text = fc.oneof(
  fc.string(),
  anyUnits,
  fc.string({ unit: "grapheme", maxLength: 90, size: "max" }),
);
const key = fc.oneof(
  text,
  fc.constantFrom(
    "__proto__",
    "constructor",
    "toString",
    "0",
    "7",
    "-1",
    "4294967295",
  ),
);

const primitive = fc.oneof(
  fc.constantFrom(
    undefined,
    null,
    true,
    false,
    -0,
    NaN,
    2 ** 31,
    -(2 ** 31),
    2n ** 63n,
    -(2n ** 63n),
    "\ufeff".repeat(70),
  ),
  fc.integer(),
  fc.double(),
  fc.bigInt(),
  text,
);

const VIEWS = [
  DataView,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Float16Array,
  Uint32Array,
  Float64Array,
  BigInt64Array,
];

class Point {}

function put(object: object, key: string, value: unknown) {
  if (Array.isArray(object) && key === "length") return;
  Object.defineProperty(object, key, {
    value,
    enumerable: true,
    writable: true,
    configurable: true,
  });
}

const PLAIN: (() => object)[] = [
  () => ({}),
  () => ({}),
  () => [],
  () => [],
  () => new Array(3),
  () => Object.create(null),
  () => new Map(),
  () => new Set(),
  () => new Date(1e12),
  () => new Date(NaN),
  () => /a\/b\n/giu,
  () => new Uint8Array(32).map((_, i) => i * 9).buffer,
];

const OTHER: (() => object)[] = [
  () => new Point(),
  () => new (class extends Map {})(),
  () => Object.assign(new RangeError("far"), { dropped: 1 }),
  () => Object(-0),
  () => Object("boxed"),
  () => new Uint8Array(new ArrayBuffer(8, { maxByteLength: 16 })),
];

/** Graphs: a few objects, then random edges among them, so that there are repeats and cycles. */
function graphs(makers: (() => object)[]) {
  const edge = fc.record({
    from: fc.nat(),
    to: fc.option(fc.nat()),
    key,
    value: primitive,
    named: fc.nat(5),
  });
  const nodes = fc.array(fc.nat(makers.length), {
    minLength: 1,
    maxLength: 24,
    size: "max",
  });
  return fc.tuple(nodes, fc.array(edge, { maxLength: 40, size: "max" })).map(
    ([kinds, edges]) => {
      const objects = kinds.map((kind) => makers[kind]?.());
      const buffer = objects.find((o) => o instanceof ArrayBuffer) ??
        new ArrayBuffer(32);
      objects.forEach((o, i) =>
        objects[i] = o ??
          new (VIEWS[i % VIEWS.length] as typeof Uint8Array)(buffer, 8, 2)
      );
      for (const { from, to, key, value, named } of edges) {
        const parent = objects[from % objects.length];
        const child = to === null || to % 2
          ? value
          : objects[(to >> 1) % objects.length];
        if (parent instanceof Map) parent.set(named ? key : child, child);
        else if (parent instanceof Set) parent.add(child);
        // V8 cannot clone an error that its own cause leads back to.
        else if (parent instanceof Error) put(parent, "cause", [value]);
        else if (Array.isArray(parent) && named) parent.push(child);
        else if (!ArrayBuffer.isView(parent) && !(parent instanceof String)) {
          put(parent, key, child);
        }
      }
      return edges.length % 2 ? objects : objects[0];
    },
  );
}

/** What the codec covers by itself. */
export const plainValues: fc.Arbitrary<unknown> = fc.oneof(primitive, {
  arbitrary: graphs(PLAIN),
  weight: 4,
});

export const cloneableValues: fc.Arbitrary<unknown> = fc.oneof(
  plainValues,
  graphs([...PLAIN, ...OTHER]),
);

const WRAPPERS = [
  (inner: unknown) => [inner],
  (inner: unknown) => ({ inner, after: 1 }),
  (inner: unknown) => new Map([["inner", inner]]),
  (inner: unknown) => new Set([inner]),
  (inner: unknown) => Object.assign(new Array(2), { 1: inner }),
];

/** `leaf` inside `depth` containers, of the kinds that `pattern` repeats. */
export function nested(
  depth: number,
  leaf: unknown,
  pattern = [0, 1, 2, 3, 4],
) {
  for (let i = 0; i < depth; i++) {
    leaf = WRAPPERS[pattern[i % pattern.length]](leaf);
  }
  return leaf;
}

/** One of each of the platform's classes that travel as text, and what shows all of its state. */
// deno-lint-ignore no-explicit-any
export function textValues(): [object, (value: any) => unknown][] {
  const entries = (value: Iterable<unknown>) => [...value];
  const form = new FormData();
  form.append("a", "1");
  form.append("a", "é\r\n");
  // deno-lint-ignore no-explicit-any
  const { Temporal: time } = globalThis as any;
  const times: object[] = time === undefined ? [] : [
    time.Instant.from("2020-01-02T03:04:05.000000006Z"),
    time.ZonedDateTime.from("2020-11-01T01:30-05:00[America/New_York]"),
    time.PlainDate.from("2020-01-02[u-ca=hebrew]"),
    time.PlainDateTime.from("2020-01-02T03:04"),
    time.PlainTime.from("03:04:05.6"),
    time.PlainYearMonth.from("2020-01"),
    time.PlainMonthDay.from("02-29"),
  ];
  const durations: object[] = time
    ? [time.Duration.from({ days: -1, milliseconds: -1500 })]
    : [];
  return [
    [new URL("https://me:pw@a.example:8/é?q=1#h"), String],
    [new URLSearchParams([["a", "1 +"], ["a", "&"], ["?b", ""]]), entries],
    [
      new Headers([["set-cookie", "a"], ["set-cookie", "b"], ["x", "é"]]),
      entries,
    ],
    [form, entries],
    [new Intl.Locale("de-CH", { hourCycle: "h23" }), String],
    ...times.map((value): [object, typeof String] => [value, String]),
    ...durations.map((
      value,
    ): [object, (d: Record<string, number>) => unknown] => [
      value,
      (d) => [d.days, d.seconds, d.milliseconds],
    ]),
  ];
}
