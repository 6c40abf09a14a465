import { assert, assertEquals, assertThrows } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import { missRates } from "../../bench/harness/zipf.ts";
import { SharedMap } from "../../sync/mod.ts";
import { assertSameGraph, cloned, plainValues } from "../_support/values.ts";
import { randomInts, script, test, times } from "./_support.ts";

type Key = string | number;

/** Adds entries until one is refused, and counts them. */
function fill(map: SharedMap<Key>, value: unknown = 0, prefix = "f") {
  let count = 0;
  assertThrows(
    () => {
      for (;; count++) map.set(prefix + count, value);
    },
    RangeError,
    "as it is full: raise maxTotalBytes",
  );
  return count;
}

const LOOKALIKES = [
  0,
  -0,
  "0",
  NaN,
  "NaN",
  "",
  "\0",
  "\0\0",
  "\u0100",
  "\0\x01",
];
const keys = fc.oneof(
  fc.constantFrom<Key>(...LOOKALIKES, 1.5, -Infinity, "\ud800", "__proto__"),
  fc.nat(12),
  fc.nat(3).map((n) => "é".repeat(100) + n),
  fc.string({ unit: "binary" }),
);
const operations = fc.record({
  name: fc.constantFrom(
    ...["set", "set", "set", "get", "has", "delete", "getOrInsert"] as const,
    ...["update", "increment", "wait", "size", "clear"] as const,
  ),
  key: keys,
  value: fc.oneof(
    fc.integer(),
    fc.double(),
    fc.constant(undefined),
    fc.nat(400).map((length) => ["x".repeat(length)]),
  ),
  ms: fc.option(fc.nat(30), { nil: undefined }),
});

test("a SharedMap does what a Map does, if that is given expiry", () => {
  using time = new FakeTime();
  const ttls = fc.constantFrom(Infinity, 20);
  const programs = fc.array(operations, { maxLength: 80, size: "max" });
  fc.assert(
    fc.property(ttls, programs, (ttl, program) => {
      const map = new SharedMap<Key>({ maxTotalBytes: 65_536, ttl });
      const model = new Map<
        Key,
        { value: unknown; ttl: number; end: number }
      >();
      for (const { name, key, value, ms } of program) {
        const old = model.get(key);
        const put = (value: unknown, life = old?.ttl ?? ttl) =>
          model.set(key, { value, ttl: life, end: Date.now() + life });
        if (name === "set") {
          assert(map.set(key, value, { ttl: ms }) === map);
          put(value, ms ?? ttl);
        } else if (name === "get") assertEquals(map.get(key), old?.value);
        else if (name === "has") assertEquals(map.has(key), model.has(key));
        else if (name === "size") assertEquals(map.size, model.size);
        else if (name === "wait") time.tick(ms ?? 1);
        else if (name === "delete") {
          assertEquals(map.delete(key), model.delete(key));
        } else if (name === "getOrInsert") {
          assertEquals(map.getOrInsert(key, value), old ? old.value : value);
          if (!old) put(value);
        } else if (name === "update") {
          const seen: unknown[] = [];
          assertEquals(map.update(key, (v) => (seen.push(v), value)), value);
          assertEquals(seen, [old?.value]);
          if (value === undefined) model.delete(key);
          else put(value);
        } else if (name === "increment") {
          if (old && typeof old.value !== "number") {
            assertThrows(() => map.increment(key), TypeError, "be a number");
          } else {
            put((old?.value as number ?? 0) + (ms ?? 1));
            assertEquals(map.increment(key, ms), model.get(key)!.value);
          }
        } else if (ms === undefined) {
          map.clear();
          model.clear();
        }
        for (const [key, { end }] of model) {
          if (end <= Date.now()) model.delete(key);
        }
      }
      const entries = [...map];
      assertEquals([...map.keys()], entries.map(([key]) => key));
      assertEquals([...map.values()], entries.map(([, value]) => value));
      assertEquals([entries.length, map.size], [model.size, model.size]);
      for (const [key, value] of entries) {
        assert(model.has(key) && !Object.is(key, -0));
        assertEquals(value, model.get(key)!.value);
      }
    }),
    { numRuns: 300 },
  );
});

test("a SharedMap copies plain values as structured clone does", () => {
  const map = new SharedMap();
  fc.assert(fc.property(plainValues, (value) => {
    assertSameGraph(map.set("key", value).get("key"), cloned(value));
  }));
  const large = new Uint8Array(5_000_000).map((_, i) => i * 7 >> 3);
  const long = "k".repeat(100_000) + "界";
  const copy = map.set(long, large).get(long) as Uint8Array;
  assert(copy !== large && copy.every((byte, i) => byte === large[i]));
  assertEquals(copy.length, large.length);
  assertEquals([...map.keys()].sort(), ["key", long]);
});

test("a SharedMap refuses bad arguments, and changes nothing", () => {
  // deno-lint-ignore no-explicit-any
  const Untyped = SharedMap as any;
  for (
    const [options, type, text] of [
      [5, TypeError, "options must be an object"],
      [{ maxTotalBytes: 1023 }, RangeError, "maxTotalBytes must be an integer"],
      [{ maxTotalBytes: 2 ** 31 }, RangeError, "maxTotalBytes must be"],
      [{ evict: 1 }, TypeError, "evict must be a boolean"],
      [{ ttl: 0 }, RangeError, "ttl must be positive"],
      [{ ttl: NaN }, RangeError, "ttl must be"],
      [{ ttl: "1" }, TypeError, "ttl must be a number"],
    ] as const
  ) assertThrows(() => new Untyped(options), type, text);

  const map = new Untyped({ name: "m", maxTotalBytes: 4096, evict: true });
  map.set("a", "old");
  const huge = "x".repeat(4000);
  for (
    const [call, type, text] of [
      [
        () => map.get({}),
        TypeError,
        "a string or a number: received an object",
      ],
      [() => map.set(1n, 1), TypeError, "a string or a number: received 1n"],
      [() => map.set("a", { f() {} }), TypeError, "value.f is the function f"],
      [() => map.set("a", huge), RangeError, '"m" as the entry is too large'],
      [() => map.set(huge, 1), RangeError, "too large"],
      [() => map.set("a", 1, 5), TypeError, "options must be an object"],
      [() => map.set("a", 1, { ttl: -1 }), RangeError, "ttl must be 0 or more"],
      [() => map.getOrInsert("b", Symbol()), TypeError, "only plain data"],
      [() => map.update("a"), TypeError, "must be a function"],
      [() => map.update("a", async () => {}), TypeError, "callback is async"],
      [() => map.update("a", () => Promise.resolve()), TypeError, "is async"],
      [() => map.update("a", () => JSON.parse("{")), SyntaxError, ""],
      [() => map.increment("a"), TypeError, 'a number: received "old"'],
      [() => map.increment("b", "1"), TypeError, "by must be a number"],
      [() => map.increment("b", NaN), RangeError, "by must be a number"],
    ] as const
  ) {
    assertThrows(call, type, text);
    assertEquals([...map], [["a", "old"]]);
  }
  assertEquals(Deno.inspect(map), 'SharedMap "m" { size: 1 }');
});

test("a full SharedMap refuses to grow, but replaces small values", () => {
  const map = new SharedMap<Key>({ maxTotalBytes: 20_000 });
  const count = fill(map);
  assertThrows(() => map.set("f0", "x".repeat(100)), RangeError, "full");
  assertThrows(() => map.increment("new"), RangeError, "full");
  for (let i = 0; i < count; i++) assertEquals(map.increment(`f${i}`), 1);
  assertEquals(map.size, count);
  map.delete("f0");
  assertEquals(fill(map, 0, "g"), 1);
});

test("a SharedMap loses no space to churn, whatever the sizes", () => {
  const bytes = 200_000;
  const map = new SharedMap<Key>({ maxTotalBytes: bytes });
  const count = fill(map);
  map.clear();
  const random = randomInts(7);
  const sizes = new Map<number, number>();
  let used = 0;
  for (let i = 0; i < 20_000; i++) {
    const key = random(300);
    const size = random(4) === 0 ? random(20_000) : random(200);
    used -= sizes.get(key) ?? 0;
    if (used + size > bytes / 2) {
      assertEquals(map.delete(key), sizes.delete(key));
    } else {
      map.set(key, "x".repeat(size));
      sizes.set(key, size);
      used += size;
    }
  }
  for (const [key, size] of sizes) assertEquals(map.get(key), "x".repeat(size));
  map.clear();
  assertEquals(fill(map), count);
  map.clear();
  assert(map.set("one", "x".repeat(0.7 * bytes)).has("one"));
});

test("a SharedMap that evicts keeps what is new or in use", () => {
  const map = new SharedMap<Key>({ maxTotalBytes: 32_768, evict: true });
  const random = randomInts(1);
  map.set("hot", 1);
  for (let i = 0; i < 10_000; i++) {
    map.set(i, "x".repeat(i < 5000 ? 1 : random(200)));
    assert(map.get("hot") === 1 && map.has(Math.max(i - 20, 0)), `at ${i}`);
  }
  assert(!map.has(0));
  assertEquals(map.size, [...map].length);
  for (const letter of "abc") {
    const large = letter.repeat(20_000);
    assertEquals(map.set("large", large).get("large"), large);
  }
});

test("a SharedMap's hit rate on a Zipf load is within 3 points of exact LRU", () => {
  const { map, lru } = missRates(0.99, 2 ** 18);
  assert(lru > 10 && map < lru + 3, `${map} and ${lru} per cent were misses`);
});

for (const evict of [false, true]) {
  test(`expired entries are freed before live ones (evict: ${evict})`, () => {
    using time = new FakeTime();
    const count = fill(new SharedMap({ maxTotalBytes: 32_768 }));
    const map = new SharedMap<Key>({ maxTotalBytes: 32_768, ttl: 10, evict });
    map.set("kept", 1, { ttl: Infinity });
    for (let round = 0; round < 5; round++) {
      for (let i = 1; i < count; i++) map.set(`${round}.${i}`, i);
      assert(map.has("kept") && map.has(`${round}.1`));
      time.tick(10);
    }
    assertEquals([map.size, [...map.keys()]], [1, ["kept"]]);
  });
}

test("iteration sees a lasting entry once, whatever the loop does to the map", () => {
  const map = new SharedMap<number, number>({ maxTotalBytes: 65_536 });
  for (let i = 0; i < 400; i++) map.set(i, 0);
  const seen = [];
  for (const [key, value] of map) {
    if (key >= 400) continue;
    seen.push(key);
    assertEquals(value, 0);
    map.delete(key);
    map.set(key, 1).set(key + 400, 1);
  }
  assertEquals(seen.sort((a, b) => a - b), times(400, (i) => i));
});

test("iteration sees a lasting entry once, while the loop makes the index grow", () => {
  for (const before of [1, 90, 700]) {
    const map = new SharedMap<number, number>();
    for (let i = 0; i < before; i++) map.set(i, 0);
    const seen = [];
    let next = before;
    for (const key of map.keys()) {
      seen.push(key);
      for (let i = 0; i < 30 && next < 20_000; i++) map.set(next++, 0);
    }
    assertEquals(new Set(seen).size, seen.length);
    assertEquals(seen.filter((key) => key < before).length, before);
  }
});

test("a SharedMap finds every key at each size of its index, up to a full one", () => {
  for (const maxTotalBytes of [3000, 25_000, 100_000, 2 ** 21]) {
    const map = new SharedMap<Key>({ maxTotalBytes });
    const count = fill(new SharedMap({ maxTotalBytes }));
    for (let size = 0, checked = 0; size < count;) {
      map.set(size, size++);
      if (size < 1.3 * checked && size < count) continue;
      checked = size;
      assertEquals(times(size, (key) => map.get(key)), times(size, (i) => i));
      assertEquals([[...map.keys()].length, map.has(size)], [size, false]);
    }
    for (let key = 0; key < count; key++) assert(map.delete(key));
    assertEquals([map.size, [...map]], [0, []]);
  }
});

test("callbacks and getters may use the map", () => {
  const map = new SharedMap<string, unknown>({ maxTotalBytes: 1024 });
  map.set("a", {
    get n() {
      return map.increment("reads");
    },
  });
  const seen: unknown[] = [];
  map.update("a", (value) => {
    map.update("other", () => seen.length);
    if (seen.push(value) === 1) map.set("a", "changed");
    return "last";
  });
  assertEquals(seen, [{ n: 1 }, "changed"]);
  assertEquals(Object.fromEntries(map), { a: "last", other: 1, reads: 1 });
  assertThrows(
    () => map.update("reads", () => map.increment("reads")),
    TypeError,
    'must not keep writing that key: received "reads"',
  );
});

test("each SharedMap has a hash of its own", () => {
  const [first, second] = times(2, () => {
    const map = new SharedMap<number>({ maxTotalBytes: 65_536 });
    for (let i = 0; i < 50; i++) map.set(i, i);
    return [...map.keys()].join();
  });
  assert(first !== second);
});

test("a SharedMap touches memory only as it is used", async () => {
  const grown = await script(() => {
    const before = Deno.memoryUsage().rss;
    const map = new SharedMap<number>({ maxTotalBytes: 2 ** 30 });
    const value = "x".repeat(1000);
    for (let i = 0; i < 200_000; i++) map.set(i % 500, value);
    console.log(Deno.memoryUsage().rss - before);
  });
  assert(Number(grown) < 2 ** 27, `${grown} bytes`);
});

test("a large SharedMap with few keys writes to few pages", () => {
  const map = new SharedMap<number>();
  for (let key = 0; key < 2000; key++) map.set(key, key);
  const { buffers } = map.toHandle() as unknown as { buffers: ArrayBuffer[] };
  const pages = new Set();
  new Int32Array(buffers[0]).forEach((word, i) => word && pages.add(i >>> 10));
  assert(pages.size < 100, `${pages.size} pages`);
});

test("a SharedMap works on one thread where there is no shared memory", async () => {
  const output = await script(() => {
    const map = new SharedMap({ ttl: 60_000 }).set("a", [1]);
    console.log(map.get("a"), map.increment("n"), map.size);
    try {
      map.toHandle();
    } catch (error) {
      console.log(`${error}`.slice(0, 33));
    }
  }, "delete globalThis.SharedArrayBuffer; crypto.getRandomValues = undefined");
  assertEquals(output, "[ 1 ] 1 2\nTypeError: Cannot share SharedMap");
});

test("a SharedMap's reader orders its loads with a store, unless the processor does", async () => {
  const storesOn = (arch: string) =>
    script(
      () => {
        const map = new SharedMap().set("a", 1);
        const { store } = Atomics;
        let stores = 0;
        Atomics.store = ((
          ...args: Parameters<typeof store>
        ) => (stores++, store(...args))) as never;
        console.log(map.get("a"), stores);
      },
      `Object.defineProperty(Deno, "build", { value: { ...Deno.build, arch: "${arch}" } })`,
    );
  assertEquals(await Promise.all(["aarch64", "x86_64"].map(storesOn)), [
    "1 1",
    "1 0",
  ]);
});

test("an update ends though an update inside it keeps writing its key", () => {
  const map = new SharedMap<string, number>();
  let calls = 0;
  const inner = () => {
    assert(++calls < 5000, "it never ends");
    return map.increment("outer");
  };
  assertThrows(
    () => map.update("outer", () => map.update("inner", inner)),
    TypeError,
    "must not keep writing that key",
  );
});

test("a SharedMap evicts no live entry while most of it has expired", () => {
  using time = new FakeTime();
  const map = new SharedMap<Key>({ maxTotalBytes: 2 ** 18, evict: true });
  for (let key = 0; key < 500; key++) map.set(`lasting ${key}`, 0);
  for (let key = 0; key < 20_000; key++) {
    map.set(key, 0, { ttl: 10 });
    if (key % 100 === 99) time.tick(10);
  }
  assertEquals(map.size, 500);
});
