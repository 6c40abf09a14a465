import {
  assertEquals,
  assertLess,
  assertRejects,
  assertThrows,
} from "@std/assert";
import { CountDownLatch, TimeoutError } from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { countPosts, newPool, Probe } from "./pool/support.ts";

/** Blocks this thread, which then tends its pools but reads no messages. */
function blockFor(timeout: number) {
  assertThrows(
    () => new CountDownLatch(1).awaitSync({ timeout }),
    TimeoutError,
  );
}

test("WorkerPool keeps a posted result whose worker retires while the submitter blocks", async () => {
  await using pool = newPool({ idleTimeout: 50 });
  await pool.submit("add", [1, 2]);
  const result = pool.submit("echo", [new Uint8Array(100_000)]);
  pool.shutdown();
  blockFor(3700);
  assertEquals((await result).length, 100_000);
});

test("WorkerPool does not take a wanted task for a cancelled one whose result is unread", async () => {
  await using pool = newPool();
  using first = new Probe(), second = new Probe();
  const cancelled = pool.submit("pauseThenEcho", [first.words, Object(1)]);
  await first.reached();
  cancelled.cancel();
  const wanted = pool.submit("pauseThenEcho", [second.words, 2]);
  pool.shutdown();
  first.open();
  blockFor(3500);
  second.open();
  assertEquals(await wanted, 2);
});

for (const method of ["submit", "broadcast"] as const) {
  test(`WorkerPool.reserve() gets the capacity of a stuck, cancelled ${method}, once`, async () => {
    await using pool = newPool({ capacity: 0, idleTimeout: Infinity });
    using probe = new Probe();
    const stuck = pool[method]("pause", [probe.words]);
    await probe.reached();
    stuck.cancel();
    const slot = await pool.reserve({ timeout: 10_000 });
    assertEquals(await pool.submit("add", [1, 2], { slot }), 3);
    probe.open();
    await until(() => pool.stats.running === 0);
    using _only = await pool.reserve();
    await assertRejects(() => pool.reserve({ timeout: 0 }), TimeoutError);
  });
}

test("WorkerPool moves arguments to a worker that is free, past one that is blocked", async () => {
  await using pool = newPool({ size: 2, concurrency: 2 });
  using first = new Probe(), second = new Probe(), other = new Probe();
  await pool.broadcast("whoami", []);
  pool.submit("pauseThenBlock", [first.words, second.words]);
  await first.reached();
  pool.submit("pause", [other.words]);
  await other.reached();
  first.open();
  await second.reached();
  const bytes = new Uint8Array([7]);
  const echo = pool.submit("echo", [bytes], { transfer: [bytes.buffer] });
  assertEquals(await echo.get({ timeout: 10_000 }), new Uint8Array([7]));
});

for (const method of ["submit", "broadcast"] as const) {
  test(`WorkerPool does not pile up messages on a busy worker for each cancelled ${method}`, async () => {
    await using pool = newPool();
    using probe = new Probe();
    pool.submit("block", [probe.words]);
    await probe.reached();
    using posts = countPosts();
    for (let i = 0; i < 100; i++) pool[method]("echo", [Object(i)]).cancel();
    assertLess(posts.count, 10);
    const last = pool.submit("echo", [Object(1)]);
    probe.open();
    assertEquals(await last, Object(1));
  });
}

for (const [size, ballast] of [[6, 0], [2, Object(1)]]) {
  test(`WorkerPool starts a call on one of ${size} idle workers during a bare wait`, async () => {
    await using pool = newPool({ size });
    for (let round = 0; round < 10; round++) {
      await pool.broadcast("whoami", []);
      using probe = new Probe();
      const result = pool.submit("count", [probe.words, ballast] as never);
      const end = performance.now() + 10_000;
      while (probe.started === 0 && performance.now() < end) {
        Atomics.wait(probe.words, 0, 0, 1);
      }
      assertEquals(probe.started, 1);
      await result;
    }
  });
}

test("WorkerPool takes a posted call back from an idle worker that is stuck in a timer", async () => {
  await using pool = newPool({ size: 2 });
  for (let round = 0; round < 5; round++) {
    await pool.broadcast("whoami", []);
    using probe = new Probe();
    await pool.submit("blockLater", [probe.words]);
    await probe.reached();
    const echo = pool.submit("echo", [Object(1)]);
    assertEquals(await echo.get({ timeout: 10_000 }), Object(1));
  }
});
