import { assert, assertEquals } from "@std/assert";
import { SharedMap } from "../../sync/mod.ts";
import { type Call, isLinearizable } from "./_linearizable.ts";
import { startPool } from "./_pool.ts";
import { randomInts, test, threads, times, words } from "./_support.ts";

test("the check for linearizability tells a stale read from an overlapping one", () => {
  const set: Call = {
    name: "set",
    argument: 1,
    result: undefined,
    start: 0,
    end: 2,
  };
  const miss = (start: number): Call => ({
    ...set,
    name: "get",
    start,
    end: 9,
  });
  assert(isLinearizable([[set], [miss(1)]]));
  assert(!isLinearizable([[set], [miss(3)]]));
  const increment: Call = { ...set, name: "increment", result: 1 };
  assert(!isLinearizable([[increment], [increment]]));
});

/** Goes on until every thread has seen enough of its calls overlap another's. */
function record(map: SharedMap<number, number>, clock: Int32Array, id: number) {
  const [NOW, ARRIVED, SATISFIED] = [0, 1, 2];
  const names = [
    ...["get", "get", "has", "set", "delete"],
    ...["getOrInsert", "update", "increment"],
  ] as Call["name"][];
  const random = randomInts(id + 1);
  const history: Call[][] = [[], [], []];
  Atomics.add(clock, ARRIVED, 1);
  while (Atomics.load(clock, ARRIVED) < 3);
  let overlaps = 0;
  for (let i = 0; i < 50_000 && Atomics.load(clock, SATISFIED) < 3; i++) {
    const [key, name] = [random(3), names[random(names.length)]];
    const argument = 3 * i + id;
    let result;
    const start = Atomics.add(clock, NOW, 1);
    if (name === "set") map.set(key, argument);
    else if (name === "update") map.update(key, (v) => (result = v, argument));
    else result = map[name](key, argument);
    const end = Atomics.add(clock, NOW, 1);
    if (end > start + 1 && ++overlaps === 3000) {
      Atomics.add(clock, SATISFIED, 1);
    }
    history[key].push({ name, argument, result, start, end });
  }
  return { history, overlaps };
}

test("histories of a SharedMap on three threads are linearizable", async () => {
  const map = new SharedMap<number, number>({ maxTotalBytes: 1024 });
  const clock = words(3);
  const records = await Promise.all(
    (await threads(3)).map((thread, id) => thread.run(record, map, clock, id)),
  );
  assert(records.some(({ overlaps }) => overlaps > 0));
  for (const key of [0, 1, 2]) {
    assert(isLinearizable(records.map(({ history }) => history[key])));
  }
});

for (const evict of [false, true]) {
  test(`threads that churn a SharedMap see only whole values (evict: ${evict})`, async () => {
    const maxTotalBytes = evict ? 30_000 : 400_000;
    const map = new SharedMap<number, Int32Array>({ maxTotalBytes, evict });
    const churn = (shared: typeof map, id: number) => {
      const random = randomInts(id + 1);
      const isWhole = (key: number, value: Int32Array) =>
        value.every((word) => word === 64 * value.length + key);
      let torn = 0;
      for (let i = 0; i < 8000; i++) {
        const [key, choice] = [random(40), random(100)];
        const length = 1 + random(choice < 10 ? 2000 : 40);
        if (choice < 40) {
          shared.set(key, new Int32Array(length).fill(64 * length + key));
        } else if (choice < 45) shared.delete(key);
        else if (choice === 45) {
          for (const entry of shared) if (!isWhole(...entry)) torn++;
        } else if (!isWhole(key, shared.get(key) ?? new Int32Array())) torn++;
      }
      return torn;
    };
    const torn = (await threads(3)).map((t, id) => t.run(churn, map, id));
    assertEquals(await Promise.all(torn), [0, 0, 0]);
    assertEquals(map.size, [...map].length);
  });
}

test("threads that make a SharedMap grow lose no key, and share their shapes", async () => {
  const map = new SharedMap<number, Record<string, number>>();
  const counts = words(3);
  const grow = (shared: typeof map, written: Int32Array, id: number) => {
    const random = randomInts(id + 1);
    const faults = [];
    for (let i = 0; i < 20_000; i++) {
      const key = 3 * i + id;
      shared.set(key, { key, [`field ${key % 700}`]: i });
      Atomics.store(written, id, i + 1);
      const writer = random(3);
      const count = Atomics.load(written, writer);
      if (count === 0) continue;
      const old = random(count);
      const value = shared.get(3 * old + writer);
      if (value?.[`field ${value.key % 700}`] !== old) faults.push(value);
      if (i % 5000 !== 999) continue;
      const own = [...shared.keys()].filter((key) => key % 3 === id);
      if (own.length !== i + 1 || new Set(own).size !== i + 1) faults.push(i);
    }
    return faults;
  };
  const faults = (await threads(3)).map((t, id) =>
    t.run(grow, map, counts, id)
  );
  assertEquals(await Promise.all(faults), [[], [], []]);
  assertEquals(map.size, 60_000);
});

test("a pool carries a SharedMap both ways, with its options, and loses no increment", async () => {
  await using workers = startPool({ size: 2 });
  const counts = new SharedMap<string, number>({ name: "counts", evict: true });
  const returned = await Promise.all(
    times(4, () =>
      workers.run((_, { map }) => {
        for (let i = 0; i < 20_000; i++) map.increment(`word ${i % 100}`);
        return map;
      }, { map: counts })),
  );
  assert(returned.every((map) => map === counts));
  assertEquals([...counts.values()], times(100, () => 800));

  const cache = new SharedMap<number>({ maxTotalBytes: 1024, evict: true });
  await workers.run((_, map) => {
    for (let i = 0; i < 100; i++) map.set(i, i);
  }, cache);
  assertEquals([cache.get(0), cache.get(99)], [undefined, 99]);
});
