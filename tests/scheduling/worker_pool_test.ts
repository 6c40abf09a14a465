import { AsyncLocalStorage } from "node:async_hooks";
import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertRejects,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CompletableFuture,
  CountDownLatch,
  DeadlockError,
  defineTasks,
  ReentrantLock,
  RejectedExecutionError,
  WorkerPool,
} from "../../mod.ts";
import { poolAccess } from "../../scheduling/_pool/access.ts";
import { test, until } from "../_support/deadline.ts";
import { failureOf, newPool, Probe, testBothModes } from "./pool/support.ts";
import tasks from "./pool/tasks.ts";

testBothModes(
  "WorkerPool.submit() gives a typed future of the task's result",
  {},
  async (pool) => {
    const future: CompletableFuture<number> = pool.submit("add", [1, 2]);
    assertInstanceOf(future, CompletableFuture);
    assertEquals([await future, await pool.submit("sleep", [1])], [3, 1]);
    // @ts-expect-error: the arguments are typed from the task.
    await pool.submit("add", ["1", 2]);
  },
);

test("WorkerPool uses workers by default, and starts them on demand", async () => {
  await using pool = new WorkerPool(tasks);
  assertEquals(pool.mode, "workers");
  const workers = new Set();
  for (let i = 0; i < 20; i++) workers.add(await pool.submit("whoami", []));
  assert(!workers.has(tasks.functions.whoami()));
  assertEquals(tasks.isWorker, false);
});

test("WorkerPool refuses bad options", () => {
  for (const size of [2.5, NaN, -1, 0, Infinity]) {
    assertThrows(() => newPool({ size }), RangeError, "size");
  }
  assertThrows(() => newPool({ size: "2" as never }), TypeError, "size");
  assertThrows(() => newPool({ concurrency: 0 }), RangeError, "concurrency");
  assertThrows(() => newPool({ capacity: -1 }), RangeError, "capacity");
  assertThrows(() => newPool({ idleTimeout: NaN }), RangeError, "idleTimeout");
  assertThrows(() => newPool({ mode: "threads" as never }), TypeError, "mode");
  assertThrows(
    () => new WorkerPool(tasks.functions as never),
    TypeError,
    "defineTasks",
  );
});

test("defineTasks() refuses a bad URL or task", () => {
  assertThrows(
    () => defineTasks("./tasks.ts", {}),
    TypeError,
    "import.meta.url",
  );
  assertThrows(
    () => defineTasks(import.meta.url, null as never),
    TypeError,
    "functions",
  );
  assertThrows(
    () => defineTasks(import.meta.url, { n: 1 as never }),
    TypeError,
    '"n"',
  );
});

test("WorkerPool runs inline when its module has no URL", async () => {
  const local = defineTasks(undefined as never, { one: () => 1 });
  assertThrows(
    () => new WorkerPool(local, { mode: "workers" }),
    TypeError,
    "import.meta.url",
  );
  await using pool = new WorkerPool(local);
  assertEquals([pool.mode, await pool.submit("one", [])], ["inline", 1]);
});

testBothModes(
  "WorkerPool throws for a bad call, and accepts nothing",
  {},
  (pool) => {
    for (
      const name of [
        "missing",
        "constructor",
        "__proto__",
        "toString",
        undefined,
      ]
    ) {
      assertThrows(
        () => pool.submit(name as "add", [1, 2]),
        TypeError,
        '"add"',
      );
    }
    assertThrows(() => pool.submit("echo", 1 as never), TypeError, "args");
    assertThrows(
      () => pool.submit("echo", [1], { timeout: NaN }),
      RangeError,
      "timeout",
    );
    assertThrows(
      () => pool.submit("echo", [1], { transfer: {} as never }),
      TypeError,
      "transfer",
    );
    assertThrows(() => pool.map("echo", 1 as never), TypeError, "iterable");
    assertThrows(
      () => pool.map("echo", [], { buffer: 0 }),
      RangeError,
      "buffer",
    );
    assertThrows(
      () => pool.stream("numbers", [1], { buffer: 0.5 }),
      RangeError,
      "buffer",
    );
    assertThrows(
      () => pool.broadcast("echo", [1], { transfer: [] } as never),
      TypeError,
      "one worker",
    );
    assertEquals(Object.values(pool.stats), [0, 0, 0, 0, 0]);
  },
);

testBothModes(
  "WorkerPool starts tasks in order, whichever way each travels",
  {},
  async (pool) => {
    const probe = new Probe();
    pool.submit("remember", [probe.words]);
    const order = Array.from(
      { length: 300 },
      (_, i) =>
        i % 7 === 0
          ? pool.submit("count", [probe.words])
          : pool.submit("countPlain", [new Uint8Array(i % 3 * 40_000)]),
    );
    assertEquals(
      await Promise.all(order),
      order.map((_, i) => i),
    );
  },
);

test("WorkerPool lets no task wait behind a busy worker while another is free", async () => {
  await using pool = newPool({ size: 2 });
  using probe = new Probe();
  await pool.broadcast("remember", [probe.words]);
  const slow = pool.submit("blockPlain", []);
  const quick = Array.from(
    { length: 50 },
    (_, i) => pool.submit("echo", [i % 2 ? i : Object(i)]),
  );
  await Promise.all(quick);
  assertEquals(slow.isDone, false);
  probe.open();

  await slow;
});

test("WorkerPool takes a call from a worker that a stray timer keeps busy", async () => {
  await using pool = newPool({ size: 2 });
  using probe = new Probe();
  await pool.submit("blockLater", [probe.words]);
  await probe.reached();
  assertEquals(await pool.submit("add", [1, 2]), 3);
  assertEquals(await pool.submit("echo", [Object(1)]), Object(1));
  assertEquals(await pool.submit("add", [2, 2]), 4);
});

test("WorkerPool takes a call from a worker whose other task blocks it", async () => {
  await using pool = newPool({ size: 2, concurrency: 2 });
  using first = new Probe(), second = new Probe(), other = new Probe();
  await pool.broadcast("whoami", []);
  pool.submit("pauseThenBlock", [first.words, second.words]);
  await first.reached();
  pool.submit("pause", [other.words]);
  await other.reached();
  first.open();
  await second.reached();
  assertEquals(await pool.submit("echo", [Object(1)]), Object(1));
  assertEquals(await pool.submit("add", [1, 2]), 3);
});

testBothModes(
  "WorkerPool runs `concurrency` async tasks on each worker, and no more",
  { size: 2, concurrency: 3 },
  async (pool) => {
    using probe = new Probe();
    const futures = Array.from(
      { length: 8 },
      () => pool.submit("pause", [probe.words]),
    );
    await probe.reached(6);
    assertEquals(pool.stats, {
      queued: 2,
      running: 6,
      completed: 0,
      failed: 0,
      cancelled: 0,
    });
    probe.open();
    await Promise.all(futures);
    assertEquals(pool.stats, {
      queued: 0,
      running: 0,
      completed: 8,
      failed: 0,
      cancelled: 0,
    });
  },
);

test("WorkerPool.stats counts a call in the ring as queued", async () => {
  await using pool = newPool();
  using probe = new Probe();
  await pool.submit("remember", [probe.words]);
  for (let i = 0; i < 3; i++) pool.submit("blockPlain", []);
  await probe.reached();
  assertEquals(pool.stats, {
    queued: 2,
    running: 1,
    completed: 1,
    failed: 0,
    cancelled: 0,
  });
});

testBothModes(
  "WorkerPool refuses a task past its capacity, and takes no slot for an aborted one",
  { capacity: 1 },
  async (pool) => {
    const signal = AbortSignal.abort("no");
    assertEquals(await failureOf(pool.submit("add", [0, 0], { signal })), "no");
    const accepted = [pool.submit("add", [1, 1]), pool.submit("add", [2, 2])];
    await assertRejects(
      () => pool.submit("add", [3, 3]),
      RejectedExecutionError,
      "full",
    );
    assertEquals(await Promise.all(accepted), [2, 4]);
  },
);

testBothModes(
  "WorkerPool.reserve() lets producers through with none refused, until shutdown",
  { size: 2, capacity: 2 },
  async (pool) => {
    const futures: Promise<number>[] = [];
    await Promise.all([1, 2, 3, 4].map(async () => {
      for (let i = 0; i < 250; i++) {
        futures.push(
          pool.submit("add", [i, 1], { slot: await pool.reserve() }),
        );
      }
    }));
    assertEquals((await Promise.all(futures)).length, 1000);
    for (let i = 0; i < 4; i++) await pool.reserve();
    const waiting = pool.reserve();
    pool.shutdown();
    await assertRejects(() => waiting, RejectedExecutionError);
  },
);

testBothModes(
  "WorkerPool.shutdown() finishes the accepted tasks and refuses the rest",
  { size: 2 },
  async (pool) => {
    const futures = [1, 2, 3].map((n) => pool.submit("sleep", [n]));
    pool.shutdown();
    assertEquals([pool.isShutdown, pool.isTerminated], [true, false]);
    await assertRejects(
      () => pool.submit("add", [1, 1]),
      RejectedExecutionError,
    );
    await pool.awaitTermination();
    assertEquals(futures.map((future) => future.getNow(0)), [1, 2, 3]);
    assert(pool.isTerminated);
  },
);

test("WorkerPool retires an idle worker, and starts another when needed", async () => {
  await using pool = newPool({ idleTimeout: 0 });
  const first = await pool.submit("whoami", []);
  assertEquals(await pool.submit("sleep", [30]), 30);
  await until(async () => {
    await new Promise((resolve) => setTimeout(resolve, 30));
    return await pool.submit("whoami", []) !== first;
  });
});

testBothModes(
  "WorkerPool starves no timer on either side while calls flow",
  {},
  async (pool) => {
    await pool.submit("remember", [undefined]);
    await pool.submit("tick", [new Probe().words]);
    while (await pool.submit("recall", []) !== "ticked");
    let fired = false;
    setTimeout(() => fired = true, 5);
    while (!fired) await pool.submit("add", [1, 1]);
    assertEquals(pool.stats.failed, 0);
  },
);

testBothModes("WorkerPool works under a fake clock", {}, async (pool) => {
  using _time = new FakeTime();
  for (let i = 0; i < 100; i++) {
    assertEquals(await pool.submit("add", [i, 1]), i + 1);
  }
});

testBothModes(
  "WorkerPool keeps each caller's async context",
  { size: 2 },
  async (pool) => {
    const storage = new AsyncLocalStorage<number>();
    const seen = Array.from(
      { length: 100 },
      (_, i) =>
        storage.run(
          i,
          () => pool.submit("add", [i, 0]).thenApply(() => storage.getStore()),
        ),
    );
    assertEquals(
      await Promise.all(seen),
      seen.map((_, i) => i),
    );
  },
);

test("WorkerPool runs an inline task in its submitter's context, but with no locks", async () => {
  const storage = new AsyncLocalStorage<number>();
  const lock = new ReentrantLock();
  const local = defineTasks(import.meta.url, {
    look: () => [storage.getStore(), lock.tryLock()],
  });
  await using pool = new WorkerPool(local, { mode: "inline", size: 1 });
  const seen = await lock.withLock(() =>
    Promise.all(
      [1, 2].map((n) => storage.run(n, () => pool.submit("look", []))),
    )
  );
  assertEquals(seen, [[1, undefined], [2, undefined]]);
});

test("a blocking wait for inline work is an error that names the mode", async () => {
  await using pool = newPool({ mode: "inline" });
  const latch = new CountDownLatch(1);
  pool.submit("countDown", [latch]);
  assertThrows(
    () => latch.awaitSync({ timeout: 60_000 }),
    DeadlockError,
    "inline",
  );
  await latch.await();
});

test("WorkerPool ignores what a task posts by itself", async () => {
  await using pool = newPool();
  assertEquals([
    await pool.submit("chatter", []),
    await pool.submit("add", [1, 1]),
  ], ["done", 2]);
});

testBothModes(
  "a task sees the id of a durable submission, and no other has one",
  { size: 2, concurrency: 3 },
  async (pool) => {
    assertEquals(
      await poolAccess.submitWithId(pool, "job-1", "id", []),
      "job-1",
    );
    assertEquals(await poolAccess.submitWithId(pool, "job-2", "list", [1]), [
      1,
    ]);
    assertEquals(await pool.submit("id", []), undefined);
    assertEquals(poolAccess.slots(pool), 6);
    const error = Object.assign(new Error("earlier"), { name: "Custom" });

    assertEquals(
      await poolAccess.submitWithId(pool, "job-4", "nameOf", [error], {
        thrownAt: 0,
      }),
      "Custom",
    );
  },
);
