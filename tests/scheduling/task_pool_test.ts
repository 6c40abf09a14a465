import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CancellationError,
  type CompletableFuture,
  RejectedExecutionError,
  TaskPool,
  TimeoutError,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  turn,
  unhandledDuring,
  watchedSignal,
} from "../futures/support.ts";

const boom = new Error("boom");
const fail = () => Promise.reject(boom);
const untilAborted = (signal: AbortSignal) =>
  new Promise<never>((_, reject) =>
    signal.onabort = () => reject(signal.reason)
  );

test("TaskPool refuses bad arguments at the call", () => {
  for (const concurrency of [2.5, NaN, -1, 0]) {
    assertThrows(
      () => new TaskPool({ concurrency }),
      RangeError,
      "concurrency",
    );
  }
  assertThrows(
    () => new TaskPool({ concurrency: 1, capacity: -1 }),
    RangeError,
    "capacity",
  );
  assertThrows(
    () => new TaskPool(undefined as never),
    TypeError,
    "concurrency",
  );
  const pool = new TaskPool({ concurrency: Infinity });
  assertThrows(() => pool.submit(1 as never), TypeError, "task");
  assertThrows(() => pool.submit(fail, { timeout: NaN }), RangeError);
  assertThrows(() => pool.reserve({ timeout: -1 }), RangeError);
  assertThrows(() => pool.invokeAll([fail, 1 as never]), TypeError);
  assertThrows(() => pool.invokeAny([]), RangeError, "empty");
  assertEquals(Object.values(pool.stats), [0, 0, 0, 0, 0]);
});

test("TaskPool starts tasks in order, as many at once as its concurrency", async () => {
  await using pool = new TaskPool({ concurrency: 3 });
  const started: number[] = [];
  let [active, peak] = [0, 0];
  const ids = Array.from({ length: 12 }, (_, i) => i);
  const futures = ids.map((id) =>
    pool.submit(async () => {
      started.push(id);
      peak = Math.max(peak, ++active);
      await turn();
      active--;
      return id;
    })
  );
  assertEquals([pool.stats.running, pool.stats.queued], [3, 9]);
  assertEquals([await Promise.all(futures), started, peak], [ids, ids, 3]);
});

test("TaskPool runs 200 000 synchronous tasks that share a signal", async () => {
  await using pool = new TaskPool({ concurrency: 4 });
  const { signal, listeners } = watchedSignal();
  let sum = 0;
  for (let i = 0; i < 200_000; i++) pool.submit(() => sum++, { signal });
  await pool.submit(turn);
  assertEquals([sum, listeners.size], [200_000, 0]);
});

test("TaskPool skips a cancelled queued task, and a cancelled running one keeps its place until it ends", async () => {
  await using pool = new TaskPool({ concurrency: 1 });
  const [a, b] = [manualTask(), manualTask()];
  const futures = [pool.submit(a), pool.submit(b), pool.submit(() => "c")];
  const signal = await a.started;
  futures[1].cancel();
  assertEquals(pool.stats.queued, 1);
  futures[0].cancel();
  await assertRejects(() => futures[0], CancellationError);
  await assertRejects(() => futures[1], CancellationError);
  await turn();
  assert(signal.aborted && !futures[2].isDone);
  a.finish("too late");
  assertEquals([await futures[2], b.runs], ["c", 0]);
});

test("TaskPool.submit() counts a timeout from submission", async () => {
  using time = new FakeTime();
  await using pool = new TaskPool({ concurrency: 1 });
  const [running, queued] = [manualTask(), manualTask()];
  const errors = [running, queued].map((task) =>
    errorOf(pool.submit(task, { timeout: 100 }))
  );
  const signal = await running.started;
  time.tick(99);
  assertFalse(signal.aborted);
  time.tick(1);
  for (const error of errors) assertInstanceOf(await error, TimeoutError);
  assertStrictEquals(signal.reason, await errors[0]);
  running.finish("");
  await pool.submit(() => {}, { timeout: 100 });
  assertEquals([queued.runs, pool.stats.failed, time.next()], [0, 2, false]);
});

test("TaskPool.submit() fails a task that returns its own future", async () => {
  await using pool = new TaskPool({ concurrency: 1 });
  const future: CompletableFuture<unknown> = pool.submit(() => future);
  await assertRejects(() => future, TypeError, "same future");
});

test("TaskPool.submit() gives a failed future past the capacity", async () => {
  for (const capacity of [0, 2]) {
    await using pool = new TaskPool({ concurrency: 1, capacity });
    pool.submit(turn, { signal: AbortSignal.abort() });
    const accepted = Array.from(
      { length: capacity + 1 },
      () => pool.submit(turn),
    );
    await assertRejects(
      () => pool.submit(turn),
      RejectedExecutionError,
      "full",
    );
    await Promise.all(accepted);
    assertEquals(await pool.submit(() => "capacity again"), "capacity again");
  }
});

test("TaskPool.reserve() lets several producers submit 1 000 tasks with none refused", async () => {
  await using pool = new TaskPool({ concurrency: 2, capacity: 2 });
  const futures: Promise<number>[] = [];
  await Promise.all([1, 2, 3, 4, 5].map(async () => {
    for (let i = 0; i < 200; i++) {
      using slot = await pool.reserve();
      futures.push(pool.submit(() => Promise.resolve(1), { slot }));
      assert(pool.stats.queued <= 2);
    }
  }));
  assertEquals((await Promise.all(futures)).length, 1000);
});

test("TaskPool.reserve() serves producers in order, past those who gave up", async () => {
  await using pool = new TaskPool({ concurrency: 1, capacity: 0 });
  const held = await pool.reserve({ timeout: 0 });
  const { signal, abort } = watchedSignal();
  const gaveUp = [{ timeout: 0 }, { timeout: 1 }, { signal }].map((options) =>
    errorOf(pool.reserve(options))
  );
  const order: number[] = [];
  const waiting = [1, 2].map(async (id) => {
    using _slot = await pool.reserve({ timeout: 3_600_000 });
    order.push(id);
  });
  abort(boom);
  assertInstanceOf(await gaveUp[0], TimeoutError);
  assertInstanceOf(await gaveUp[1], TimeoutError);
  assertStrictEquals(await gaveUp[2], boom);
  held[Symbol.dispose]();
  await assertRejects(() => pool.submit(turn), RejectedExecutionError);
  await Promise.all(waiting);
  assertEquals(order, [1, 2]);
  assertStrictEquals(await errorOf(pool.reserve({ signal })), boom);
});

test("TaskPool.reserve() fails waiting producers on shutdown, which an unused slot does not hold up", async () => {
  const pool = new TaskPool({ concurrency: 1, capacity: 0 });
  const slot = await pool.reserve();
  const waiting = pool.reserve({ timeout: 3_600_000 });
  pool.shutdown();
  await assertRejects(() => waiting, RejectedExecutionError);
  await assertRejects(() => pool.reserve(), RejectedExecutionError);
  await assertRejects(
    () => pool.submit(turn, { slot }),
    RejectedExecutionError,
  );
  assert(pool.isTerminated);
});

test("TaskPool.submit() takes a slot once, and only its own pool's", async () => {
  await using pool = new TaskPool({ concurrency: 1, capacity: 0 });
  const slot = await pool.reserve();
  assertThrows(
    () => new TaskPool({ concurrency: 1 }).submit(turn, { slot }),
    TypeError,
    "slot",
  );
  assertThrows(() => pool.submit(turn, { slot, timeout: NaN }), RangeError);
  const future = pool.submit(turn, { slot });
  assertThrows(() => pool.submit(turn, { slot }), TypeError, "slot");
  slot[Symbol.dispose]();
  await assertRejects(() => pool.reserve({ timeout: 0 }), TimeoutError);
  await future;
  pool.submit(turn, {
    slot: await pool.reserve(),
    signal: AbortSignal.abort(),
  });
  await pool.submit(turn);
});

test("TaskPool.invokeAll() gives every future, done and observed, and cancels the late ones", async () => {
  const reasons = await unhandledDuring(async () => {
    using time = new FakeTime();
    await using pool = new TaskPool({ concurrency: 1, capacity: 3 });
    const queued = manualTask();
    const invoked = pool.invokeAll([
      () => "ok",
      fail,
      untilAborted,
      queued,
      () => "refused",
    ], { timeout: 50 });
    await time.tickAsync(50);
    const futures = await invoked;
    assertEquals(futures.map((future) => future.isCancelled), [
      false,
      false,
      true,
      true,
      false,
    ]);
    assertEquals([futures[0].getNow(""), queued.runs], ["ok", 0]);
    assert(futures.every((future) => future.isDone));
    assertEquals(await pool.invokeAll([]), []);
  });
  assertEquals(reasons, []);
});

test("TaskPool.invokeAny() gives the first success, and cancels the rest", async () => {
  await using pool = new TaskPool({ concurrency: 2 });
  const queued = manualTask();
  assertEquals(
    await pool.invokeAny([untilAborted, fail, () => "won", queued]),
    "won",
  );
  await turn();
  assertEquals([queued.runs, pool.stats.cancelled], [0, 2]);
  await assertRejects(() => pool.invokeAny([fail, fail]), AggregateError);
  await assertRejects(
    () => pool.invokeAny([untilAborted], { timeout: 1 }),
    TimeoutError,
  );
});

for (const method of ["invokeAll", "invokeAny"] as const) {
  test(`TaskPool.${method}() cancels its tasks when its signal aborts`, async () => {
    const pool = new TaskPool({ concurrency: 1 });
    const { signal, listeners, abort } = watchedSignal();
    const invoked = pool[method]([untilAborted, untilAborted], {
      signal,
      timeout: 3_600_000,
    });
    await turn();
    abort(boom);
    assertStrictEquals(await errorOf(invoked), boom);
    assertStrictEquals(
      await errorOf(pool[method]([untilAborted], { signal })),
      boom,
    );
    await pool[Symbol.asyncDispose]();
    assertEquals([pool.stats.cancelled, listeners.size], [2, 0]);
  });
}
