import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertNotEquals,
  assertRejects,
  assertThrows,
} from "@std/assert";
import {
  CountDownLatch,
  OwnerDiedError,
  ReadWriteLock,
  ReentrantLock,
  WorkerLostError,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { failureOf, newPool, Probe } from "./pool/support.ts";
import { DEATHS } from "./pool/tasks.ts";

for (const how of DEATHS) {
  test(`WorkerPool fails only the task whose worker dies by ${how}`, async () => {
    await using pool = newPool();
    const [lost, plain, posted] = [
      pool.submit("die", [how]),
      pool.submit("add", [1, 2]),
      pool.submit("echo", [Object(3)]),
    ];
    const error = await failureOf(lost);
    assertInstanceOf(error, WorkerLostError);
    if (how === "timer" || how === "rejection") {
      assertInstanceOf(error.cause, RangeError);
    }
    assertEquals([await plain, await posted], [3, Object(3)]);
    assertEquals(Deno.exitCode, 0);
  });

  test(`a blocked waiter learns that the holder died by ${how}`, async () => {
    await using pool = newPool();
    const lock = new ReentrantLock();
    using probe = new Probe();
    const lost = failureOf(pool.submit("dieHolding", [lock, how, probe.words]));
    await probe.reached();
    probe.open();
    assertThrows(() => lock.lockSync({ timeout: 30_000 }), OwnerDiedError);
    assertInstanceOf(await lost, WorkerLostError);
    assertEquals(probe.ended, 1, "the task ran on without its lock");
    await assertRejects(() => lock.lock(), OwnerDiedError);
    await lock.withLock((guard) => guard.markConsistent(), { recover: true });
    const balance = new Float64Array(new SharedArrayBuffer(8));
    await pool.submit("deposit", [lock, balance, 1]);
    assertEquals(balance[0], 1);
  });
}

test("a dead reader's hold is dropped", async () => {
  await using pool = newPool();
  const { readLock, writeLock } = new ReadWriteLock();
  using probe = new Probe();
  const lost = failureOf(
    pool.submit("dieHolding", [readLock, "close", probe.words]),
  );
  await probe.reached();
  const writing = writeLock.withLock((guard) => guard.ownerDied);
  probe.open();
  assertEquals(await writing, false);
  await lost;
});

test("WorkerPool fails every task that a dead worker had started, and no other", async () => {
  await using pool = newPool({ concurrency: 2 });
  using probe = new Probe();
  const started = [
    pool.submit("hang", [probe.words]),
    pool.submit("dieLater", ["timer", probe.words]),
  ].map(failureOf);
  const waiting = [
    pool.submit("echo", [Object(1)]),
    pool.broadcast("add", [1, 1]),
    pool.submit("add", [1, 2]),
  ];
  await probe.reached(2);
  probe.open();
  for (const error of await Promise.all(started)) {
    assertInstanceOf(error, WorkerLostError);
  }
  assertEquals(await Promise.all(waiting), [Object(1), [2], 3]);
});

test("WorkerPool reports a crash between tasks, and loses only a call that was moved there", async () => {
  const { error: log } = console;
  const logged: unknown[] = [];
  console.error = (_, cause) => logged.push(cause.message);
  try {
    await using pool = newPool();
    const bytes = new Uint8Array(1);
    const calls = [
      async () =>
        assertEquals(await pool.submit("echo", [Object(1)]), Object(1)),
      async () => assertEquals(await pool.broadcast("add", [1, 1]), [2]),
      () =>
        assertRejects(
          () => pool.submit("double", [bytes], { transfer: [bytes.buffer] }),
          WorkerLostError,
          "transferred",
        ),
    ];
    for (const call of calls) {
      using probe = new Probe();
      await pool.submit("blockThenDie", [probe.words]);
      await probe.reached();
      const checked = call();
      probe.open();
      await checked;
    }
    await until(() => logged.length === 3);
    assertEquals(logged, ["stray", "stray", "stray"]);
  } finally {
    console.error = log;
  }
});

test("WorkerPool keeps a worker whose own handler claims an uncaught error", async () => {
  await using pool = newPool();
  const worker = await pool.submit("survive", []);
  assertEquals(await pool.submit("whoami", []), worker);
  await failureOf(pool.submit("die", ["timer"]));
  assertNotEquals(await pool.submit("whoami", []), worker);
});

const WHILE_BLOCKED = { timeout: 40_000 };

test("WorkerPool starts workers and delivers locks while its thread blocks", async () => {
  await using pool = newPool({ size: 2 });
  const latch = new CountDownLatch(300);
  for (let i = 0; i < 300; i++) pool.submit("countDown", [latch]);
  latch.awaitSync(WHILE_BLOCKED);
  assertEquals(latch.count, 0);
});

for (
  const [count, ballast, resultLength] of [[140_000, 0, 0], [200, 100_000, 0], [
    200,
    0,
    10_000,
  ], [20, 0, 100_000]]
) {
  test(`WorkerPool runs ${count} calls of ${ballast} bytes for ${resultLength} while its thread blocks`, async () => {
    await using pool = newPool({ size: 2 });
    const latch = new CountDownLatch(count);
    const bytes = ballast && new Uint8Array(ballast);
    pool.broadcast("remember", [latch]);
    const futures = Array.from(
      { length: count },
      () => pool.submit("countDownPlain", [bytes, resultLength]),
    );
    latch.awaitSync(WHILE_BLOCKED);
    assert(
      (await Promise.all(futures)).every((text) =>
        text.length === resultLength
      ),
    );
  });
}

test("WorkerPool replaces dead workers while its thread blocks", async () => {
  await using pool = newPool();
  const latch = new CountDownLatch(DEATHS.length);
  const lost = DEATHS.map((how) => {
    const failure = failureOf(pool.submit("die", [how]));
    pool.submit("countDown", [latch]);
    return failure;
  });
  latch.awaitSync(WHILE_BLOCKED);
  for (const error of await Promise.all(lost)) {
    assertInstanceOf(error, WorkerLostError);
  }
});

test("workers that share a lock lose no update", async () => {
  await using pool = newPool({ size: 3 });
  const lock = new ReentrantLock();
  const balance = new Float64Array(new SharedArrayBuffer(8));
  await Promise.all(
    Array.from(
      { length: 500 },
      () => pool.submit("deposit", [lock, balance, 2]),
    ),
  );
  assertEquals(balance[0], 1000);
});
