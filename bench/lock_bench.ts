// Locks on one thread. Each contender has a loop of its own, since a shared one would see many
// kinds of lock and be compiled worse for all. No loop lets its guard escape.

import { ReadWriteLock, ReentrantLock } from "../sync/mod.ts";
import { group, growth, type Run } from "./harness/group.ts";
import { loadMultithreading, webLocks } from "./harness/peers.ts";
import { check, checkSequence, type Setup } from "./harness/row.ts";

const N = 10_000;
const QUEUED = 100_000;

/** Taking a handle moves a lock to shared memory, as sending it to a worker does. */
function shared<T extends { toHandle(): unknown }>(lock: T): T {
  lock.toHandle();
  return lock;
}

function twoAtomics(): Run {
  const word = new Int32Array(new SharedArrayBuffer(4));
  return () => {
    let count = 0;
    for (let i = 0; i < N; i++) {
      if (Atomics.compareExchange(word, 0, 0, 1) === 0) count++;
      Atomics.exchange(word, 0, 0);
    }
    check(count, N);
  };
}

group({
  name: "lock-sync",
  work: "`lockSync` and unlock",
  operations: N,
  runs: 30,
  ours() {
    const lock = shared(new ReentrantLock());
    return () => {
      for (let i = 0; i < N; i++) lock.lockSync().unlock();
      check(lock.isLocked, false);
    };
  },
  floors: { "two atomics": twoAtomics },
  peers: {
    async multithreading(stack) {
      const mutex = new (await loadMultithreading(stack)).Mutex();
      return () => {
        for (let i = 0; i < N; i++) mutex.blockingLock().dispose();
      };
    },
  },
  targets: [{ against: "two atomics", atMost: 1.3 }],
});

group({
  name: "lock-async",
  work: "`await lock()` and unlock",
  operations: N,
  runs: 10,
  ours() {
    const lock = shared(new ReentrantLock());
    return async () => {
      for (let i = 0; i < N; i++) (await lock.lock()).unlock();
      check(lock.isLocked, false);
    };
  },
  floors: {
    "two atomics and an await"() {
      const word = new Int32Array(new SharedArrayBuffer(4));
      return async () => {
        let count = 0;
        for (let i = 0; i < N; i++) {
          if (await Atomics.compareExchange(word, 0, 0, 1) === 0) count++;
          Atomics.exchange(word, 0, 0);
        }
        check(count, N);
      };
    },
  },
  peers: {
    async "await-lock"() {
      const lock = new (await import("await-lock")).default();
      return async () => {
        for (let i = 0; i < N; i++) {
          await lock.acquireAsync();
          lock.release();
        }
        check(lock.acquired, false);
      };
    },
    async "async-mutex"() {
      const mutex = new (await import("async-mutex")).Mutex();
      return async () => {
        for (let i = 0; i < N; i++) (await mutex.acquire())();
        check(mutex.isLocked(), false);
      };
    },
    async multithreading(stack) {
      const mutex = new (await loadMultithreading(stack)).Mutex();
      return async () => {
        for (let i = 0; i < N; i++) (await mutex.lock()).dispose();
      };
    },
  },
  targets: [{ against: "two atomics and an await", atMost: 2.5 }],
});

group({
  name: "lock-read",
  work: "Read lock and unlock",
  operations: N,
  runs: 30,
  ours() {
    const lock = shared(new ReadWriteLock());
    const { readLock } = lock;
    return () => {
      for (let i = 0; i < N; i++) readLock.lockSync().unlock();
      check(lock.readLockCount, 0);
    };
  },
  floors: { "two atomics": twoAtomics },
  peers: {
    async multithreading(stack) {
      const lock = new (await loadMultithreading(stack)).RwLock();
      return () => {
        for (let i = 0; i < N; i++) lock.blockingRead().dispose();
      };
    },
  },
  targets: [{ against: "two atomics", atMost: 2 }],
});

type WithLock = (fn: () => Promise<number>) => Promise<unknown>;

const ours: Setup<WithLock> = () => {
  const lock = shared(new ReentrantLock());
  return (fn) => lock.withLock(fn);
};

const asyncMutex: Setup<WithLock> = async () => {
  const mutex = new (await import("async-mutex")).Mutex();
  return (fn) => mutex.runExclusive(fn);
};

const awaitLock: Setup<WithLock> = async () => {
  const lock = new (await import("await-lock")).default();
  return async (fn) => {
    await lock.acquireAsync();
    try {
      return await fn();
    } finally {
      lock.release();
    }
  };
};

const navigatorLocks: Setup<WithLock> = () => (fn) =>
  webLocks!.request("bench", fn);

/** An increment across an await, which loses updates unless the lock excludes. */
function counter(): () => Promise<number> {
  let count = 0;
  return async () => count = await count + 1;
}

const alone = (setup: Setup<WithLock>): Setup<Run> => async (stack) => {
  const withLock = await setup(stack);
  return async () => {
    const increment = counter();
    for (let i = 0; i < N; i++) check(await withLock(increment), i + 1);
  };
};

const queued =
  (setup: Setup<WithLock>, size = QUEUED): Setup<Run> => async (stack) => {
    const withLock = await setup(stack);
    return async () => {
      const increment = counter();
      const calls = [];
      for (let i = 0; i < size; i++) calls.push(withLock(increment));
      checkSequence(await Promise.all(calls), size);
    };
  };

group({
  name: "with-lock",
  work: "`withLock`, alone",
  operations: N,
  ours: alone(ours),
  floors: { "await-lock": alone(awaitLock), "async-mutex": alone(asyncMutex) },
  peers: webLocks ? { "navigator.locks": alone(navigatorLocks) } : {},
  leftOut: webLocks ? {} : { "navigator.locks": "this Deno does not have it" },
  targets: [{ against: "await-lock", atMost: 4 }, {
    against: "async-mutex",
    faster: 3,
  }],
});

group({
  name: "with-lock-queued",
  work: "`withLock`, 100 000 queued",
  operations: QUEUED,
  // Both peers are quadratic here, and take seconds for each run.
  rounds: 1,
  ours: queued(ours),
  floors: { "async-mutex": queued(asyncMutex) },
  peers: { "await-lock": queued(awaitLock) },
  targets: [{ against: "async-mutex", faster: 3 }],
});

// Linear work gives 1 and quadratic work 10. The rest is room for caches and the collector.
growth(
  {
    name: "growth-with-lock",
    work: "`withLock`, from 10 000 queued to 100 000",
    size: QUEUED,
  },
  (size) => queued(ours, size),
  2,
);
