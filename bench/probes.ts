// The figures that are not a mean time, which is all that `deno bench` can take. Each is taken in
// a process of its own:
//
//   deno run -A --v8-flags=--expose-gc bench/probes.ts ROW CONTENDER

import process from "node:process";
import { getHeapSpaceStatistics } from "node:v8";
import { CompletableFuture, ReentrantLock } from "../mod.ts";
import { numbersInFlight, oneAtATime } from "./harness/loads.ts";
import { deno, pathOf } from "./harness/measure.ts";
import { type Call, pools } from "./harness/pools.ts";
import {
  check,
  contendersOf,
  median,
  quantile,
  type Row,
  type Setup,
  sleep,
  type Unit,
} from "./harness/row.ts";
import { startJob } from "./harness/thread.ts";
import { missRates } from "./harness/zipf.ts";

export interface Probe extends Row<number> {
  unit: Unit;
}

declare function gc(): void;

const WARM_CALLS = 3000;
const LOAD_MS = 1000;
const IDLE_MS = 2000;

/** The share of one core, in per cent, that all threads use while this one sleeps. */
async function idleCpu(): Promise<number> {
  await sleep(300);
  const [before, start] = [process.cpuUsage(), performance.now()];
  await sleep(IDLE_MS);
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000 / (performance.now() - start) * 100;
}

/** Another thread waits for a lock that this one holds. */
const parked = (job: "waitSync" | "wait"): Setup<number> => async (stack) => {
  const lock = new ReentrantLock();
  const wait = await startJob(stack, job, [lock.toHandle()]);
  const guard = await lock.lock();
  const waiting = wait();
  const cpu = await idleCpu();
  check(lock.queueLength, 1);
  guard.unlock();
  await waiting;
  return cpu;
};

async function p99Latency(call: Call<"increment">): Promise<number> {
  await oneAtATime(call, WARM_CALLS);
  const times = [];
  for (let i = 0; i < 10_000; i++) {
    const start = performance.now();
    check(await call(i), i + 1);
    times.push(performance.now() - start);
  }
  return quantile(times, 0.99) * 1e6;
}

/** The p99 of how late a 1 ms timer fires, while `width` calls are kept in flight. */
const loopDelay = (width: number) => async (call: Call<"increment">) => {
  await numbersInFlight(call, width, WARM_CALLS);
  const end = performance.now() + LOAD_MS;
  const delays: number[] = [];
  async function tick() {
    do {
      const due = performance.now() + 1;
      await sleep(1);
      delays.push(performance.now() - due);
    } while (performance.now() < end);
  }
  async function load() {
    while (performance.now() < end) await oneAtATime(call, 1);
  }
  await Promise.all([tick(), ...Array.from({ length: width }, load)]);
  return quantile(delays, 0.99) * 1e6;
};

/** The first import, which may fill Deno's caches, is not counted. */
const importTime = (specifier: string): Setup<number> => async () => {
  const args = ["run", "-A", pathOf("workers/import_time.ts"), specifier];
  const times = [];
  for (let i = 0; i < 6; i++) times.push(Number(await deno(args)));
  return median(times.slice(1));
};

/** It is empty after a collection, but V8 keeps up to 64 MB of it resident, or none, by chance. */
function youngGenerationBytes(): number {
  return getHeapSpaceStatistics().find(({ space_name }) =>
    space_name === "new_space"
  )!.physical_space_size;
}

/** Shared memory is outside the heap, so only `rss` sees it. */
function bytesEach(create: () => unknown, resident = false): number {
  const used = () => {
    gc();
    const { rss, heapUsed, external } = Deno.memoryUsage();
    return resident ? rss - youngGenerationBytes() : heapUsed + external;
  };
  const kept: unknown[] = Array.from({ length: 100_000 }, () => null);
  const before = used();
  for (let i = 0; i < kept.length; i++) kept[i] = create();
  return (used() - before) / kept.length;
}

function withStage<T>(source: T, attach: (source: T) => unknown): T {
  attach(source);
  return source;
}

const identity = (value: unknown) => value;

/** Older versions of Deno need a timer to notice a wake-up, so the target starts at 2.9. */
const IDLE =
  Deno.version.deno.localeCompare("2.9", "en", { numeric: true }) >= 0
    ? [{ under: 1 }]
    : [];

const idle = pools("increment", 2, async (call) => {
  await numbersInFlight(call, 8, WARM_CALLS);
  return idleCpu();
});

export const probes: Probe[] = [
  {
    name: "idle-pool",
    work: "CPU of an idle pool of two",
    unit: "%",
    ours: idle.ours,
    peers: { ...idle.floors, ...idle.peers },
    targets: IDLE,
  },
  {
    name: "idle-waiter-sync",
    work: "CPU of a waiter parked in `lockSync`",
    unit: "%",
    ours: parked("waitSync"),
    targets: IDLE,
  },
  {
    name: "idle-waiter-async",
    work: "CPU of a waiter parked in `await lock()`",
    unit: "%",
    ours: parked("wait"),
    targets: IDLE,
  },
  {
    name: "latency-p99",
    work: "Pool call, one at a time: p99",
    unit: "ns",
    ...pools("increment", 1, p99Latency),
  },
  {
    name: "loop-delay-call",
    work: "Event loop's delay, p99, with one call after another",
    unit: "ns",
    ...pools("increment", 1, loopDelay(1)),
  },
  {
    name: "loop-delay-flight",
    work: "Event loop's delay, p99, with 1 000 calls in flight",
    unit: "ns",
    ...pools("increment", 1, loopDelay(1000)),
  },
  {
    name: "import",
    work: "Importing `mod.ts`",
    unit: "ns",
    ours: importTime(import.meta.resolve("../mod.ts")),
    peers: {
      multithreading: importTime("multithreading"),
      piscina: importTime("piscina"),
    },
  },
  {
    name: "bytes-future",
    work: "A pending future",
    unit: "bytes",
    ours: () => bytesEach(() => new CompletableFuture()),
    floors: {
      "Promise.withResolvers": () => bytesEach(() => Promise.withResolvers()),
    },
  },
  {
    name: "bytes-stage",
    work: "A pending future with one stage",
    unit: "bytes",
    ours: () =>
      bytesEach(() =>
        withStage(new CompletableFuture(), (f) => f.thenApply(identity))
      ),
    floors: {
      "Promise.withResolvers": () =>
        bytesEach(() =>
          withStage(Promise.withResolvers(), (p) => p.promise.then(identity))
        ),
    },
  },
  {
    name: "bytes-lock",
    work: "A lock",
    unit: "bytes",
    ours: () => bytesEach(() => new ReentrantLock()),
    peers: {
      async "async-mutex"() {
        const { Mutex } = await import("async-mutex");
        return bytesEach(() => new Mutex());
      },
      async "await-lock"() {
        const { default: AwaitLock } = await import("await-lock");
        return bytesEach(() => new AwaitLock());
      },
    },
  },
  {
    name: "bytes-shared-lock",
    work: "A lock that has been shared, in resident memory",
    unit: "bytes",
    ours: () =>
      bytesEach(() => {
        const lock = new ReentrantLock();
        lock.toHandle();
        lock.lockSync().unlock();
        return lock;
      }, true),
    peers: {
      async multithreading() {
        const { Mutex } = await import("multithreading");
        return bytesEach(() => new Mutex(), true);
      },
    },
    targets: [{ under: 1024 }],
  },
  {
    name: "map-hit-rate",
    work: "`SharedMap`: points of hit rate below exact LRU, on a Zipf load",
    unit: "%",
    ours() {
      const { map, lru } = missRates(0.99, 2 ** 20);
      return map - lru;
    },
    targets: [{ under: 3 }],
  },
];

if (import.meta.main) {
  const [name, contender] = Deno.args;
  const probe = probes.find((probe) => probe.name === name);
  const measure = probe && contendersOf(probe)[contender!];
  if (!measure) {
    throw new Error(`No probe ${name} has a contender ${contender}`);
  }
  await using stack = new AsyncDisposableStack();
  console.log(JSON.stringify(await measure(stack)));
}
