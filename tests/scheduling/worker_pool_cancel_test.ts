import {
  assert,
  assertEquals,
  assertNotEquals,
  assertRejects,
} from "@std/assert";
import {
  CancellationError,
  CountDownLatch,
  OwnerDiedError,
  ReentrantLock,
  TimeoutError,
  WorkerLostError,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import {
  failureOf,
  holdPosts,
  newPool,
  Probe,
  testBothModes,
} from "./pool/support.ts";

for (const way of ["the ring", "a posted call"]) {
  testBothModes(
    `WorkerPool never starts a cancelled task that waits in ${way}`,
    {},
    async (pool) => {
      const [probe, skipped] = [new Probe(), new Probe()];
      await pool.submit("remember", [skipped.words]);
      const a = pool.submit("listen", [probe.words]);
      await probe.reached();
      const b = way === "a posted call"
        ? pool.submit("count", [skipped.words])
        : pool.submit("countPlain", []);
      const c = pool.submit("echo", [Object(3)]);
      b.cancel();
      assertEquals(pool.stats.cancelled, 1);
      a.cancel();
      await assertRejects(() => a, CancellationError);
      await assertRejects(() => b, CancellationError);
      assertEquals([await c, skipped.started], [Object(3), 0]);
      assertEquals(pool.stats, {
        queued: 0,
        running: 0,
        completed: 2,
        failed: 0,
        cancelled: 2,
      });
    },
  );
}

for (
  const [mode, task] of [["workers", "spin"], ["workers", "listen"], [
    "inline",
    "listen",
  ]] as const
) {
  test(`WorkerPool stops a task that is told to ${task}, and says why (${mode})`, async () => {
    await using pool = newPool({ mode });
    const worker = await pool.submit("whoami", []);
    const probe = new Probe();
    const controller = new AbortController();
    const aborted = pool.submit(task, [probe.words], {
      signal: controller.signal,
    });
    await probe.reached();
    controller.abort("enough");
    assertEquals(await failureOf(aborted), "enough");
    assertEquals(await pool.submit("recall", []), "CancellationError");
    const timed = pool.submit(task, [probe.words]);
    await probe.reached(2);
    await assertRejects(() => timed.orTimeout(1), TimeoutError);
    assertEquals(await pool.submit("recall", []), "TimeoutError");
    assertEquals(await pool.submit("whoami", []), worker);
  });
}

testBothModes(
  "WorkerPool counts a timeout from submission",
  {},
  async (pool) => {
    using probe = new Probe();
    pool.submit("pause", [probe.words]);
    await assertRejects(
      () => pool.submit("add", [1, 1], { timeout: 5 }),
      TimeoutError,
    );
  },
);

test("WorkerPool ends a blocking wait that was given the task's signal", async () => {
  await using pool = newPool();
  const probe = new Probe();
  const future = pool.submit("awaitLatch", [
    new CountDownLatch(1),
    probe.words,
    true,
  ]);
  await probe.reached();
  future.cancel();
  await until(() => pool.stats.running === 0);
  assertEquals([pool.stats.cancelled, probe.ended], [1, 1]);
});

test("WorkerPool cancels more running tasks than its ring of orders holds", async () => {
  await using pool = newPool({ concurrency: Infinity });
  const probe = new Probe();
  using gate = new Probe();
  const futures = Array.from(
    { length: 300 },
    () => pool.submit("listen", [probe.words]),
  );
  pool.submit("block", [gate.words]);
  await gate.reached();
  for (const future of futures) future.cancel();
  gate.open();
  await until(() => pool.stats.cancelled === 300);
  assertEquals(await pool.submit("recall", []), "CancellationError");
});

test("WorkerPool.shutdownNow() cancels everything, and ends waits that have no signal", async () => {
  const pool = newPool({ size: 3 });
  const probe = new Probe();
  const latch = new CountDownLatch(1);
  const futures = [
    pool.submit("awaitLatch", [latch, probe.words, false]),
    pool.submit("awaitLatchAsync", [latch, probe.words]),
    pool.submit("spin", [probe.words]),
    pool.submit("add", [1, 1]),
    pool.submit("count", [probe.words]),
    pool.broadcast("count", [probe.words]),
  ];
  await probe.reached(3);
  pool.shutdownNow();
  assert(futures.every((future) => future.isCancelled));
  await pool.awaitTermination();
  assertEquals([pool.stats.cancelled, probe.started, probe.ended], [6, 3, 2]);
});

testBothModes(
  "WorkerPool.shutdownNow() ends a pool whose workers are still starting",
  { size: 2 },
  async (pool) => {
    const probe = new Probe();
    const futures = [];
    {
      using _held = holdPosts();
      futures.push(
        pool.submit("add", [1, 1]),
        pool.broadcast("count", [probe.words]),
      );
      pool.shutdownNow();
    }
    await pool.awaitTermination();
    assert(futures.every((future) => future.isCancelled));
    assertEquals(probe.started, 0);
  },
);

testBothModes(
  "WorkerPool keeps a cancelled task's place until its body ends",
  {},
  async (pool) => {
    using probe = new Probe();
    const future = pool.submit("pause", [probe.words]);
    await probe.reached();
    future.cancel();
    pool.shutdown();
    await assertRejects(
      () => pool.awaitTermination({ timeout: 20 }),
      TimeoutError,
    );
    assertEquals(pool.stats.running, 1);
  },
);

// These take seconds of waiting and no work, so they run side by side.
test("WorkerPool deals with cancelled tasks that do not stop", async () => {
  await Promise.all([replacesAndCaps(), endsAHungWorker()]);
});

async function replacesAndCaps() {
  const pool = newPool({ idleTimeout: Infinity });
  const lock = new ReentrantLock();
  {
    using probe = new Probe();
    const stuck = await pool.submit("whoami", []);
    const first = pool.submit("blockHolding", [lock, probe.words]);
    await probe.reached();
    await assertRejects(() => first.orTimeout(1), TimeoutError);
    assertNotEquals(await pool.submit("whoami", []), stuck);
    const second = pool.submit("block", [probe.words]);
    await probe.reached(2);
    second.cancel();
    await assertRejects(
      () => pool.submit("add", [1, 1]),
      WorkerLostError,
      "stuck in cancelled tasks",
    );
    // Both have been told to end by now, and both could still go on writing.
    assertEquals(lock.tryLock(), undefined);
    pool.shutdownNow();
    await assertRejects(
      () => pool.awaitTermination({ timeout: 100 }),
      TimeoutError,
    );
    assertEquals(pool.isTerminated, false);
  }
  await pool.awaitTermination();
  assert(lock.tryLock()?.isHeld);
}

async function endsAHungWorker() {
  const pool = newPool();
  const lock = new ReentrantLock();
  const probe = new Probe();
  const future = pool.submit("hangHolding", [lock, probe.words]);
  await probe.reached();
  future.cancel();
  await pool[Symbol.asyncDispose]();
  await assertRejects(() => lock.lock(), OwnerDiedError);
}
