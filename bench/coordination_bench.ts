// Keyed locks, rate limits, permits and `takeAny`, on one thread.

import {
  BlockingQueue,
  KeyedLock,
  RateLimiter,
  Semaphore,
} from "../sync/mod.ts";
import { group, type Run } from "./harness/group.ts";
import { check, checkSequence, type Setup } from "./harness/row.ts";

const N = 10_000;

type WithKey = (key: string, fn: () => Promise<number>) => Promise<number>;

const keyedLock: Setup<WithKey> = () => {
  const lock = new KeyedLock();
  return (key, fn) => lock.withLock(key, fn);
};

const asyncLock: Setup<WithKey> = async () => {
  const { default: AsyncLock } = await import("async-lock");
  const lock = new AsyncLock({ maxPending: Infinity });
  return (key, fn) => lock.acquire(key, fn);
};

/** Increments across an await, which lose updates unless each key excludes. */
const increments =
  (setup: Setup<WithKey>, keyCount: number, atOnce: boolean): Setup<Run> =>
  async (stack) => {
    const withKey = await setup(stack);
    const keys = Array.from({ length: keyCount }, (_, id) => `user-${id}`);
    return async () => {
      const counts = new Int32Array(keyCount);
      const calls = [];
      for (let i = 0; i < N; i++) {
        const id = i % keyCount;
        const call = withKey(
          keys[id]!,
          async () => counts[id] = await counts[id]! + 1,
        );
        if (atOnce) calls.push(call);
        else await call;
      }
      await Promise.all(calls);
      check(counts.every((count) => count === N / keyCount), true);
    };
  };

const KEYED_ROWS = [
  ["keyed-lock", "a new key each time", N, false],
  ["keyed-lock-wide", "10 000 keys at once", N, true],
  ["keyed-lock-queued", "10 000 calls queued on 100 keys", 100, true],
] as const;

for (const [name, what, keyCount, atOnce] of KEYED_ROWS) {
  group({
    name,
    work: `\`KeyedLock\`: ${what}`,
    operations: N,
    rounds: 7,
    ours: increments(keyedLock, keyCount, atOnce),
    floors: { "async-lock": increments(asyncLock, keyCount, atOnce) },
    targets: [{ against: "async-lock", atMost: 1 }],
  });
}

group({
  name: "rate-try",
  work: "`RateLimiter.tryAcquire`",
  operations: N,
  rounds: 7,
  ours() {
    const limiter = new RateLimiter({ limit: 1e9, period: 1000, burst: 1e9 });
    return () => {
      for (let i = 0; i < N; i++) check(limiter.tryAcquire(), true);
    };
  },
  floors: {
    async limiter() {
      const limiter = new (await import("limiter")).RateLimiter({
        tokensPerInterval: 1e9,
        interval: 1000,
      });
      return () => {
        for (let i = 0; i < N; i++) check(limiter.tryRemoveTokens(1), true);
      };
    },
  },
});

for (const [limit, burst, permits] of [[10, 1, 3], [100_000, 1000, 20_000]]) {
  group({
    name: `rate-${limit}`,
    work: `\`RateLimiter.acquire\` at ${
      limit.toLocaleString("en-US").replace(",", " ")
    } a second`,
    operations: permits,
    rounds: 1,
    ours: () => async () => {
      const limiter = new RateLimiter({ limit, period: 1000, burst });
      await limiter.acquire({ permits: burst });
      for (let i = 0; i < permits; i++) await limiter.acquire();
    },
    floors: {
      "the exact time": () => () => {
        const end = performance.now() + permits / limit * 1000;
        while (performance.now() < end);
      },
    },
    targets: [{ against: "the exact time", atMost: 1.02 }],
  });
}

const limited =
  (setup: Setup<(fn: () => Promise<number>) => Promise<number>>): Setup<Run> =>
  async (stack) => {
    const withPermit = await setup(stack);
    return async () => {
      let count = 0;
      const next = async () => await ++count;
      const calls = Array.from({ length: N }, () => withPermit(next));
      checkSequence(await Promise.all(calls), N);
    };
  };

group({
  name: "with-permit",
  work: "`withPermit`, 10 000 queued for 8 permits",
  operations: N,
  rounds: 7,
  ours: limited(() => {
    const semaphore = new Semaphore(8);
    return (fn) => semaphore.withPermit(fn);
  }),
  floors: {
    "p-limit": limited(async () => (await import("p-limit")).default(8)),
  },
});

const drained =
  (take: (queues: BlockingQueue<number>[], i: number) => Promise<unknown>) =>
  (): Run => {
    const queues = [0, 1, 2, 3].map(() => new BlockingQueue<number>(N / 4));
    return async () => {
      for (let i = 0; i < N; i++) queues[i % 4]!.offer(i);
      for (let i = 0; i < N; i++) await take(queues, i);
      check(queues.every(({ size }) => size === 0), true);
    };
  };

group({
  name: "take-any",
  work: "`offer`, and `takeAny` of four queues",
  operations: N,
  rounds: 7,
  ours: drained((queues) => BlockingQueue.takeAny(queues)),
  floors: { take: drained((queues, i) => queues[i % 4]!.take()) },
});
