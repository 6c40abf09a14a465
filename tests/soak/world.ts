// What the soak's threads share.
import {
  BlockingQueue,
  type Condition,
  type ExclusiveLock,
  type Lock,
  RateLimiter,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
  SharedMap,
} from "../../sync/mod.ts";

export const PERMITS = 3;
export const GRANTS_PER_SECOND = 20;

/** Changed with a plain read and write, so an overlap loses an update. */
export const BALANCE = 0;
/** Changed atomically in the same critical section: what the balance should be. */
export const DEPOSITS = 1;
/** Set by a worker that is about to die with the balance half written. */
export const TORN = 2;

export interface Account {
  readonly write: ExclusiveLock;
  readonly read: Lock;
  readonly changed: Condition;
  readonly whole: { queueLength: number };
  readonly words: Int32Array;
}

export const COUNTERS = [
  "operations",
  "gaveUp",
  "repairs",
  "violations",
  "permitsOut",
  "put",
  "taken",
  "increments",
  "grants",
  "inits",
  "messages",
  "workerHeaps",
] as const;

export function createWorld() {
  const words = (count: number) =>
    new Int32Array(new SharedArrayBuffer(4 * count));
  const account = (
    whole: Account["whole"],
    write: ExclusiveLock,
    read: Lock,
  ): Account => ({
    whole,
    write,
    read,
    changed: write.newCondition(),
    words: words(3),
  });
  return {
    accounts: [false, true].flatMap((fair) => {
      const [lock, table] = [
        new ReentrantLock({ fair }),
        new ReadWriteLock({ fair }),
      ];
      return [
        account(lock, lock, lock),
        account(table, table.writeLock, table.readLock),
      ];
    }),
    semaphore: new Semaphore(PERMITS),
    queue: new BlockingQueue<number>(8, { maxBytes: 16 }),
    tally: new SharedMap<"total", number>({ maxTotalBytes: 2 ** 16 }),
    cache: new SharedMap<number, string>({
      maxTotalBytes: 2 ** 16,
      evict: true,
    }),
    limiter: new RateLimiter({
      limit: GRANTS_PER_SECOND,
      period: 1000,
      burst: 1,
    }),
    counters: new BigInt64Array(new SharedArrayBuffer(8 * COUNTERS.length)),
  };
}

export type World = ReturnType<typeof createWorld>;

/** Adds to a counter, and gives its new value. */
export function count(world: World, name: typeof COUNTERS[number], delta = 1) {
  return Number(
    Atomics.add(world.counters, COUNTERS.indexOf(name), BigInt(delta)),
  ) + delta;
}

/** Counts this thread's warnings and errors, which is how the library reports a hang. */
export function countMessages(world: World) {
  for (const level of ["warn", "error"] as const) {
    const print = console[level];
    console[level] = (...args) => {
      count(world, "messages");
      print(...args);
    };
  }
}
