// What every installation and runtime is asked to do. The tests compare the report.
import {
  AtomicInteger,
  BlockingQueue,
  CompletableFuture,
  CompletionService,
  CountDownLatch,
  CyclicBarrier,
  Once,
  ReadWriteLock,
  ReentrantLock,
  ScheduledExecutor,
  Semaphore,
  TaskPool,
  WorkerPool,
} from "@latchwork/concurrent";
import { DistributedLock } from "@latchwork/concurrent/distributed";
import { ReentrantLock as LockFromSync } from "@latchwork/concurrent/sync";
import tasks, { add } from "./tasks.ts";

// At module level, where some runtimes allow no timers and no random values.
const lock = new ReentrantLock();
const condition = lock.newCondition();
const table = new ReadWriteLock();
const semaphore = new Semaphore(1);
const barrier = new CyclicBarrier(2);
const once = new Once();
const queue = new BlockingQueue<number>(1);
const total = new AtomicInteger();
const manual = new CompletableFuture<number>();
const doubled = manual.then((n) => 2 * n);
const scheduler = new ScheduledExecutor();
const taskPool = new TaskPool({ concurrency: 1 });
const pool = new WorkerPool(tasks, { size: 2 });

async function outcome(action: () => unknown) {
  try {
    await action();
    return "ok";
  } catch (error) {
    return (error as Error).name;
  }
}

async function futures() {
  const sum = CompletableFuture.supplyAsync(() => 20)
    .thenCombine(manual, (a, b) => a + b);
  CompletableFuture.delay(2).thenRun(() => manual.complete(22));
  return [
    await sum,
    await doubled,
    await outcome(() => new CompletableFuture().orTimeout(2)),
  ];
}

async function locks() {
  const seen: unknown[] = [];
  const waiter = lock.withLock((guard) =>
    condition.waitFor(guard, () => seen.length > 0)
  );
  await lock.withLock(() => {
    seen.push("signalled");
    condition.signal();
  });
  await waiter;

  const reader = await table.readLock.lock();
  seen.push(await outcome(() => table.writeLock.lock({ timeout: 2 })));
  reader.unlock();

  const permit = await semaphore.acquire();
  const next = semaphore.acquire();
  permit.release();
  (await next).release();

  seen.push(await Promise.all([barrier.await(), barrier.await()]));
  await Promise.all([1, 2].map(() => once.run(() => seen.push("once"))));
  queue.put(1).then(() => queue.put(2)).then(() => queue.close());
  for await (const value of queue) seen.push(value);
  return seen;
}

async function scheduling() {
  const ticks = new CountDownLatch(3);
  scheduler.scheduleAtFixedRate(() => ticks.countDown(), 2);
  await ticks.await();
  const service = new CompletionService<string>(taskPool);
  service.add(scheduler.schedule(() => "late", 300));
  service.submit(() => "early");
  const order = [];
  for await (const { future } of service) order.push(await future);
  return order;
}

async function tasksAndLock() {
  const calls = [1, 2].map(() => pool.submit("add", [lock, total]));
  await Promise.all([...calls, add(lock, total)]);

  const started = new CountDownLatch(1);
  const aborted = new CountDownLatch(1);
  const cancelled = pool.submit("waitForCancel", [started, aborted]);
  await started.await();
  cancelled.cancel();
  await aborted.await();

  const counted = [];
  for await (const n of pool.stream("count", [3])) counted.push(n);
  const values = [{ text: "é\u{1F512}" }, new Map([[1, /x/]]), "x".repeat(1e6)];
  const [plain, map, long] = await Promise.all(
    values.map((value) => pool.submit("echo", [value])),
  ) as [unknown, Map<number, RegExp>, string];
  return {
    total: total.getAndSet(0),
    counted,
    echoed: [plain, map.get(1)?.source, long.length],
    error: await pool.submit("fail", [])
      .catch((e) => [e instanceof RangeError, e.message, e.code]),
  };
}

async function sharedMemory() {
  const cells = new Int32Array(new SharedArrayBuffer(4000));
  await Promise.all(
    [1, 2].map(() => pool.submit("increment", [0, 1000, cells])),
  );
  const pieces = await pool.mapRange("increment", [0, 1000], { args: [cells] });
  const echoed = await pool.submit("echo", [cells]) as Int32Array;
  return {
    sum: cells.reduce((a, b) => a + b),
    isSameBuffer: echoed.buffer === cells.buffer,
    made: (await pool.submit("allocate", []))[0],
    pieces: pieces.reduce((a, b) => a + b),
  };
}

async function blockingCalls() {
  await pool.ready();
  const refusal = await outcome(() => pool.callSync("echo", [0]));
  if (refusal !== "ok") return refusal;
  const count = new AtomicInteger();
  pool.callSync("add", [new ReentrantLock(), count]);
  return {
    plain: [
      pool.callSync("echo", ["text"]),
      pool.callSync("pause", [1]) ?? null,
      await outcome(() => pool.callSync("fail", [])),
      await outcome(() => pool.callSync("pause", [100], { timeout: 1 })),
    ],
    shared: count.get(),
    posted: [
      await outcome(() => pool.callSync("allocate", [])),
      await outcome(() => pool.callSync("echo", ["x".repeat(5e6)])),
    ],
  };
}

async function runaway() {
  const lock = new ReentrantLock();
  return [
    await outcome(() =>
      pool.submit("spinHolding", [lock], { hardTimeout: 500 })
    ),
    await outcome(() => lock.lock({ timeout: 30_000 })),
  ];
}

async function threads() {
  const shared = await sharedMemory();
  const blocking = await blockingCalls();
  const gate = new CountDownLatch(2);
  const calls = [1, 2].map(() =>
    pool.submit("addBlocking", [lock, total, gate])
  );
  await gate.await();
  await Promise.all([...calls, add(lock, total)]);
  return {
    shared,
    blocking,
    total: total.get(),
    crash: await outcome(() => pool.submit("crashHolding", [lock])),
    orphanedLock: await outcome(() => lock.lock()),
    runaway: await runaway(),
    afterCrash: await pool.submit("echo", ["alive"]),
  };
}

function reenterAfterAwait() {
  const lock = new ReentrantLock();
  return lock.withLock(async () => {
    await CompletableFuture.delay(1);
    await lock.withLock(() => {}, { timeout: 0 });
  });
}

export async function runScenario() {
  const report = {
    entryPoints: LockFromSync === ReentrantLock &&
      typeof DistributedLock === "function",
    futures: await futures(),
    locks: await locks(),
    scheduling: await scheduling(),
    pool: await tasksAndLock(),
    mode: pool.mode,
    threads: pool.mode === "workers" ? await threads() : null,
    hasAsyncContext: await outcome(reenterAfterAwait) === "ok",
    canShare: await outcome(() => lock.toHandle()) === "ok",
    canBlock:
      await outcome(() => new CountDownLatch(1).awaitSync({ timeout: 1 })) ===
        "TimeoutError",
  };
  for (const executor of [pool, taskPool, scheduler]) {
    executor.shutdown();
    await executor.awaitTermination();
  }
  return report;
}
