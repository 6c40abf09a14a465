// A waiter that wakes unasked takes the map over from a live holder, so each scenario tries that too.

import type { SharedMapOptions } from "../../../sync/mod.ts";
import { type Scenario, scenario } from "../scenario.ts";
import {
  A,
  aboutToSplit,
  B,
  BYSTANDERS,
  C,
  CAPACITY,
  FAR,
  MOVES,
  refill,
  type SmallMap,
  smallMap,
  SPLITS,
  STAYS,
  text,
} from "../small_map.ts";
import type { Thread } from "../thread.ts";
import { checkDeliveredOnce } from "./common.ts";

type Shared = { map: SmallMap };
type Body = Scenario<Shared>["threads"][number];

const [OLD, NEW, OTHER] = ["o", "n", "x"].map(text);
const DIED = "died";

const holding =
  (entries: [number, unknown][], options?: SharedMapOptions) => () => {
    const map = smallMap(options);
    for (const [key, value] of entries) map.set(key, value);
    return { map };
  };

function checkValue(t: Thread, value: unknown, ...allowed: unknown[]) {
  t.check(allowed.includes(value), `Torn or lost: saw ${value}`);
}

function checkSound(map: SmallMap, t: Thread) {
  const keys = [...map.keys()];
  t.check(new Set(keys).size === keys.length, `A key is there twice: ${keys}`);
  t.check(map.size === keys.length, `Size is ${map.size}, with keys ${keys}`);
}

/** To replace a value of two cells in a full map takes every cell. */
function checkNoLeak(map: SmallMap, t: Thread, quarantined = 0) {
  checkSound(map, t);
  const count = refill(map);
  t.check(count === CAPACITY, `Left behind: only ${count} entries fit`);
  map.delete(-1);
  map.delete(-2);
  map.set(-1, OLD);
  try {
    if (quarantined === 0) map.set(-1, NEW);
    else map.increment(-3);
  } catch {
    t.check(false, "Left behind: cells that no entry has");
  }
}

/** T0 may be killed before any step, and nobody is told. T1 writes beside it, and T2 after it. */
function death(
  name: string,
  shared: () => Shared,
  victim: Body,
  survivor: Body,
  check: (map: SmallMap, t: Thread) => void,
  preemptions = { ci: 1, deep: 1 },
) {
  return scenario<Shared>({
    name: `map/death-${name}`,
    shared,
    victim: 0,
    safetyNetMs: 500,
    preemptions,
    reaches: [DIED],
    threads: [victim, survivor, ({ map }, t) => {
      if (t.hasVictimDied) t.reach(DIED);
      checkValue(t, map.get(FAR), undefined, OTHER);
      t.check(map.size <= CAPACITY, "Size is more than fits");
    }],
    finally({ map }, t) {
      check(map, t);
      checkNoLeak(map, t, t.hasVictimDied ? 1 : 0);
    },
  });
}

/** As a writer leaves it that died with the lock and before its first store. */
function withStuckLock() {
  const { map } = holding([[A, OLD], [B, 0]])();
  const { compareExchange } = Atomics;
  Atomics.compareExchange = ((...args: Parameters<typeof compareExchange>) => {
    compareExchange(...args);
    throw DIED;
  }) as never;
  try {
    map.delete(A);
  } catch (error) {
    if (error !== DIED) throw error;
  } finally {
    Atomics.compareExchange = compareExchange;
  }
  return { map };
}

const splitting = () => ({ map: aboutToSplit(OLD) });

function checkSplitKeys(map: SmallMap, t: Thread) {
  const keys = [...map.keys()].filter((key) => key !== SPLITS && key !== FAR);
  const lasting = [STAYS, MOVES, ...BYSTANDERS];
  t.check(`${keys.sort()}` === `${lasting.sort()}`, `Saw keys ${keys}`);
}

function checkAfterSplit({ map }: Shared, t: Thread) {
  checkValue(t, map.get(STAYS), OLD);
  checkValue(t, map.get(MOVES), NEW);
  checkSplitKeys(map, t);
  checkSound(map, t);
}

export default [
  scenario<Shared>({
    name: "map/read-while-reused",
    shared: holding([[A, OLD], [B, OLD]]),
    threads: [
      ({ map }) => map.set(A, NEW).set(FAR, OTHER),
      ({ map }, t) => {
        const first = map.get(A);
        checkValue(t, first, OLD, NEW);
        checkValue(t, map.get(B), OLD);
        checkValue(t, map.get(A), first, NEW);
      },
    ],
  }),
  scenario<Shared>({
    name: "map/iterate",
    shared: holding([[A, OLD], [B, OLD]]),
    threads: [
      ({ map }) => {
        map.delete(A);
        map.set(FAR, OTHER).set(A, NEW);
      },
      ({ map }, t) => {
        const keys = [...map.keys()].filter((key) => key !== FAR);
        const rest = keys.filter((key) => key !== A);
        t.check(keys.length <= 2 && `${rest}` === `${B}`, `Saw keys ${keys}`);
      },
    ],
  }),
  scenario<Shared>({
    name: "map/increment",
    shared: holding([[B, OLD]]),
    threads: [
      ({ map }, t) => t.log(map.increment(A)),
      ({ map }, t) => t.log(map.increment(A)),
    ],
    finally({ map }, t) {
      checkDeliveredOnce(t, [1, 2]);
      checkValue(t, map.get(A), 2);
      checkNoLeak(map, t);
    },
  }),
  scenario<Shared>({
    name: "map/update",
    shared: holding([[A, 0]]),
    threads: [
      ({ map }, t) => t.log(map.update(A, (n) => n + 1)),
      ({ map }, t) => t.log(map.update(A, (n) => n + 1)),
    ],
    finally: (_, t) => checkDeliveredOnce(t, [1, 2]),
  }),
  scenario<Shared>({
    name: "map/get-or-insert",
    shared: holding([]),
    threads: [
      ({ map }, t) => t.log(map.getOrInsert(A, 1)),
      ({ map }, t) => t.log(map.getOrInsert(A, 2)),
    ],
    finally: ({ map }, t) => checkDeliveredOnce(t, [map.get(A), map.get(A)]),
  }),
  scenario<Shared>({
    name: "map/neighbours",
    shared: holding([[A, OLD], [B, OLD]]),
    threads: [
      ({ map }) => map.set(B, NEW),
      ({ map }, t) => {
        t.check(map.delete(A), "The key to delete was missing");
        map.set(C, OTHER);
      },
    ],
    finally({ map }, t) {
      checkValue(t, map.get(A), undefined);
      checkValue(t, map.get(B), NEW);
      checkValue(t, map.get(C), OTHER);
      checkNoLeak(map, t);
    },
  }),
  scenario<Shared>({
    name: "map/two-stripes",
    shared: holding([[A, OLD], [FAR, OLD]]),
    threads: [({ map }) => map.set(A, NEW), ({ map }) => map.set(FAR, OTHER)],
    finally({ map }, t) {
      checkValue(t, map.get(A), NEW);
      checkValue(t, map.get(FAR), OTHER);
      checkNoLeak(map, t);
    },
  }),
  scenario<Shared>({
    name: "map/evict",
    shared: holding([1, 2, 3, 4, 5].map((n) => [-n, OLD]), { evict: true }),
    threads: [({ map }) => map.set(A, NEW), ({ map }) => map.set(FAR, OTHER)],
    finally({ map }, t) {
      for (const [key, value] of map) {
        checkValue(t, value, key === A ? NEW : key === FAR ? OTHER : OLD);
      }
      checkSound(map, t);
    },
  }),
  death(
    "set",
    holding([[A, OLD], [B, OLD]]),
    ({ map }) => map.set(A, NEW),
    ({ map }, t) => {
      checkValue(t, map.get(A), OLD, NEW);
      map.set(B, NEW).set(FAR, OTHER);
    },
    (map, t) => {
      checkValue(t, map.get(A), NEW, t.hasVictimDied ? OLD : NEW);
      checkValue(t, map.get(B), NEW);
    },
  ),
  death(
    "insert",
    holding([[B, 0]]),
    ({ map }) => map.set(A, NEW),
    ({ map }) => map.increment(B),
    (map, t) => {
      checkValue(t, map.get(A), NEW, t.hasVictimDied ? undefined : NEW);
      checkValue(t, map.get(B), 1);
    },
  ),
  death(
    "clear",
    holding([[A, OLD], [B, OLD]]),
    ({ map }) => map.clear(),
    ({ map }, t) => checkValue(t, map.get(B), OLD, undefined),
    (map, t) => checkValue(t, map.get(A), undefined, t.hasVictimDied && OLD),
  ),
  death(
    "takeover",
    withStuckLock,
    ({ map }) => map.delete(A),
    ({ map }, t) => {
      t.delay(150);
      map.increment(B);
    },
    (map, t) => {
      checkValue(t, map.get(A), undefined, t.hasVictimDied && OLD);
      checkValue(t, map.get(B), 1);
    },
    { ci: 0, deep: 1 },
  ),
  scenario<Shared>({
    name: "map/split-read",
    shared: splitting,
    threads: [
      ({ map }) => map.set(SPLITS, 0).set(MOVES, NEW).set(FAR, OTHER),
      ({ map }, t) => {
        checkValue(t, map.get(MOVES), OLD, NEW);
        checkValue(t, map.get(STAYS), OLD);
      },
    ],
  }),
  scenario<Shared>({
    name: "map/split-iterate",
    shared: splitting,
    threads: [
      ({ map }) => map.set(SPLITS, 0).set(MOVES, NEW),
      ({ map }, t) => checkSplitKeys(map, t),
    ],
  }),
  scenario<Shared>({
    name: "map/split-write",
    shared: splitting,
    threads: [
      ({ map }) => map.set(SPLITS, 0),
      ({ map }) => map.set(MOVES, NEW),
    ],
    finally: checkAfterSplit,
  }),
  scenario<Shared>({
    name: "map/death-split",
    shared: splitting,
    victim: 0,
    safetyNetMs: 500,
    preemptions: { ci: 1, deep: 1 },
    reaches: [DIED],
    threads: [({ map }) => map.set(SPLITS, 0), ({ map }, t) => {
      checkSplitKeys(map, t);
      map.set(MOVES, NEW);
    }, ({ map }, t) => {
      if (t.hasVictimDied) t.reach(DIED);
      t.check(map.set(FAR, OTHER).size <= 7, "Size is more than was added");
    }],
    finally: checkAfterSplit,
  }),
  scenario<Shared>({
    name: "map/shapes",
    // It has one slot, so the threads compete for it.
    shared: holding([], { maxTotalBytes: 8192 }),
    threads: [A, FAR].map((key) => ({ map }, t) => {
      for (const other of [key, key, A, FAR]) {
        if (other === key) map.set(key, { [`of ${key}`]: 0 });
        const value = map.get(other);
        if (value) checkValue(t, `${Object.keys(value)}`, `of ${other}`);
      }
    }),
  }),
  scenario<Shared>({
    name: "map/two-takeovers",
    shared: withStuckLock,
    safetyNetMs: 500,
    preemptions: { ci: 1, deep: 2 },
    threads: [
      ({ map }, t) => t.log(map.increment(B)),
      ({ map }, t) => t.log(map.increment(B)),
    ],
    finally({ map }, t) {
      checkDeliveredOnce(t, [1, 2]);
      checkValue(t, map.get(A), OLD);
      checkNoLeak(map, t);
    },
  }),
];
