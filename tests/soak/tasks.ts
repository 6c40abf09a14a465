// The soak's load, which runs on pool workers and on the main thread alike.
import {
  defineTasks,
  KeyedLock,
  type LockGuard,
  OwnerDiedError,
  type SyncWaitOptions,
  TimeoutError,
} from "../../mod.ts";
import { randomInts, sleep } from "../sync/_anywhere.ts";
import { publishHeap } from "./memory.ts";
import {
  type Account,
  BALANCE,
  count,
  countMessages,
  DEPOSITS,
  PERMITS,
  TORN,
  type World,
} from "./world.ts";

function deposit({ words, changed }: Account, seen = words[BALANCE]) {
  words[BALANCE] = seen + 1;
  Atomics.add(words, DEPOSITS, 1);
  changed.signal();
}

/** No holder may see what a dead one left, unless it was told. */
function audit(world: World, { words }: Account) {
  if (words[TORN] !== 0) count(world, "violations");
}

/** Undoes only the dead worker's half update, so that a lost one stays visible. */
export function repair(world: World, { words }: Account, guard: LockGuard) {
  if (!guard.ownerDied) return;
  words[BALANCE] -= words[TORN];
  words[TORN] = 0;
  guard.markConsistent();
  count(world, "repairs");
}

/** Leaves the balance half written. */
function tear(world: World, account: Account, guard: LockGuard) {
  repair(world, account, guard);
  account.words[BALANCE] += account.words[TORN] = 1000;
}

type Random = ReturnType<typeof randomInts>;

/** The values differ in length, and the cache cannot hold them all. */
function useCache(world: World, random: Random) {
  const key = random(200);
  const letter = String.fromCharCode(key);
  const [found, fresh] = [
    world.cache.get(key),
    letter.repeat(1 + random(1000)),
  ];
  if (found !== undefined && found !== letter.repeat(found.length)) {
    count(world, "violations");
  }
  if (random(10) === 0) world.cache.delete(key);
  else world.cache.set(key, fresh);
}

/** Each thread has its own. */
export const keyedLock = new KeyedLock<number>();
const keysInUse = new Set<number>();

type Step = (
  world: World,
  account: Account,
  options: SyncWaitOptions,
  random: Random,
) => unknown;

const ASYNC_STEPS: Step[] = [
  (world, account, options) =>
    account.write.withLock(async () => {
      audit(world, account);
      const child = () =>
        account.write.withLock(async () =>
          deposit(account, await account.words[BALANCE])
        );
      await Promise.all([child(), child()]);
    }, options),
  async (world, account, options) => {
    using _guard = await account.write.lock(options);
    audit(world, account);
    deposit(account, await account.words[BALANCE]);
  },
  (world, account, options) =>
    account.read.withLock(async () => {
      audit(world, account);
      if (await account.words[BALANCE] !== account.words[BALANCE]) {
        count(world, "violations");
      }
    }, options),
  (world, account, options) =>
    account.write.withLock(async (guard) => {
      await account.changed.await(guard, { ...options, timeout: 2 });
      audit(world, account);
      deposit(account);
    }, options),
  async (world, _, options) => {
    using _permit = await world.semaphore.acquire(options);
    if (await count(world, "permitsOut") > PERMITS) count(world, "violations");
    count(world, "permitsOut", -1);
  },
  async (world, _, options) => {
    const value = 1 + count(world, "operations", 0) % 1000;
    await world.queue.put(value, { ...options, timeout: 1 });
    count(world, "put", value);
  },
  async (world, _, options) =>
    count(world, "taken", await world.queue.take({ ...options, timeout: 1 })),
  (world) => {
    world.tally.increment("total");
    count(world, "increments");
  },
  (world, _account, _options, random) => useCache(world, random),
  (world, _, options, random) => {
    const keys = [random(4), random(4)];
    return keyedLock.withLocks(keys, async () => {
      if (keys.some((key) => keysInUse.has(key))) count(world, "violations");
      for (const key of keys) keysInUse.add(key);
      await sleep();
      for (const key of keys) keysInUse.delete(key);
    }, options);
  },
  async (world, _, options) => {
    await world.limiter.acquire({ ...options, timeout: 20 });
    count(world, "grants");
  },
];

const BLOCKING_STEPS: Step[] = [
  (world, account, options) =>
    account.write.withLockSync(() => {
      audit(world, account);
      account.read.withLockSync(() => deposit(account));
    }, options),
  (world, account, options) =>
    account.read.withLockSync(() => audit(world, account), options),
  (world, account, options) =>
    account.write.withLockSync((guard) => {
      account.changed.awaitSync(guard, { ...options, timeout: 1 });
      audit(world, account);
      deposit(account);
    }, options),
  (world, account) => {
    using guard = account.write.tryLock();
    if (guard !== undefined) audit(world, account), deposit(account);
  },
  (world, _, options) => {
    world.limiter.acquireSync({ ...options, timeout: 20 });
    count(world, "grants");
  },
];

/** Takes `rounds` random steps. Only code that has its thread to itself may block. */
export async function work(
  world: World,
  seed: number,
  rounds: number,
  { signal, mayBlock }: { signal: AbortSignal; mayBlock: boolean },
) {
  const random = randomInts(seed);
  const steps = mayBlock
    ? [...ASYNC_STEPS, ...BLOCKING_STEPS, ...BLOCKING_STEPS]
    : ASYNC_STEPS;
  for (let round = 0; round < rounds; round++) {
    const account = world.accounts[random(world.accounts.length)];
    const timeout = random(4) === 0 ? random(5) : undefined;
    try {
      await steps[random(steps.length)](
        world,
        account,
        { signal, timeout } as SyncWaitOptions,
        random,
      );
      count(world, "operations");
    } catch (error) {
      if (error instanceof TimeoutError && !signal.aborted) {
        count(world, "gaveUp");
      } else if (error instanceof OwnerDiedError) {
        await account.write.withLock((guard) => repair(world, account, guard), {
          recover: true,
        });
      } else if (signal.aborted && error === signal.reason) throw error;
      else if (!(error instanceof TimeoutError)) {
        console.error(error);
        count(world, "violations");
      }
    }
    if (random(20) === 0) await sleep();
  }
  return seed;
}

/** `work` that counts itself in `running` until it has ended. */
export async function countedWork(
  running: Int32Array,
  ...args: Parameters<typeof work>
) {
  Atomics.add(running, 0, 1);
  try {
    return await work(...args);
  } finally {
    Atomics.sub(running, 0, 1);
  }
}

const DEATHS = [
  () => setTimeout(() => JSON.parse("a planned crash")),
  () => self.close(),
  () => Deno.exit(),
];

export default defineTasks(import.meta.url, {
  work(world: World, seed: number, rounds: number): Promise<number> {
    return work(world, seed, rounds, { signal: this.signal, mayBlock: true });
  },

  countedWork(
    running: Int32Array,
    seed: number,
    rounds: number,
  ): Promise<number> {
    const options = { signal: this.signal, mayBlock: true };
    return countedWork(running, this.state.world, seed, rounds, options);
  },

  /** Takes a step for each number in the piece, and gives how many that is. */
  async piece(from: number, to: number, seed: number): Promise<number> {
    const options = { signal: this.signal, mayBlock: true };
    await work(this.state.world, seed + from, to - from, options);
    return to - from;
  },

  /** Runs until `hardTimeout` stops it: as a waiter, or as a writer of an account and of the cache. */
  runAway(seed: number): number {
    const { world, withdrawHeap } = this.state;
    const random = randomInts(seed);
    const account = world.accounts[random(world.accounts.length)];
    withdrawHeap();
    tear(world, account, account.write.lockSync({ recover: true }));
    while (true) useCache(world, random);
  },

  /** Dies as a writer in mid-update, as a reader, or as a waiter. */
  async crash(world: World, seed: number): Promise<number> {
    const random = randomInts(seed);
    const account = world.accounts[random(world.accounts.length)];
    const role = random(3);
    if (role === 0) {
      tear(world, account, await account.write.lock({ recover: true }));
    } else if (role === 1) await account.read.lock({ recover: true });
    else account.write.lock().catch(() => {});
    this.state.withdrawHeap();
    DEATHS[random(DEATHS.length)]();
    return new Promise<number>(() => {});
  },
}, {
  init(world: World) {
    countMessages(world);
    count(world, "inits");
    return { world, withdrawHeap: publishHeap(world) };
  },
  dispose: (state) => state.withdrawHeap(),
});
