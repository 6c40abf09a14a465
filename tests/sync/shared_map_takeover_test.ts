// Writers that are killed, or suspended for so long that they seem to be.

import { assert, assertEquals, assertThrows } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import { runInNewContext } from "node:vm";
import { encode } from "../../_internal/codec/mod.ts";
import { Entry } from "../../sync/_map/entry.ts";
import { ENTRIES } from "../../sync/_map/layout.ts";
import { Stripes } from "../../sync/_map/stripes.ts";
import { Table } from "../../sync/_map/table.ts";
import { SharedMap } from "../../sync/mod.ts";
import {
  A,
  aboutToSplit,
  B,
  BYSTANDERS,
  C,
  CAPACITY,
  FAR,
  keysOfOneBucket,
  MOVES,
  refill,
  type SmallMap,
  smallMap,
  SPLITS,
  STAYS,
  text,
  twin,
} from "../explore/small_map.ts";
import { test, thread } from "./_support.ts";

const [OLD, NEW, OTHER] = ["o", "n", "x"].map(text);
const KILLED = Symbol("killed");

function tableOf(map: SmallMap) {
  const { buffers } = map.toHandle() as unknown as { buffers: ArrayBuffer[] };
  return new Table(buffers[0], false);
}

/** While it lasts, a waiter's patience runs out at once. */
function impatience() {
  const { wait } = Atomics;
  Atomics.wait = () => "timed-out";
  return { [Symbol.dispose]: () => void (Atomics.wait = wait) };
}

/** Calls `interrupt` at the nth point before or after an atomic operation. False if there is none. */
function interrupted(nth: number, body: () => void, interrupt: () => void) {
  const { add, compareExchange, load, store } = Atomics;
  const real = { add, compareExchange, load, store };
  const point = () => nth-- === 0 && interrupt();
  for (const [name, operation] of Object.entries(real)) {
    Reflect.set(Atomics, name, (...args: unknown[]) => {
      point();
      const result = Reflect.apply(operation, Atomics, args);
      point();
      return result;
    });
  }
  try {
    body();
  } catch (error) {
    if (error !== KILLED) throw error;
  } finally {
    Object.assign(Atomics, real);
  }
  return nth < 0;
}

function kill(): never {
  throw KILLED;
}

const WRITES: Record<string, (map: SmallMap) => unknown> = {
  replace: (map) => map.set(B, NEW),
  insert: (map) => map.set(C, NEW),
  delete: (map) => map.delete(A),
  increment: (map) => map.increment(FAR),
  update: (map) => map.update(B, (value) => `${value}!`),
  get: (map) => map.get(B),
};

/** Takes the map over if it must, and writes to every free cell. */
function meddle(map: SmallMap) {
  map.set(A, OTHER).increment(FAR, 10);
  for (let i = 0; i < 8; i++) map.update(B, (value) => value);
  map.set(-1, OTHER).delete(-1);
}

const sample = () => smallMap().set(A, OLD).set(B, OLD).set(FAR, 0);
const contents = (map: SmallMap) => JSON.stringify([...map].sort());

for (const [name, write] of Object.entries(WRITES)) {
  test(`a SharedMap's ${name}, suspended or killed at any point, happens once or not at all`, () => {
    using _ = impatience();
    const [first, last, never] = [sample(), sample(), sample()];
    write(first);
    [first, last, never].forEach(meddle);
    write(last);
    for (const isKilled of [false, true]) {
      const allowed = [first, isKilled ? never : last].map(contents);
      let nth = 0;
      for (;; nth++) {
        const map = sample();
        const other = twin(map);
        const interrupt = isKilled ? kill : () => meddle(other);
        let result;
        if (!interrupted(nth, () => result = write(map), interrupt)) break;
        if (isKilled) meddle(other);
        else if (name === "get") assertEquals(result, OLD);
        assert(allowed.includes(contents(other)), `${nth}: ${contents(other)}`);
        assertEquals(other.size, [...other].length);
        assertEquals(refill(other), CAPACITY);
      }
      assert(nth >= 4);
    }
  });
}

test("a split of a SharedMap's index, suspended or killed at any point, loses no key", () => {
  using _ = impatience();
  const keys = [STAYS, MOVES, ...BYSTANDERS];
  for (const isKilled of [false, true]) {
    let nth = 0;
    for (;; nth++) {
      const map = aboutToSplit(OLD);
      const other = twin(map);
      const look = () => {
        assertEquals(
          [...other.keys()].filter((key) => key !== SPLITS).sort(),
          keys.toSorted(),
        );
        assertEquals([other.get(STAYS), other.get(MOVES)], [OLD, OLD]);
      };
      const change = () => {
        look();
        other.delete(MOVES);
        other.set(FAR, OTHER).set(MOVES, NEW).set(SPLITS, 0).delete(FAR);
      };
      if (
        !interrupted(nth, () => map.set(SPLITS, 0), isKilled ? kill : change)
      ) break;
      if (isKilled) change();
      assertEquals([...other.keys()].sort(), [...keys, SPLITS].sort());
      assertEquals([other.get(STAYS), other.get(MOVES)], [OLD, NEW]);
      assertEquals(other.size, keys.length + 1);
      assertEquals(refill(other), refill(aboutToSplit(OLD)));
    }
    // An insert with no split has 10 points.
    assert(nth > 20, `${nth} points`);
  }
});

function repair(map: SmallMap, times: number) {
  for (let i = 0; i < times; i++) {
    assert(interrupted(1, () => map.delete(FAR), kill));
    assertEquals(map.delete(FAR), false);
  }
}

const CROWD = keysOfOneBucket(1, 12);

/** Ten keys, which made the index split once after the last repair. */
function withUntouchedGroup(map: SmallMap) {
  repair(map, 127);
  for (const key of CROWD.slice(0, 10)) map.set(key, 0);
  return CROWD.slice(10);
}

/** Five keys, and empty links of epoch 1 in the next group. */
function withAbandonedSplit(map: SmallMap) {
  repair(map, 1);
  const { swap } = Stripes.prototype;
  Stripes.prototype.swap = function (at, from, to) {
    const isCount = this.countOf(1, ENTRIES) === 6 && from === 0 && to === 1;
    return isCount ? kill() : swap.call(this, at, from, to);
  };
  try {
    assertThrows(() => keysOfOneBucket(1, 6, 0).map((key) => map.set(key, 0)));
  } finally {
    Stripes.prototype.swap = swap;
  }
  map.clear();
  repair(map, 125);
  for (const key of CROWD.slice(-5)) map.set(key, 0);
  return CROWD;
}

for (const prepare of [withUntouchedGroup, withAbandonedSplit]) {
  test(`a suspended split harms nothing when the epoch comes round (${prepare.name})`, () => {
    using _ = impatience();
    for (let nth = 0;; nth++) {
      const map = smallMap({ maxTotalBytes: 4096 });
      const other = twin(map);
      const [first, second] = prepare(other);
      const deleted = CROWD.filter((key) => key !== first);
      const splitAndEmpty = () => {
        other.set(first, 0).set(second, 0);
        for (const key of CROWD) other.delete(key);
      };
      if (!interrupted(nth, () => map.set(first, 0), splitAndEmpty)) break;
      assertEquals(deleted.filter((key) => other.has(key)), [], `at ${nth}`);
    }
  });
}

test("a writer that wakes to store a late expiry, and dies, hides no expired entry", () => {
  using _ = impatience();
  using time = new FakeTime();
  const map = smallMap();
  const { setFirstExpiry } = Stripes.prototype;
  Stripes.prototype.setFirstExpiry = function (stripe, expiry) {
    Stripes.prototype.setFirstExpiry = setFirstExpiry;
    twin(map).set(B, 0, { ttl: 10 });
    this.setFirstExpiry(stripe, expiry);
    kill();
  };
  assertThrows(() => map.set(A, 0, { ttl: 1e6 }));
  assertEquals(twin(map).has(B), true);
  time.tick(10);
  assertEquals(map.size, 0);
});

test("a writer that stops as it adds a shape holds nobody up, and garbles no value", () => {
  using _ = impatience();
  const value = { name: "ada", visits: 1 };
  const write = (map: SmallMap) => {
    for (let i = 0; i < 5; i++) assertEquals(map.set(i, value).get(i), value);
  };
  for (const isKilled of [false, true]) {
    for (let nth = 0;; nth++) {
      const map = new SharedMap<number>({ maxTotalBytes: 2 ** 16 });
      const interrupt = isKilled ? kill : () => write(twin(map));
      if (!interrupted(nth, () => write(map), interrupt)) break;
      write(twin(map));
      write(map);
      assertEquals([...twin(map).values()], new Array(5).fill(value));
    }
  }
});

test("a writer that wakes in the middle of a cell harms no other entry", () => {
  using _ = impatience();
  const map = sample();
  const table = tableOf(map);
  const entry = table.select(C);
  entry.setValue(encode(NEW, 100));
  entry.renew(Infinity);
  let hasWoken = false;
  // Word 12 is read only to be copied into a cell.
  entry.words = new Proxy(entry.words, {
    get(words, index) {
      if (index === "12" && !hasWoken) {
        hasWoken = true;
        map.set(A, OTHER).set(B, OTHER).set(-1, OTHER);
      }
      return Reflect.get(words, index);
    },
  });
  table.write((_, next) => next === entry && !hasWoken);
  assert(hasWoken);
  assertEquals([A, B, -1].map((key) => map.get(key)), [OTHER, OTHER, OTHER]);
  assertEquals(refill(map), CAPACITY);
});

const READS: Record<string, [(map: SmallMap) => unknown, unknown]> = {
  reader: [(map) => map.get(B), OLD],
  iteration: [(map) => new Set(map.keys()), new Set([A, B, FAR])],
};

for (const [name, [read, expected]] of Object.entries(READS)) {
  test(`a SharedMap's ${name} ends, though writers keep disturbing it`, () => {
    const map = sample();
    const other = twin(map);
    const { stripes } = tableOf(map);
    const { load } = Atomics;
    let writes = 0;
    const disturb = ((...args: Parameters<typeof load>) => {
      Atomics.load = load;
      const isFree = !stripes.isLocked(0) && !stripes.isLocked(1);
      if (isFree && writes < 1000) other.set(A, ++writes);
      Atomics.load = disturb;
      return load(...args);
    }) as typeof load;
    Atomics.load = disturb;
    try {
      assertEquals(read(map), expected);
    } finally {
      Atomics.load = load;
    }
    assert(writes > 1 && writes < 1000, `${writes} writes`);
  });
}

test("the cells of any number of killed writers come back", () => {
  using _ = impatience();
  const map = new SharedMap<number>({ maxTotalBytes: 8192 });
  const count = refill(map);
  map.clear();
  const dieAt = (nth: number) => {
    assert(interrupted(nth, () => twin(map).set(0, text("large")), kill));
    assertEquals(map.size, [...map].length);
  };
  for (let i = 0; i < 600; i++) dieAt(1 + i % 12);
  for (let i = 0; i < 64; i++) dieAt(1);
  assertEquals(refill(map), count);
});

test("a writer that node:vm stops, outside a pool, holds nobody up", async () => {
  const map = new SharedMap<number, Int32Array[]>({ maxTotalBytes: 500_000 });
  const count = refill(map as SmallMap);
  map.clear();
  const other = await thread();
  const loop = () => {
    for (let i = 0;; i++) {
      const value = new Int32Array(10_000).fill(i);
      map.set(i % 4, [value, value]).get(i % 4);
    }
  };
  const check = (shared: typeof map) => {
    for (const [key, [value, same]] of shared) {
      if (value !== same || value.some((word) => word !== value[0])) return key;
      shared.set(key, [value, same]);
    }
    return shared.size === [...shared].length;
  };
  for (let round = 0; round < 8; round++) {
    try {
      runInNewContext("loop()", { loop }, { timeout: 5 + round });
    } catch (error) {
      assert(`${error}`.includes("timed out"), `${error}`);
    }
    assertEquals(await other.run(check, map), true);
    assertEquals(check(map), true);
  }
  assertEquals(refill(map as SmallMap), count);
});

test("a killed writer's cell does not stop a map from evicting", () => {
  using _ = impatience();
  for (let nth = 0;; nth++) {
    const map = new SharedMap<number>({ maxTotalBytes: 4096, evict: true });
    for (let key = 0; key < 100; key++) map.set(key, 0);
    if (!interrupted(nth, () => twin(map).set(99, 1), kill)) break;
    assertEquals(map.size, [...map].length);
    for (let key = 100; key < 200; key++) {
      for (const used of map.keys()) map.get(used);
      map.set(key, 0);
    }
  }
});

test("a writer that has lost its lock evicts nothing for an entry that fits", () => {
  using _ = impatience();
  const { equals } = Entry.prototype;
  const map = smallMap({ maxTotalBytes: 2048, evict: true });
  for (let key = 0; key < 100; key++) map.set(key, 0);
  map.set(-1, OLD);
  for (let key = 100; key < 103; key++) map.set(key, 0);
  let size;
  // An update compares under its lock. Meanwhile the entry's cells go to smaller entries.
  Entry.prototype.equals = function (other) {
    Entry.prototype.equals = equals;
    const rival = twin(map).set(-1, OLD);
    for (const key of [...rival.keys()]) if (key !== -1) twin(map).set(key, 0);
    size = rival.size;
    return equals.call(this, other);
  };
  assertEquals(map.update(-1, (value) => value), OLD);
  assertEquals(map.size, size);
});

test("a long read shows progress only if it holds a lock", () => {
  const map = new SharedMap<number>({ maxTotalBytes: 2 ** 20 });
  map.set(0, new Uint8Array(200_000));
  const table = tableOf(map);
  let beats = 0;
  table.stripes.beat = () => void beats++;
  table.select(0);
  assert(table.find(table.found));
  assertEquals(beats, 0);
  assertEquals(table.write(() => false), "declined");
  assert(beats > 4000, `${beats} beats`);
});

test("a map that many threads have filled still replaces small values", () => {
  const map = new SharedMap<number>({ maxTotalBytes: 2 ** 17 });
  const others = Array.from({ length: 16 }, () => twin(map));
  let key = 0;
  for (const other of others) other.set(key++, 0);
  for (const writer of [map, ...others]) {
    assertThrows(() => {
      for (;;) writer.set(key++, 0);
    }, RangeError);
  }
  assertEquals(map.increment(0), 1);
});
