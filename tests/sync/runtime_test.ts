// What only a process of its own can show: when it ends, what it collects, and poorer runtimes.
import { assertEquals, assertMatch } from "@std/assert";
import {
  AtomicBoolean,
  AtomicInteger,
  AtomicLong,
  BlockingQueue,
  CountDownLatch,
  CyclicBarrier,
  Once,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
} from "../../sync/mod.ts";
import { script, sleep, test } from "./_support.ts";

declare const gc: () => void;

test("A script whose only work is a 50 ms latch wait gets its TimeoutError", async () => {
  const output = await script(async () => {
    for (const isShared of [false, true]) {
      const latch = new CountDownLatch(1);
      if (isShared) latch.toHandle();
      await latch.await({ timeout: 50 }).catch((error) =>
        console.log(error.name)
      );
    }
  });
  assertEquals(output, "TimeoutError\nTimeoutError");
});

test("A script ends despite waits that nobody can end, and those that have ended", async () => {
  const output = await script(async () => {
    new CountDownLatch(1).await();
    new BlockingQueue(1).take();
    const lock = new ReentrantLock();
    lock.tryLock();
    lock.lock();

    const semaphore = new Semaphore(0);
    semaphore.toHandle();
    const controller = new AbortController();
    const timeout = 3_600_000;
    const waits = Promise.allSettled([
      semaphore.acquire({ timeout, signal: controller.signal }),
      semaphore.acquire({ timeout }),
    ]);
    await sleep(5);
    controller.abort();
    semaphore.release();
    console.log((await waits).map(({ status }) => status).join());
  });
  assertEquals(output, "rejected,fulfilled");
});

test("A script stays alive for a wait that another thread can end", async () => {
  const output = await script(async () => {
    const latch = new CountDownLatch(1);
    // Shared only after the wait began.
    const opened = latch.await().then(() => console.log("opened"));
    latch.toHandle();
    Deno.unrefTimer(Number(setTimeout(() => latch.countDown(), 200)));
    await opened;
  });
  assertEquals(output, "opened");
});

test("Primitives are collected once unreferenced, with their memory", async () => {
  const output = await script(async () => {
    const { signal } = new AbortController();
    const use = async (isShared: boolean) => {
      const [lock, table] = [new ReentrantLock(), new ReadWriteLock()];
      const [condition, latch] = [lock.newCondition(), new CountDownLatch(1)];
      const [semaphore, barrier] = [new Semaphore(0), new CyclicBarrier(2)];
      const [once, queue] = [new Once(), new BlockingQueue(1)];
      const all = [
        lock,
        table,
        condition,
        latch,
        semaphore,
        barrier,
        once,
        queue,
        new AtomicInteger(),
      ];
      const buffers = isShared
        ? all.flatMap((each) =>
          (each.toHandle() as { buffers?: object[] }).buffers ?? []
        )
        : [];
      const options = { signal, timeout: 1 };
      await Promise.allSettled([
        lock.withLock((guard) => condition.await(guard, options)),
        lock.withLock(() => table.readLock.withLockSync(() => {})),
        table.writeLock.withLock(() => sleep(), options),
        latch.await(options),
        semaphore.acquire(options),
        barrier.await(options),
        once.run(() => {}),
        queue.take(options),
      ]);
      return [...all, ...buffers].map((each) => new WeakRef(each));
    };
    const refs = [...await use(false), ...await use(true)];
    const alive = () =>
      refs.flatMap((ref, index) => ref.deref() ? [index] : []);
    for (let tries = 0; tries < 100 && alive().length > 0; tries++) {
      await sleep(5);
      gc();
      await sleep(5);
    }
    console.log(refs.length > 18, alive(), signal.aborted);
  });
  assertEquals(output, "true [] false");
});

test("A handle outlives its collected primitive, with the state", async () => {
  const output = await script(async () => {
    const make = () => {
      const lock = new ReentrantLock();
      lock.tryLock();
      return [lock.toHandle(), new Semaphore(3).toHandle()] as const;
    };
    const [lock, semaphore] = make();
    for (let i = 0; i < 3; i++) await sleep(5).then(() => gc());
    console.log(
      ReentrantLock.fromHandle(lock).tryLock(),
      Semaphore.fromHandle(semaphore).availablePermits,
    );
  });
  assertEquals(output, "undefined 3");
});

/** Contends on every primitive, then prints what sharing and blocking do. */
async function tour() {
  const [lock, table] = [
    new ReentrantLock(),
    new ReadWriteLock({ fair: true }),
  ];
  const [condition, latch] = [lock.newCondition(), new CountDownLatch(2)];
  const [semaphore, barrier] = [new Semaphore(1), new CyclicBarrier(2)];
  const [once, queue] = [new Once(), new BlockingQueue(1)];
  const atomics = [
    new AtomicInteger(),
    new AtomicLong(),
    new AtomicBoolean(),
  ] as const;
  const all = [
    lock,
    table,
    condition,
    latch,
    semaphore,
    barrier,
    once,
    queue,
    ...atomics,
  ];
  const outcome = (fn: () => unknown) => {
    try {
      return fn(), "ok";
    } catch (error) {
      return `${(error as Error).name}: ${(error as Error).message}`;
    }
  };
  for (const each of all) console.log("share", outcome(() => each.toHandle()));
  await Promise.all([0, 1].map(async (id) => {
    await lock.withLock(async (guard) => {
      if (id === 0) await condition.waitFor(guard, () => atomics[2].get());
      atomics[2].set(true);
      condition.signal();
    });
    await barrier.await();
    await table.writeLock.withLock(() => sleep());
    await table.readLock.withLock(() => sleep());
    await semaphore.acquire().then((permit) =>
      sleep().then(() => permit.release())
    );
    await once.run(() => sleep().then(() => atomics[1].incrementAndGet()));
    for (const value of [2, 3]) {
      if (id === 0) await queue.put({ value });
      else {atomics[0].addAndGet(
          (await queue.take() as { value: number }).value,
        );}
    }
    latch.countDown();
    await latch.await();
  }));
  console.log("total", atomics[0].get(), atomics[1].get());
  console.log("free", outcome(() => lock.withLockSync(() => {})));
  console.log("block", outcome(() => queue.takeSync({ timeout: 5 })));
  console.log("left", queue.queueLength);
}

const NO_WAIT = `Atomics.wait = () => { throw new TypeError("not here"); }`;
const NOT_SHARED =
  /^(share TypeError: Cannot share .*SharedArrayBuffer.*\n){11}total/;
const SHARED = /^(share ok\n){11}total/;
const REFUSED = /^block TypeError: Cannot .*(block|Atomics\.wait)/m;
const RUNTIMES = [
  [
    "no SharedArrayBuffer",
    "delete globalThis.SharedArrayBuffer",
    NOT_SHARED,
    REFUSED,
  ],
  [
    "an aliased SharedArrayBuffer",
    "globalThis.SharedArrayBuffer = ArrayBuffer",
    NOT_SHARED,
    REFUSED,
  ],
  ["a forbidden Atomics.wait", NO_WAIT, SHARED, REFUSED],
  [
    "no Atomics.waitAsync",
    "delete Atomics.waitAsync",
    SHARED,
    /^block TimeoutError/m,
  ],
] as const;

for (const [name, before, sharing, blocking] of RUNTIMES) {
  test(`Every primitive works between tasks with ${name}`, async () => {
    const output = await script(tour, before);
    assertMatch(output, sharing);
    assertMatch(output, /^total 5 1n\nfree ok\n.*\nleft 0$/m);
    assertMatch(output, blocking);
  });
}

test("A forbidden blocking wait leaves a condition's lock held and a barrier whole", async () => {
  const output = await script(() => {
    const [lock, barrier] = [new ReentrantLock(), new CyclicBarrier(2)];
    const [guard, condition] = [lock.lockSync(), lock.newCondition()];
    for (const each of [lock, barrier]) each.toHandle();
    for (
      const block of [
        () => condition.awaitSync(guard),
        () => barrier.awaitSync(),
      ]
    ) {
      try {
        block();
      } catch (error) {
        console.log((error as Error).name);
      }
    }
    console.log(
      guard.isHeld,
      condition.waiterCount,
      barrier.isBroken,
      barrier.numberWaiting,
    );
  }, NO_WAIT);
  assertEquals(output, "TypeError\nTypeError\ntrue 0 false 0");
});

test("Without AsyncLocalStorage, { owner } re-enters across an await", async () => {
  const output = await script(async () => {
    const lock = new ReentrantLock();
    await lock.withLock(async (owner) => {
      console.log(await lock.withLock(() => "before"));
      await lock.lock({ timeout: 1 }).catch((error) => console.log(error.name));
      console.log(await lock.withLock(() => "after", { owner }));
    });
    console.log(lock.isLocked);
  }, "process.getBuiltinModule = undefined");
  assertEquals(output, "before\nTimeoutError\nafter\nfalse");
});
