// What the soak's threads share.
import {
  BlockingQueue,
  type Condition,
  type ExclusiveLock,
  type Lock,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
} from "../../sync/mod.ts";

export const PERMITS = 3;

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
