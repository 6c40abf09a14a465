// SharedMap beside the other ways in which threads can share a table.

import { SharedMap } from "../sync/mod.ts";
import { group, type Run } from "./harness/group.ts";
import { check, type Setup } from "./harness/row.ts";
import { startWorker } from "./harness/thread.ts";
import { type Item, item } from "./workers/values.ts";

const FEW_ENTRIES = 1000;
const ENTRIES = 10_000;
const MANY_ENTRIES = 1_000_000;
const OPERATIONS = 25_000;
/** Enough that the system has time to spread the threads over its cores. */
const THREAD_READS = 400_000;

const keyOf = (id: number) => `item:${id}`;
const keysUpTo = (count: number) =>
  Array.from({ length: count }, (_, id) => keyOf(id));

interface Store {
  get(key: string): Item | undefined;
  set(key: string, value: Item): unknown;
  /** Lets it commit many writes at once. */
  batch?(writes: () => void): void;
}

const latchwork: Setup<Store> = () => {
  const map = new SharedMap<string, Item>();
  map.toHandle();
  return map;
};

/** It never syncs to disk. Tuned, objects share their shapes, and a run's writes are one commit. */
const lmdb = (isTuned: boolean): Setup<Store> => async (stack) => {
  const { open } = await import("lmdb");
  const path = stack.adopt(
    Deno.makeTempDirSync(),
    (path) => Deno.removeSync(path, { recursive: true }),
  );
  const db = open<Item, string>({
    path,
    noSync: true,
    sharedStructuresKey: isTuned ? Symbol.for("structures") : undefined,
  });
  stack.defer(() => db.close());
  return {
    get: (key) => db.get(key),
    set: (key, value) => db.putSync(key, value),
    batch: isTuned ? (writes) => db.transactionSync(writes) : undefined,
  };
};

/** It holds only strings. */
const sharedmap: Setup<Store> = async () => {
  // Its types describe CommonJS, but it is a module.
  const { default: Peer } = await import("sharedmap") as unknown as {
    default: new (...sizes: number[]) => Map<string, string>;
  };
  const map = new Peer(4 * ENTRIES, 16, 80);
  return {
    get: (key) => JSON.parse(map.get(key)!),
    set: (key, value) => map.set(key, JSON.stringify(value)),
  };
};

function local(work: "read" | "write", create: Setup<Store>): Setup<Run> {
  return async (stack) => {
    const store = await create(stack);
    const keys = keysUpTo(ENTRIES);
    const writes = () => keys.forEach((key, id) => store.set(key, item(id)));
    const write = () => store.batch ? store.batch(writes) : writes();
    write();
    return work === "write"
      ? write
      : () => keys.forEach((key, id) => check(store.get(key)!.id, id));
  };
}

/** Sends every message at once, and hands each answer to `onAnswer`. */
function ask(
  worker: Worker,
  messages: unknown[],
  onAnswer?: (answer: Item, index: number) => void,
): Promise<void> {
  return new Promise((resolve) => {
    let answers = 0;
    worker.onmessage = ({ data }) => {
      onAnswer?.(data, answers);
      if (++answers === messages.length) resolve();
    };
    for (const message of messages) worker.postMessage(message);
  });
}

const posted = (work: "read" | "write"): Setup<Run> => async (stack) => {
  const worker = startWorker(stack, "map_worker.ts");
  const keys = keysUpTo(ENTRIES);
  const write = () => ask(worker, keys.map((key, id) => [key, item(id)]));
  await ask(worker, ["serve"]);
  await write();
  return work === "write"
    ? write
    : () => ask(worker, keys.map((key) => [key]), ({ id }, i) => check(id, i));
};

for (const work of ["read", "write"] as const) {
  group({
    name: `map-${work}`,
    work: `\`SharedMap\`: ${work} a small object`,
    operations: ENTRIES,
    threads: true,
    rounds: 7,
    ours: local(work, latchwork),
    floors: {
      "tuned lmdb": local(work, lmdb(true)),
      sharedmap: local(work, sharedmap),
    },
    peers: {
      lmdb: local(work, lmdb(false)),
      "Map behind postMessage": posted(work),
    },
    targets: ["tuned lmdb", "sharedmap"].map((against) => ({
      against,
      atMost: 0.5,
    })),
  });
}

const firstWrites = (maxTotalBytes?: number): Setup<Run> => () => {
  const keys = keysUpTo(FEW_ENTRIES);
  return () => {
    const map = new SharedMap<string, Item>({ maxTotalBytes });
    keys.forEach((key, id) => map.set(key, item(id)));
  };
};

group({
  name: "map-new",
  work: "`SharedMap`: the first 1 000 writes to a new map",
  operations: FEW_ENTRIES,
  runs: 20,
  ours: firstWrites(),
  floors: { "a map of 256 KiB": firstWrites(2 ** 18) },
});

const readers = (count: number, mapCount = 1): Setup<Run> => async (stack) => {
  const keys = keysUpTo(ENTRIES);
  const maps = Array.from({ length: mapCount }, () => {
    const map = new SharedMap<string, Item>({ evict: true });
    keys.forEach((key, id) => map.set(key, item(id)));
    return map;
  });
  const workers = Array.from(
    { length: count },
    () => startWorker(stack, "map_worker.ts"),
  );
  const askAll = (message: (index: number) => unknown) =>
    Promise.all(workers.map((worker, i) => ask(worker, [message(i)])));
  await askAll((i) => ({ handle: maps[i % mapCount]!.toHandle(), keys }));
  return () => askAll(() => THREAD_READS / count);
};

group({
  name: "map-readers",
  work: "`SharedMap`: two threads read",
  operations: THREAD_READS,
  rounds: 5,
  threads: true,
  ours: readers(2),
  floors: { "one thread": readers(1), "a map each": readers(2, 2) },
  targets: [{ against: "one thread", faster: 1.7 }],
});

/** Keys are made as they are needed, so that only the map's own memory grows with its size. */
const scattered = (work: "read" | "write", size: number): Setup<Run> => () => {
  const map = new SharedMap<string, Item>({ maxTotalBytes: 256 * size });
  for (let id = 0; id < size; id++) map.set(keyOf(id), item(id));
  let id = 0;
  return () => {
    for (let i = 0; i < OPERATIONS; i++) {
      id = (id + 611_953) % size;
      if (work === "write") map.set(keyOf(id), item(id));
      else check(map.get(keyOf(id))!.id, id);
    }
  };
};

for (const work of ["read", "write"] as const) {
  group({
    name: `map-million-${work}`,
    work: `\`SharedMap\`: ${work} one of a million small objects`,
    operations: OPERATIONS,
    rounds: 7,
    ours: scattered(work, MANY_ENTRIES),
    floors: { "of ten thousand": scattered(work, ENTRIES) },
    targets: [{ against: "of ten thousand", atMost: 2 }],
  });
}
