// The field names that a SharedMap keeps once for all its entries.

import { assert, assertEquals, assertThrows } from "@std/assert";
import * as fc from "fast-check";
import { SharedMap } from "../../sync/mod.ts";
import { assertSameGraph, cloned, plainValues } from "../_support/values.ts";
import { twin } from "../explore/small_map.ts";
import { script, test, times } from "./_support.ts";

const NAMES = [
  ...["a", "b", "c", "", "0", "7", "__proto__", "constructor", "a,b"],
  ...["界", "\ud800", "n".repeat(30), "n".repeat(31)],
];
const { record } = fc.letrec((tie) => ({
  record: fc.array(fc.tuple(fc.constantFrom(...NAMES), tie("field")), {
    maxLength: 5,
  })
    .map((fields) => Object.fromEntries(fields)),
  field: fc.oneof(
    { maxDepth: 2 },
    fc.integer(),
    fc.string({ maxLength: 20 }),
    plainValues,
    tie("record"),
    fc.array(tie("record"), { maxLength: 7 }),
  ),
}));

/** How many copies fit. */
function capacity(map: SharedMap<number>, value: (i: number) => unknown) {
  map.clear();
  let count = 0;
  assertThrows(
    () => {
      for (;; count++) map.set(count, value(count));
    },
    RangeError,
    "it is full",
  );
  return count;
}

const LONG_NAMES = () => ({ accountIdentifier: 1, numberOfFailedLogins: 2 });
const SHORT_NAMES = () => ({ a: 1, b: 2 });

for (const maxTotalBytes of [2 ** 17, 2 ** 23]) {
  test(`values are the same before, while and after their shapes are added (${maxTotalBytes} bytes)`, () => {
    fc.assert(
      fc.property(fc.array(record, { maxLength: 4 }), (values) => {
        const map = new SharedMap<number>({ maxTotalBytes });
        const writers = [map, twin(map)];
        for (let round = 0; round < 8; round++) {
          values.forEach((value, i) =>
            writers[round >> 2].set(8 * i + round, value)
          );
        }
        for (const reader of [...writers, twin(map)]) {
          for (const [key, value] of reader) {
            assertSameGraph(value, cloned(values[key >> 3]));
          }
        }
      }),
      { numRuns: 60 },
    );
  });
}

test("field names that many values have take no space in them", () => {
  const [long, short] = [LONG_NAMES, SHORT_NAMES].map((value) =>
    capacity(new SharedMap({ maxTotalBytes: 2 ** 18 }), value)
  );
  assert(long > short - 10, `${long} and ${short} entries`);
});

test("a SharedMap learns every name of a value that has many nested records", () => {
  const nested = (name: string) =>
    times(30, (i) => ({ [`${name} ${i}`]: true, [name]: false }));
  const [long, short] = ["a rather long name", "n"].map((name) =>
    capacity(new SharedMap({ maxTotalBytes: 2 ** 22 }), () => nested(name))
  );
  assert(long > 0.99 * short, `${long} and ${short} entries`);
});

test("names that are met only once leave space for those that repeat", () => {
  const map = new SharedMap<number>({ maxTotalBytes: 2 ** 18 });
  const withOwnNames = capacity(
    map,
    (i) => ({ [`a long name, number ${i}`]: 1 }),
  );
  assert(capacity(map, LONG_NAMES) > 1.9 * withOwnNames);
});

test("a thread that is new to a full SharedMap can replace a value by its like", () => {
  const map = new SharedMap<number>({ maxTotalBytes: 2 ** 18 });
  const last = capacity(map, LONG_NAMES) - 1;
  assertEquals(twin(map).set(last, LONG_NAMES()).get(last), LONG_NAMES());
});

test("an object may have more fields than a shape, and may refer to itself", () => {
  const map = new SharedMap<number>();
  const value = Object.fromEntries(
    times(100, (i) => [`field ${i}`, i as unknown]),
  );
  value["field 3"] = value["field 90"] = value;
  for (let i = 0; i < 150; i++) {
    assertSameGraph(map.set(0, value).get(0), cloned(value));
  }
});

test("a getter runs once, and may change its object or write other shapes", () => {
  const map = new SharedMap<string>();
  for (let i = 0; i < 20; i++) {
    let calls = 0;
    const value: Record<string, unknown> = {
      get first() {
        if (i % 2 === 0) delete value.second;
        map.set("inner", { first: i, other: i });
        return ++calls;
      },
      second: 2,
      third: 3,
    };
    assertEquals(
      JSON.stringify(map.set("outer", value).get("outer")),
      JSON.stringify({ first: 1, second: value.second, third: 3 }),
    );
    assertEquals(map.get("inner"), { first: i, other: i });
  }
});

test("a refusal names the path through fields that have a shape", () => {
  const map = new SharedMap();
  for (let i = 0; i < 10; i++) map.set("key", { user: { role: i } });
  assertThrows(
    () => map.set("key", { user: { role: Symbol("s") } }),
    TypeError,
    "value.user.role is the Symbol(s)",
  );
  assertEquals(map.get("key"), { user: { role: 9 } });
});

test("a shape may have a name that a frozen Object.prototype has too", async () => {
  const output = await script(() => {
    const map = new SharedMap();
    const value = { valueOf: 1, toString: 2 };
    for (let i = 0; i < 9; i++) map.set("key", value);
    Object.freeze(Object.prototype);
    console.log(JSON.stringify(map.get("key")));
  });
  assertEquals(output, '{"valueOf":1,"toString":2}');
});
