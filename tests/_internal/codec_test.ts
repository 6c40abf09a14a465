import * as fc from "fast-check";
import { Buffer } from "node:buffer";
import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import {
  type Aside,
  Decoder,
  encode,
  MAX_DEPTH,
  Refusal,
} from "../../_internal/codec/mod.ts";
import { test } from "../_support/deadline.ts";
import {
  assertSameGraph,
  cloned,
  nested,
  plainValues,
  textValues,
} from "../_support/values.ts";

function roundTrip(value: unknown, offset = 0, aside?: Aside) {
  const encoded = encode(value, Infinity, aside);
  const decoder = new Decoder(new SharedArrayBuffer(offset + encoded.size));
  encoded.copyTo(decoder, offset);
  encoded.release();
  const copy = decoder.decode(offset);
  decoder.bytes.fill(0xff);
  return copy;
}

function refusalOf(value: unknown, limit = Infinity) {
  const refusal = assertThrows(() => encode(value, limit));
  assertInstanceOf(refusal, Refusal);
  return refusal;
}

test("the codec agrees with structuredClone on plain data", () => {
  fc.assert(
    fc.property(
      plainValues,
      fc.nat(7),
      (value, offset) =>
        assertSameGraph(roundTrip(value, offset), cloned(value)),
    ),
    { numRuns: 1500 },
  );
});

test("the codec tells apart names that it has met, whatever their lengths", () => {
  const names = fc.string({
    unit: fc.constantFrom("a", "é", "€"),
    maxLength: 16,
  });
  const records = fc.dictionary(names, fc.nat(), {
    maxKeys: 4,
    noNullPrototype: true,
  });
  fc.assert(
    fc.property(fc.array(records), (values) => {
      for (const value of [...values, ...values]) {
        assertEquals(roundTrip(value), value);
        const { size } = encode(value, Infinity);
        assertEquals(encode(value, size + 16).size, size);
        assert(refusalOf(value, size - 1).tooLarge);
      }
    }),
  );
});

test("the codec copies any nesting up to its limit, and refuses what is deeper", () => {
  const depths = fc.oneof(
    fc.integer({ min: 120, max: 260 }),
    fc.integer({ min: MAX_DEPTH - 1, max: MAX_DEPTH + 1 }),
  );
  fc.assert(
    fc.property(
      depths,
      fc.array(fc.nat(4), { minLength: 1 }),
      (depth, pattern) => {
        const value = nested(depth, -0, pattern);
        if (depth <= MAX_DEPTH) assertSameGraph(roundTrip(value), value);
        else {assertEquals(
            refusalOf(value).what,
            "a value nested more than 10000 deep",
          );}
      },
    ),
    { numRuns: 20, examples: [[MAX_DEPTH, [0]], [MAX_DEPTH + 1, [1]]] },
  );
});

test("the codec keeps repeats and cycles across deep nesting", () => {
  const shared = { root: undefined as unknown };
  shared.root = [nested(300, shared), shared, nested(126, [shared, shared])];
  assertSameGraph(roundTrip(shared.root), shared.root);
});

test("the codec refuses nesting that a getter makes without end", () => {
  const endless = (): object => ({
    get next() {
      return endless();
    },
  });
  assert(refusalOf(endless()).what.includes("nested"));
});

test("the codec copies long strings of every width", () => {
  for (const unit of ["a", "é", "€", "😀", "\ud800", "\ufeff"]) {
    for (const length of [64, 65, 5000, 2_000_000]) {
      // In the second, a sample misses the one character that is not ASCII.
      for (const value of [unit.repeat(length), `a${unit}`.padEnd(length)]) {
        for (const aside of [undefined, { offer: () => -1, keep: () => 0 }]) {
          const [copy, after] = roundTrip([value, 1], 3, aside) as unknown[];
          assert(copy === value && after === 1, `${length} of ${unit}`);
        }
      }
    }
  }
});

test("the codec copies the platform's classes that are only text", () => {
  for (const [value, show] of textValues()) {
    const [copy, again] = roundTrip([value, value]) as object[];
    assertStrictEquals(
      Object.getPrototypeOf(copy),
      Object.getPrototypeOf(value),
    );
    assertEquals(show(copy), show(value));
    assert(copy === again && copy !== value);
  }
});

test("the codec leaves the rest of the runtime's block of Buffers behind", () => {
  const value = [Buffer.from("hi"), Buffer.from("there")];
  assert(value[0].buffer.byteLength > 1000);
  const [hi, there, again] = roundTrip([...value, value[0]]) as Uint8Array[];
  assertEquals(new Uint8Array(hi.buffer), Uint8Array.of(104, 105));
  assertEquals(there.buffer.byteLength, 5);
  assertStrictEquals(again, hi);
  const own = new ArrayBuffer(16);
  const [part, whole] = roundTrip([Buffer.from(own, 4, 2), own]) as [
    Uint8Array,
    ArrayBuffer,
  ];
  assert(part.buffer === whole && part.byteOffset === 4);
});

test("the codec keeps a huge sparse array small", () => {
  const value = Object.assign([], { 4_000_000_000: 1 });
  assertSameGraph(roundTrip(value), value);
});

test("encode() names what it refuses, and where", () => {
  const detached = new ArrayBuffer(8);
  const view = new Uint8Array(detached);
  detached.transfer();
  const cases: [unknown, string, string][] = [
    [{ a: [1, function go() {}] }, "the function go", ".a[1]"],
    [[() => {}], "a function", "[0]"],
    [{ "a b": Symbol("s") }, "the Symbol(s)", '["a b"]'],
    [new Map([[1, new Blob()]]), "an instance of Blob", ".values()[0]"],
    [new Map([[new Error(), 1]]), "an instance of Error", ".keys()[0]"],
    [new Set([1, new (class Own {})()]), "an instance of Own", ".values()[1]"],
    [Object.assign([], { 5: new Proxy({}, {}) }), "a Proxy", "[5]"],
    [detached, "a detached ArrayBuffer", ""],
    [view, "a detached ArrayBuffer", ""],
    [
      new Int8Array(new SharedArrayBuffer(1)),
      "an instance of SharedArrayBuffer",
      "",
    ],
    [new ArrayBuffer(1, { maxByteLength: 2 }), "a resizable buffer", ""],
  ];
  for (const [value, what, path] of cases) {
    assertEquals({ ...refusalOf(value) }, { what, path, tooLarge: false });
  }
  assertEquals(roundTrip({ still: "works" }), { still: "works" });
});

test("encode() accepts a value of exactly its limit, and none larger", () => {
  fc.assert(fc.property(plainValues, (value) => {
    const { size } = encode(value, Infinity);
    assertEquals(encode(value, size).size, size);
    assert(refusalOf(value, size - 1).tooLarge);
  }));
});

test("encode() reads each getter once, and may be called from one", () => {
  let reads = 0;
  const inner = {
    enumerable: true,
    get: () => (reads++, roundTrip({ deep: [reads] })),
  };
  const value = {
    before: "x",
    object: Object.defineProperty({}, "a", inner),
    dense: Object.defineProperty([], 0, inner),
    sparse: Object.defineProperty([], 1, inner),
  };
  assertEquals(roundTrip(value), {
    before: "x",
    object: { a: { deep: [1] } },
    dense: [{ deep: [2] }],
    sparse: Object.assign([], { 1: { deep: [3] } }),
  });
  assertEquals(reads, 3);
});

test("encode() passes on what a getter throws, and skips what one deletes", () => {
  const error = new Error("no");
  assertStrictEquals(
    assertThrows(() =>
      encode({
        get a() {
          throw error;
        },
      }, Infinity)
    ),
    error,
  );
  const make = () => ({
    get a() {
      return delete (this as { b?: number }).b;
    },
    b: 1,
  });
  assertSameGraph(roundTrip(make()), cloned(make()));
});

test("the codec writes a repeated key once, however records are mixed", () => {
  const keys = fc.oneof(
    fc.nat(90).map((n) => `key${n}`),
    fc.constantFrom("", "__proto__", "ключ", "k".repeat(65), "3"),
  );
  const records = fc.array(fc.array(keys, { maxLength: 8 }), {
    maxLength: 60,
    size: "max",
  }).map((all) =>
    all.map((own) =>
      Object.fromEntries(own.entries().map(([i, key]) => [key, i]))
    )
  );
  fc.assert(fc.property(records, (value) => {
    assertSameGraph(roundTrip(value), value);
  }));
  const rows = Array.from({ length: 100 }, () => ({ aRatherLongKey: true }));
  assert(encode(rows, Infinity).size < 600);
});

test("the codec keeps repeats among many objects", () => {
  fc.assert(fc.property(fc.array(fc.nat(60), { size: "+1" }), (picks) => {
    const objects = Array.from({ length: 61 }, (_, id) => ({ id }));
    const value = picks.map((i) => objects[i]);
    assertSameGraph(roundTrip(value), value);
  }));
});
