// Each part of the library keeps its promises under every schedule.
import { assert, assertEquals, assertRejects } from "@std/assert";
import {
  BlockingQueue,
  CompletableFuture,
  CompletionService,
  CyclicBarrier,
  Once,
  RateLimiter,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
  SharedMap,
  SingleFlight,
  TaskPool,
  TaskScope,
  TimeoutError,
  WorkerPool,
} from "../../mod.ts";
import { simulate, type Simulation } from "../../testing/mod.ts";
import { test } from "../_support/deadline.ts";
import tasks from "./_tasks.ts";

const HOUR = 3_600_000;

function passes(name: string, body: (sim: Simulation) => unknown) {
  test(`under simulate, ${name}`, async () => {
    await simulate(body, { seed: 1, runs: 100 });
  });
}

function times<T>(count: number, start: (i: number) => PromiseLike<T>) {
  return Promise.all(Array.from({ length: count }, (_, i) => start(i)));
}

passes("a queue keeps its order", async () => {
  const queue = new BlockingQueue<number>(2);
  const taken: number[] = [];
  await Promise.all([
    times(5, (n) => queue.put(n)),
    times(5, () => queue.take().then((n) => taken.push(n))),
  ]);
  assertEquals(taken, [0, 1, 2, 3, 4]);
});

passes("takeAny loses no value", async (sim) => {
  const queues = [new BlockingQueue<number>(1), new BlockingQueue<number>(1)];
  const [taken] = await Promise.all([
    times(4, () => BlockingQueue.takeAny(queues)),
    times(4, (n) => sim.pause().then(() => queues[n % 2].put(n))),
  ]);
  assertEquals(taken.map(({ value }) => value).sort(), [0, 1, 2, 3]);
});

passes("a semaphore bounds its holders, a fair one in order", async (sim) => {
  for (const fair of [false, true]) {
    const semaphore = new Semaphore(2, { fair });
    const order: number[] = [];
    let inside = 0;
    await times(4, async (n) => {
      using _ = await semaphore.acquire({ timeout: HOUR });
      order.push(n);
      assert(++inside <= 2);
      await sim.pause();
      inside--;
    });
    assertEquals(fair ? order : order.sort(), [0, 1, 2, 3]);
  }
});

passes("no reader overlaps a writer", async (sim) => {
  const { readLock, writeLock } = new ReadWriteLock();
  let isWriting = false;
  await times(4, async (n) => {
    await sim.pause();
    await (n % 2 ? readLock : writeLock).withLock(async () => {
      assert(!isWriting);
      isWriting = n % 2 === 0;
      await sim.pause();
      assertEquals(isWriting, n % 2 === 0);
      isWriting = false;
    });
  });
});

passes("a barrier, a Once and a SingleFlight gather callers", async (sim) => {
  const barrier = new CyclicBarrier(3);
  const once = new Once();
  const flights = new SingleFlight<string, number>();
  let runs = 0;
  const run = () => sim.pause().then(() => ++runs);
  await times(3, async () => {
    await once.run(run);
    await barrier.await();
    assertEquals(runs, 1);
    await barrier.await();
  });
  assertEquals(await times(3, () => flights.run("key", run)), [2, 2, 2]);
});

passes("a scope waits for the tasks that it cancels", async (sim) => {
  let running = 0;
  await assertRejects(() =>
    TaskScope.run((scope) => {
      for (let i = 0; i < 3; i++) {
        scope.fork(async (signal) => {
          running++;
          await CompletableFuture.delay(2 * HOUR, { signal }).catch(() => {});
          await sim.pause();
          running--;
        });
      }
    }, { timeout: HOUR }), TimeoutError);
  assertEquals([running, performance.now()], [0, HOUR]);
});

passes("a pool of one place keeps its order", async (sim) => {
  await using pool = new TaskPool({ concurrency: 1 });
  const service = new CompletionService<number>(pool);
  for (const n of [0, 1, 2]) service.submit(() => sim.pause().then(() => n));
  const outcomes = await times(3, () => service.take());
  assertEquals(outcomes.map(({ index }) => index), [0, 1, 2]);
});

passes("a worker pool runs inline", async () => {
  await using pool = new WorkerPool(tasks, { mode: "workers" });
  assertEquals(pool.mode, "inline");
  assertEquals(await Array.fromAsync(pool.map("double", [1, 2, 3])), [2, 4, 6]);
  assertEquals(await Array.fromAsync(pool.stream("count", [3])), [0, 1, 2]);
  assertEquals(await pool.broadcast("double", [1]), [2, 2, 2, 2]);
});

passes("blocking and async holds that are short can mix", async () => {
  await using pool = new WorkerPool(tasks);
  const lock = new ReentrantLock();
  const count = new Int32Array(new SharedArrayBuffer(4));
  await Promise.all([
    times(2, () => pool.submit("addSync", [lock, count])),
    times(2, () => lock.withLock(() => count[0]++)),
  ]);
  assertEquals(count[0], 4);
});

passes("a rate limiter keeps virtual time", async () => {
  const limiter = new RateLimiter({ limit: 1, period: HOUR });
  const hours = () => Math.round(performance.now() / HOUR);
  assertEquals(await times(3, () => limiter.acquire().then(hours)), [0, 1, 2]);
  limiter.acquireSync();
  assertEquals(hours(), 3);
});

passes("a map's entries expire in virtual time", async () => {
  const map = new SharedMap({ ttl: HOUR, maxTotalBytes: 2 ** 20 });
  map.set("key", 1);
  await CompletableFuture.delay(HOUR - 10);
  assertEquals(map.get("key"), 1);
  await CompletableFuture.delay(20);
  assertEquals(map.get("key"), undefined);
});

passes("an idle consumer and an endless loop may be left behind", (sim) => {
  new BlockingQueue(1).take();
  const loop = (): unknown => sim.pause().then(loop);
  loop();
});

test("under simulate, real I/O is waited for", async () => {
  await simulate(async (sim) => {
    await Deno.stat(new URL(import.meta.url));
    await new ReentrantLock().withLock(() => sim.pause());
  }, { runs: 3 });
});
