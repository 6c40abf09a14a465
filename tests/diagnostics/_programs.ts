// Programs that hang, and programs that only look as if they did. The argument chooses some.
import {
  BlockingQueue,
  CompletableFuture,
  CyclicBarrier,
  KeyedLock,
  type Lock,
  Once,
  ReadWriteLock,
  ReentrantLock,
  TaskPool,
  TaskScope,
  withoutLocks,
  WorkerPool,
} from "../../mod.ts";
import { sleep, tasks } from "./_tasks.ts";

/** Longer than a suspicion has to stand. */
const LONG_MS = 6500;

type Enter = (fn: () => unknown) => Promise<unknown>;

const lock = (name: string) => new ReentrantLock({ name });
const pair = (name: string) => [lock(`${name} A`), lock(`${name} B`)] as const;
const enter = (lock: Lock): Enter => (fn) => lock.withLock(fn);

const declare = (lock: Lock): Enter => async (fn) => {
  using _guard = await lock.lock();
  await fn();
};
const byHand = (lock: Lock): Enter => async (fn) => {
  const guard = await lock.lock();
  try {
    await fn();
  } finally {
    guard.unlock();
  }
};

function crossed(a: Enter, b: Enter, innerA = a, innerB = b) {
  const nest = (outer: Enter, inner: Enter) =>
    outer(async () => {
      await sleep(1);
      await inner(() => {});
    });
  return Promise.all([nest(a, innerB), nest(b, innerA)]);
}

/** Cycles on one thread. Each names two things "<its name> A" and "<its name> B". */
export const LOCAL: Record<string, (name: string) => Promise<unknown>> = {
  locks: (name) => crossed(enter(lock(`${name} A`)), enter(lock(`${name} B`))),
  reads(name) {
    const [a, b] = ["A", "B"].map((end) =>
      new ReadWriteLock({ name: `${name} ${end}` })
    );
    return crossed(
      enter(a.readLock),
      enter(b.readLock),
      enter(a.writeLock),
      enter(b.writeLock),
    );
  },
  behindWriter(name) {
    const a = new ReadWriteLock({ name: `${name} A` });
    const cycle = crossed(enter(a.readLock), enter(lock(`${name} B`)));
    a.writeLock.withLock(() => {});
    return cycle;
  },
  once(name) {
    const [a, b] = ["A", "B"].map((end) =>
      new Once({ name: `${name} ${end}` })
    );
    return crossed((fn) => a.run(fn), (fn) => b.run(fn));
  },
  keys(name) {
    const keys = new KeyedLock();
    return crossed(
      (fn) => keys.withLock(`${name} A`, fn),
      (fn) => keys.withLock(`${name} B`, fn),
    );
  },
  guards(name) {
    const [a, b] = pair(name).map(declare);
    const cycle = crossed(a, b);
    for (let i = 0; i < 10; i++) (i % 2 ? a : b)(() => {});
    return cycle;
  },
  guardAndCall(name) {
    const [a, b] = pair(name);
    return crossed(declare(a), enter(b));
  },
  readGuards(name) {
    const [a, b] = ["A", "B"].map((end) =>
      new ReadWriteLock({ name: `${name} ${end}` })
    );
    return crossed(
      declare(a.readLock),
      declare(b.readLock),
      declare(a.writeLock),
      declare(b.writeLock),
    );
  },
  stackedGuards(name) {
    const [a, b] = pair(name).map((held): Enter => async (fn) => {
      using stack = new DisposableStack();
      stack.use(await held.lock());
      stack.use(await lock("other").lock());
      await declare(lock("brief"))(() => {});
      await fn();
    });
    return crossed(a, b);
  },
  turns(name) {
    const [a, b] = pair(name);
    return a.withLock(() => crossed(enter(a), enter(b)));
  },
};

/** Cycles that look like long holds. Until they are suspected, only their locks keep them alive. */
export const GUESSED: Record<string, (name: string) => Promise<unknown>> = {
  byHand: () => crossed(byHand(kept[0]), byHand(kept[1])),
  async passedOn() {
    const [a, b] = kept.slice(3).map((lock): Enter => async (fn) => {
      using _stack = await (async () => {
        const stack = new DisposableStack();
        stack.use(await lock.lock());
        return stack;
      })();
      await fn();
    });
    await crossed(a, b);
  },
  async afterCondition() {
    const [a, b] = pair("afterCondition").map((lock): Enter => async (fn) => {
      const guard = await lock.lock();
      if (lock.queueLength === 0) {
        const signalled = lock.newCondition();
        lock.withLock(() => signalled.signal());
        await signalled.await(guard);
      }
      await fn();
      guard.unlock();
    });
    await crossed(a, b);
  },
  ownGuard: () => declare(kept[2])(() => kept[2].withLock(() => {})),
};
const kept = [...pair("byHand"), lock("ownGuard A"), ...pair("passedOn")];

function onWorkers(first: "nest" | "nestSync" | "nestGuards", second = first) {
  return (name: string) => {
    const pool = new WorkerPool(tasks, { size: 2 });
    const [a, b] = pair(name);
    const both = new CyclicBarrier(2);
    return Promise.all([
      pool.submit(first, [a, b, both]),
      pool.submit(second, [b, a, both]),
    ]);
  };
}

async function starve(name: string) {
  const pool = new TaskPool({ concurrency: 2 });
  const named = (suffix: string, task: () => unknown) =>
    Object.defineProperty(task, "name", { value: `${name} ${suffix}` });
  await pool.submit(named("A", async () => {
    await sleep(1);
    await pool.submit(
      named("B", () => CompletableFuture.all([pool.submit(() => {})])),
    );
  }));
}

const HANGS: Record<string, (name: string) => Promise<unknown>> = {
  ...LOCAL,
  workers: onWorkers("nest"),
  mixed: onWorkers("nest", "nestSync"),
  workerGuards: onWorkers("nestGuards"),
  starve,
  async stream() {
    await using pool = new WorkerPool(tasks, { size: 1 });
    pool.stream("count", []);
  },
  async fullQueue(name) {
    await using pool = new WorkerPool(tasks, { size: 1 });
    pool.submit("fill", [new BlockingQueue<number>(1, { name })]);
  },
  async localQueue(name) {
    await using pool = new TaskPool({ concurrency: 1 });
    const queue = new BlockingQueue<number>(1, { name });
    pool.submit(async function produce() {
      while (true) await queue.put(1);
    });
  },
  async reserve() {
    const full = new TaskPool({ concurrency: 1, capacity: 0 });
    using _slot = await full.reserve();
    await using pool = new TaskPool({ concurrency: 1 });
    pool.submit(function feed() {
      return full.reserve();
    });
  },
  forks: (name) =>
    TaskScope.run((scope) =>
      scope.fork(async function parent() {
        await scope.fork(function child() {});
      }), { name, concurrency: 1 }),
};

const CORRECT = {
  longHolds() {
    const [a, b] = pair("long");
    return Promise.all([
      b.withLock(() => sleep(LONG_MS)),
      a.withLock(() => b.withLock(() => {})),
      ...Array.from({ length: 1000 }, () => a.withLock(() => {})),
    ]);
  },
  longGuards: () =>
    Promise.all(
      pair("guards").map(async (lock) => {
        using _guard = await lock.lock();
        lock.withLock(() => {});
        await sleep(LONG_MS);
      }),
    ),
  longGuardsByHand: () =>
    Promise.all(
      pair("by hand").flatMap((lock) => [
        byHand(lock)(() => sleep(LONG_MS)),
        byHand(lock)(() => {}),
      ]),
    ),
  async tasksOfAHolder() {
    const [a, b] = pair("holder");
    using _a = await a.lock();
    using _b = await b.lock();
    for (const lock of [a, b]) sleep(1).then(() => declare(lock)(() => {}));
    await sleep(LONG_MS);
  },
  async chainBehindAHolder() {
    const [a, b] = pair("chain");
    using _guard = await a.lock();
    declare(b)(() => sleep(10).then(() => declare(a)(() => {})));
    b.withLock(() => {});
    await sleep(LONG_MS);
  },
  chainBesideAHolder() {
    const [a, b] = pair("beside").map(declare);
    return Promise.all([
      a(() => sleep(LONG_MS)),
      sleep(1).then(() => b(() => a(() => {}))),
      sleep(20).then(() => b(() => {})),
    ]);
  },
  async tryLockInACallee() {
    const [a, b] = pair("callee");
    (async () => {
      using _guard = a.tryLock();
      await sleep(LONG_MS);
    })();
    await b.withLock(() => {});
    const nested = withoutLocks(() => b.withLock(() => a.withLock(() => {})));
    await Promise.all([nested, b.withLock(() => {})]);
  },
  guardInsideACall() {
    const a = lock("inside");
    return a.withLock(async () => {
      using _guard = await a.lock();
      a.withLock(() => {});
      await sleep(LONG_MS);
    });
  },
  timedCycle() {
    const [a, b] = pair("timed");
    const timed: Enter = (fn) => b.withLock(fn, { timeout: LONG_MS });
    return crossed(enter(a), enter(b), enter(a), timed).catch(() => {});
  },
  briefCycle() {
    const [a, b] = pair("brief");
    const inner: Enter = (fn) => Promise.race([b.withLock(fn), sleep(1000)]);
    return crossed(enter(a), enter(b), enter(a), inner);
  },
  async slowPool() {
    await using pool = new TaskPool({ concurrency: 1 });
    const children: PromiseLike<unknown>[] = [];
    const parent = pool.submit(() => {
      children.push(pool.submit(() => {}));
      pool.submit(() => {}).then(() => {}, console.error);
      return sleep(LONG_MS);
    });
    await sleep(10);
    await Promise.all([parent, ...children]);
  },
  async followedChild() {
    await using pool = new TaskPool({ concurrency: 1 });
    await pool.submit(() => {
      pool.submit(() => {}).finally(() => {});
      return sleep(LONG_MS);
    });
  },
  async childAwaitedOutside() {
    await using pool = new TaskPool({ concurrency: 1 });
    const child = await new Promise<[CompletableFuture<void>]>((resolve) =>
      pool.submit(() => {
        resolve([pool.submit(() => {})]);
        return sleep(LONG_MS);
      })
    );
    await child[0].get({ signal: new AbortController().signal });
  },
  timedForks: () =>
    TaskScope.run((scope) => scope.fork(() => scope.fork(() => {})), {
      concurrency: 1,
      timeout: LONG_MS,
    }).catch(() => {}),
  slowForks: () =>
    TaskScope.run(
      (scope) =>
        Promise.all([scope.fork(() => sleep(LONG_MS)), scope.fork(() => {})]),
      {
        concurrency: 1,
      },
    ),
  async hardTimeout() {
    await using pool = new WorkerPool(tasks, { size: 1, hardTimeout: LONG_MS });
    pool.submit("take", [new BlockingQueue<number>(1)]).catch(() => {});
  },
  async waitThenWork() {
    await using pool = new WorkerPool(tasks, { size: 1 });
    await pool.ready();
    const queue = new BlockingQueue<number>(1);
    pool.submit("takeThenCompute", [queue, LONG_MS / 2]);
    sleep(LONG_MS / 2).then(() => queue.put(1));
  },
  async timedStarvation() {
    await using pool = new TaskPool({ concurrency: 1 });
    await pool.submit(() => pool.submit(() => {}, { timeout: LONG_MS })).catch(
      () => {},
    );
  },
  async slowDisposal() {
    await using pool = new WorkerPool(tasks, { size: 2 });
    const busy = lock("busy");
    pool.submit("hold", [busy, LONG_MS]);
    pool.submit("hold", [busy, 0]);
  },
  async idleConsumer() {
    await using pool = new WorkerPool(tasks, { size: 1 });
    const queue = new BlockingQueue<number>(1);
    const taken = pool.submit("take", [queue]);
    await sleep(LONG_MS);
    await queue.put(1);
    await taken;
  },
  async cures() {
    const fail = () => Promise.reject(new RangeError());
    const errors = await Promise.allSettled([
      (async () => {
        await using pool = new WorkerPool(tasks, { size: 1, gracePeriod: 100 });
        pool.stream("count", []);
        await fail();
      })(),
      (async () => {
        await using pool = new WorkerPool(tasks, { size: 1, idleTimeout: 0 });
        const queue = new BlockingQueue<number>(1);
        await TaskScope.run(async (scope) => {
          // The task takes no notice of its signal, so the pool has to end its worker.
          scope.fork(pool.task("fill", [queue]));
          await queue.take();
          await fail();
        });
      })(),
    ]);
    for (const { reason } of errors as PromiseRejectedResult[]) {
      if (!(reason instanceof RangeError)) throw reason;
    }
  },
};

export const HANG_NAMES = Object.keys(HANGS);

if (import.meta.main) {
  const [mode, name] = Deno.args;
  if (mode === "exit") {
    for (
      const [name, hang] of Object.entries({ ...LOCAL, ...GUESSED, starve })
    ) {
      hang(name).catch((error) =>
        console.log(JSON.stringify([name, String(error)]))
      );
    }
  } else if (mode === "no cycle") {
    for (const stuck of pair("stuck")) {
      stuck.withLock(() => new Promise(() => {}));
      stuck.withLock(() => {});
    }
    new BlockingQueue(1).take();
  } else if (mode === "await") {
    await LOCAL.locks("awaited");
  } else if (mode === "server") {
    setInterval(() => {}, 1000);
    // A thread that has declared many guards rests from marking them, and must take that up again.
    const hot = declare(lock("hot"));
    for (let i = 0; i < 5000; i++) await hot(() => {});
    await sleep(100);
    for (const [name, hang] of Object.entries(HANGS)) hang(name);
    // Nothing reaches most of them, and they must be reported all the same.
    const { gc } = globalThis as unknown as { gc(): void };
    for (let i = 0; i < 4; i++) await sleep(2).then(() => gc());
    await sleep(LONG_MS);
    console.log("Still serving");
  } else if (mode === "guess") {
    setInterval(() => kept, 1000);
    GUESSED[name](name);
    await sleep(1);
    // A line that moves is no suspect, however long its last waiter has stood in it.
    for (const busy of name === "byHand" ? [] : pair("busy").map(byHand)) {
      for (let i = 0; i < 1000; i++) busy(() => sleep(100));
    }
    await sleep(LONG_MS);
    console.log("A minute passes");
    for (const clock of [Date, performance]) {
      const now = clock.now.bind(clock);
      clock.now = () => now() + 60_000;
    }
  } else if (mode === "callSync") {
    const held = lock("caller's");
    using _held = held.lockSync();
    new WorkerPool(tasks, { size: 1 }).callSync("touch", [held]);
  } else {
    await Promise.all(Object.values(CORRECT).map((program) => program()));
  }
}
