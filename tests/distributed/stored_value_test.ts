import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import * as fc from "fast-check";
import { deepStrictEqual } from "node:assert";
import { TimeoutError } from "../../_internal/errors.ts";
import { decode } from "../../distributed/_flow/value/decode.ts";
import {
  encode,
  MAX_VALUE_BYTES,
} from "../../distributed/_flow/value/encode.ts";
import { contentOf, failure } from "../../distributed/_flow/outcome.ts";
import { jobIdOf, timeoutOf } from "../../distributed/_flow/stage.ts";
import { test } from "../_support/deadline.ts";
import { textValues } from "../_support/values.ts";

const roundTrip = <T>(value: T) => decode(encode("it", value)) as T;
const withStack = <E extends Error>(error: E) =>
  Object.assign(error, { stack: "at" });

// These texts are in users' databases. Add to them, and never change one.
const shared = { a: 1 };
const FORMAT_1: [unknown, string][] = [
  [
    { a: "\0\ud800", b: null, c: true, d: 1.5 },
    '{"a":"\\u0000\\ud800","b":null,"c":true,"d":1.5}',
  ],
  [undefined, '["undefined"]'],
  [
    [-0, NaN, -Infinity],
    '["array",[["number","-0"],["number","NaN"],["number","-Infinity"]]]',
  ],
  [-(2n ** 64n), '["bigint","-18446744073709551616"]'],
  [new Date(86_400_000), '["date","86400000"]'],
  [/a\/b/gu, '["regexp","a\\\\/b","gu"]'],
  [new Map([[[1], [2]]]), '["map",[["array",[1]],["array",[2]]]]'],
  [new Set(["a"]), '["set",["a"]]'],
  [Uint8Array.of(0, 255).buffer, '["buffer","AP8="]'],
  [Uint16Array.of(1, 2, 3).subarray(1), '["view","Uint16Array","AgADAA=="]'],
  [Object.assign(new Array(3), { 1: "x" }), '["sparse",3,{"1":"x"}]'],
  [Object.assign(Object.create(null), { a: 1 }), '["bare",{"a":1}]'],
  [new URL("https://a.example/?b"), '["bare",{},"URL","https://a.example/?b"]'],
  [new URLSearchParams("a=1&a=2"), '["bare",{},"URLSearchParams","a=1&a=2"]'],
  [[shared, shared], '["array",[{"a":1},["ref",1]]]'],
  [
    withStack(Object.assign(new RangeError("m", { cause: 1 }), { code: 2 })),
    '["error","RangeError","RangeError","m","at",{"cause":1,"code":2}]',
  ],
];

test("Stored values are written and read as format 1", () => {
  for (const [value, text] of FORMAT_1) {
    assertEquals(encode("it", value), text);
    deepStrictEqual(decode(text), value);
  }
});

test("Stored values keep the platform's classes that are only text", () => {
  for (const [value, show] of textValues()) {
    const [copy, again, after] = roundTrip([value, value, [shared, shared]]);
    assertEquals([copy.constructor, show(copy)], [
      value.constructor,
      show(value),
    ]);
    assertStrictEquals(again, copy);
    assertEquals(after, [shared, shared]);
  }
  const stored = decode('["bare",{},"Headers","[[\\"a\\",\\"1\\"]]"]');
  assertEquals([...stored as Headers], [["a", "1"]]);
});

test("Flow ids map to the job ids of format 1", async () => {
  assertEquals(await jobIdOf("abc"), "ba7816bf-8f01-8fea-8141-40de5dae2223");
  const uuid = crypto.randomUUID();
  assert(await jobIdOf(uuid) !== uuid);
  assertEquals([`${uuid}/0123abcd`, `${uuid}/0123abcd/1500`].map(timeoutOf), [
    Infinity,
    1500,
  ]);
});

test("Stored values come back as they went in, as text that PostgreSQL accepts", () => {
  const text = fc.array(
    fc.oneof(fc.nat(0xffff), fc.constantFrom(0, 0xd800, 34, 92)),
  )
    .map((units) => String.fromCharCode(...units));
  const values = fc.anything({
    key: fc.oneof(text, fc.constantFrom("__proto__", "toJSON", "0", "~plan")),
    values: [
      text,
      fc.double(),
      fc.constantFrom(null, undefined, true),
      fc.date({ noInvalidDate: true }),
    ],
    withBigInt: true,
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    withSparseArray: true,
    withTypedArray: true,
  });
  fc.assert(
    fc.property(values, (value) => {
      const stored = encode("it", value);
      assert(stored.isWellFormed() && !stored.includes("\0"));
      assertEquals(encode("it", decode(stored)), stored);
      deepStrictEqual(structuredClone(decode(stored)), structuredClone(value));
    }),
    { numRuns: 500 },
  );
});

test("Stored values keep repeated and cyclic references", () => {
  const date = new Date(NaN);
  const error = Object.assign(new Error("m", { cause: [] }), { 0: {} });
  const map = new Map<unknown, unknown>([[date, error]]);
  map.set("self", map);
  const copy = roundTrip({ map, date, cause: error.cause, zero: error[0] });
  assertStrictEquals(copy.map.get("self"), copy.map);
  const copied = copy.map.get(copy.date) as typeof error;
  assertStrictEquals(copied.cause, copy.cause);
  assertStrictEquals(copied[0], copy.zero);
  assert(Number.isNaN(copy.date.getTime()));
});

test("Stored errors keep their name, message, stack and nearest known class", () => {
  class PaymentError extends TypeError {
    override name = "PaymentError";
  }
  const cases = [
    [new PaymentError("a"), TypeError],
    [new TimeoutError("b"), TimeoutError],
    [new DOMException("c", "AbortError"), DOMException],
    [new AggregateError([1], "d"), AggregateError],
  ] as const;
  for (const [error, base] of cases) {
    const copy = roundTrip(error);
    assertInstanceOf(copy, base);
    assertEquals([copy.name, copy.message, copy.stack], [
      error.name,
      error.message,
      error.stack,
    ]);
  }
  assertEquals(roundTrip(new AggregateError([1])).errors, [1]);
});

test("A thrown error keeps what can be stored of it", () => {
  const error = Object.assign(new RangeError("\0".repeat(MAX_VALUE_BYTES)), {
    retry() {},
    code: 7,
  });
  const copy = contentOf(failure(error)) as typeof error;
  assertInstanceOf(copy, RangeError);
  assertEquals([copy.code, copy.retry], [7, undefined]);
  assert(copy.message.length > 1000 && error.message.startsWith(copy.message));
  assertEquals(contentOf(failure("text")), "text");
  assertInstanceOf(contentOf(failure(Symbol())), TypeError);
});

test("A value that cannot be stored is refused by name and place", () => {
  class Account {}
  const cases: [unknown, string][] = [
    [{ a: [() => {}] }, "a function cannot be stored: found at .a[0]"],
    [Symbol(), "a symbol"],
    [new Account(), "an instance of Account"],
    [new Set([new WeakMap()]), "WeakMap"],
    [new SharedArrayBuffer(1), "SharedArrayBuffer"],
    [new Int32Array(new SharedArrayBuffer(4)), "shared memory"],
  ];
  for (const [value, message] of cases) {
    assertThrows(() => encode("it", value), TypeError, message);
  }
});

test("A value over the limits is refused", () => {
  encode("it", "x".repeat(MAX_VALUE_BYTES - 2));
  const tooBig = [
    "x".repeat(MAX_VALUE_BYTES - 1),
    "€".repeat(MAX_VALUE_BYTES / 2),
    new Uint8Array(2 ** 28),
  ];
  for (const value of tooBig) {
    assertThrows(() => encode("it", value), RangeError, "1048576 bytes");
  }
  let deep: unknown = 0;
  for (let i = 0; i < 200; i++) deep = [deep];
  assertEquals(roundTrip(deep), deep);
  assertThrows(() => encode("it", [deep]), RangeError, "200 levels");
});

test("Stored data that this release does not know is refused", () => {
  assertThrows(() => decode('["url","a:b"]'), TypeError, "url");
  assertThrows(() => decode('["view","Function",""]'), TypeError, "Function");
  assertThrows(
    () => contentOf({ format: 2, ok: true, data: "1" }),
    TypeError,
    "format",
  );
});
