import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertRejects,
  assertThrows,
} from "@std/assert";
import { denoLimitsHeaps } from "../../_internal/runtime/platform.ts";
import {
  AtomicInteger,
  BlockingQueue,
  OwnerDiedError,
  ReentrantLock,
  TimeoutError,
  WorkerLostError,
} from "../../mod.ts";
import { WorkerStatus } from "../../scheduling/_pool/transport/protocol.ts";
import { simulate } from "../../testing/mod.ts";
import { test } from "../_support/deadline.ts";
import { capture, newService } from "./pool/service.ts";
import { failureOf } from "./pool/support.ts";

const MB = 2 ** 20;
const SHORT = { hardTimeout: 30 };
/** Long enough that a busy machine does not stop a task that has nothing to do. */
const ROOMY = { hardTimeout: 1500 };
const PAST_ROOMY = ROOMY.hardTimeout + 100;

test("hardTimeout stops a loop in every kind of call, and the pool goes on", async () => {
  await using service = newService(SHORT);
  const { pool } = service;
  const forever = [Infinity];
  for (
    const call of [
      () => pool.submit("work", [Infinity]),
      () => pool.submit("hang", []),
      () => pool.task("work", [Infinity])(new AbortController().signal),
      () => pool.broadcast("work", [Infinity]),
      () => pool.map("work", forever).next(),
      () => pool.mapRange("piece", [2, 3]),
      () => pool.stream("steps", [forever]).next(),
      () => Array.fromAsync(pool.stream("asyncSteps", [[0, Infinity]])),
      () => pool.callSync("work", [Infinity]),
      () => pool.callSync("hang", []),
    ]
  ) {
    const error = await failureOf(Promise.resolve().then<unknown>(call));
    assertInstanceOf(error, TimeoutError, `${call} gave ${error}`);
    assertMatch(error.message, /within 30 ms as that is its hardTimeout/);
  }
  assertEquals(await pool.submit("work", [60], { hardTimeout: Infinity }), 60);
  assertEquals(service.inits.get(), 11);
});

test("hardTimeout counts neither the queue nor a slow reader", async () => {
  await using service = newService();
  const { pool } = service;
  pool.submit("sleep", [PAST_ROOMY]);
  assertEquals(await pool.submit("convert", [1], ROOMY), 10);
  const steps = pool.stream("steps", [[0, 0]], { ...ROOMY, buffer: 1 });
  await new Promise((resolve) => setTimeout(resolve, PAST_ROOMY));
  assertEquals([await steps.next(), await steps.next(), await steps.next()], [
    { done: false, value: 0 },
    { done: false, value: 0 },
    { done: true, value: "done" },
  ]);
});

test("hardTimeout starts again for each item of a batch", async () => {
  await using service = newService();
  const times = Array<number>(20).fill(PAST_ROOMY / 20);
  const outcomes = await Array.fromAsync(
    service.pool.map("work", [...times, Infinity], {
      ...ROOMY,
      batch: times.length + 1,
      settled: true,
    }),
  );
  assertInstanceOf(
    (outcomes.pop() as PromiseRejectedResult).reason,
    TimeoutError,
  );
  assertEquals(
    outcomes,
    times.map((value) => ({ status: "fulfilled", value })),
  );
});

test("hardTimeout counts the wait for a promise that a plain generator yields", async () => {
  await using service = newService();
  const items = service.pool.stream("promises", [[1, Infinity]], {
    ...ROOMY,
    timeout: 30_000,
  });
  assertEquals(await items.next(), { done: false, value: 1 });
  await assertRejects(() => items.next(), TimeoutError, "hardTimeout");
});

test("a stopped worker fails its other tasks, and its locks say that it died", async () => {
  await using service = newService({ concurrency: 2 });
  const { pool } = service;
  const lock = new ReentrantLock();
  const other = failureOf(pool.submit("hang", []));
  const runaway = failureOf(pool.submit("holdAndSpin", [lock], ROOMY));
  assertInstanceOf(await runaway, TimeoutError);
  assertInstanceOf(await other, WorkerLostError);
  assertMatch((await other).message, /another task's hardTimeout/);
  await assertRejects(() => lock.lock(), OwnerDiedError);
});

test("a worker that is stopped inside a lock or a queue leaves both usable", async () => {
  await using service = newService({ size: 2, hardTimeout: 10 });
  const lock = new ReentrantLock();
  const queue = new BlockingQueue<number>(64);
  const guard = await lock.lock();
  const errors = await Promise.all(Array.from(
    { length: 12 },
    () => failureOf(service.pool.submit("churn", [lock, queue])),
  ));
  for (const error of errors) assertInstanceOf(error, TimeoutError);
  guard.unlock();
  (await lock.lock()).unlock();
  while (queue.poll() !== undefined);
  await queue.put(7);
  assertEquals(await queue.take(), 7);
});

test("two workers that are stopped inside each other's next queue both end", async () => {
  await using service = newService({ size: 2, ...ROOMY });
  const { pool } = service;
  const [a, b] = [new BlockingQueue<number>(1), new BlockingQueue<number>(1)];
  const inside = new AtomicInteger();
  // Both calls wait for a worker, so each worker meets the queues in the order of its own call.
  const errors = await Promise.all(
    [[a, b], [b, a]].map((queues) =>
      failureOf(pool.submit("spinInPut", [queues, inside]))
    ),
  );
  for (const error of errors) assertInstanceOf(error, TimeoutError);
  assertEquals(inside.get(), 2);
  pool.shutdown();
  await pool.awaitTermination({ timeout: 5000 });
  assert(a.offer(1) && b.offer(1));
});

test("a range fails with its own hardTimeout, whichever of a worker's calls has the piece", async () => {
  await using service = newService({ concurrency: 2 });
  await assertRejects(
    () => service.pool.mapRange("latePiece", [0, 3], ROOMY),
    TimeoutError,
  );
});

test("a hardTimeout of a month does not pass early", () => {
  const month = 30 * 86_400_000;
  const worker = new WorkerStatus();
  worker.deadline.publish(1, month, month);
  const { deadline } = new WorkerStatus(worker.buffer);
  assert(deadline.check() > month - 1);
  worker.deadline.pass();
  assertEquals(deadline.overdue, { id: 1, ms: month });
});

test("a loop after an await fails its future, and its worker is replaced", async () => {
  await using service = newService();
  const { pool, release } = service;
  await assertRejects(
    () => pool.submit("spinLate", [release], SHORT),
    TimeoutError,
  );
  assertEquals(await pool.submit("convert", [1]), 10);
});

test("inline, hardTimeout only fails the future, and each limit warns once", async () => {
  using warnings = capture("warn");
  await using service = newService({ mode: "inline", maxHeap: 64 * MB });
  const { pool } = service;
  await assertRejects(() => pool.submit("sleep", [60], SHORT), TimeoutError);
  await assertRejects(() => pool.submit("work", [40], SHORT), TimeoutError);
  assertEquals(await pool.submit("convert", [1], ROOMY), 10);
  assertEquals(
    warnings.lines.map((line) => /maxHeap|hardTimeout/.exec(line)![0]),
    [
      "maxHeap",
      "hardTimeout",
    ],
  );
});

test("in a simulation, hardTimeout counts simulated time", async () => {
  using warnings = capture("warn");
  await simulate(async () => {
    await using service = newService({ hardTimeout: 60_000 });
    const late = service.pool.submit("sleep", [61_000]);
    const queued = service.pool.submit("sleep", [59_000]);
    await assertRejects(() => late, TimeoutError);
    await queued;
  }, { runs: 3 });
  assertEquals(warnings.lines, []);
});

test("a worker that nears maxHeap is replaced between tasks, with dispose and replays", async () => {
  using warnings = capture("warn");
  const { pool, inits, disposals } = newService({ maxHeap: 96 * MB });
  await pool.broadcast("setRate", [3], { replay: "rate" });
  for (let i = 0; i < 3; i++) await pool.submit("litter", []);
  assertEquals(inits.get(), 1);
  await Promise.all(Array.from({ length: 30 }, () => pool.submit("leak", [4])));
  for (let i = 0; i < 30; i++) pool.callSync("leak", [4]);
  assertEquals(await pool.submit("convert", [1]), 3);
  await pool[Symbol.asyncDispose]();
  assert(inits.get() >= 3);
  assertEquals(disposals.get(), inits.get());
  assertEquals(warnings.lines.length, denoLimitsHeaps() ? 0 : 1);
});

test("a broadcast fails once if a full worker cannot be replaced", async () => {
  using _warnings = capture("warn");
  let started = 0;
  await using service = newService({
    maxHeap: 32 * MB,
    createWorker(options) {
      if (started++ > 0) throw new Error("no more threads");
      const url = new URL("./pool/service_tasks.ts", import.meta.url);
      return new Worker(url, { ...options, type: "module" });
    },
  });
  const { pool } = service;
  const leaked = new AtomicInteger();
  await pool.ready();
  const last = Promise.all([
    pool.broadcast("spinLate", [service.release]),
    pool.broadcast("leak", [48]),
    pool.broadcast("work", [2]), // The heap is measured at most once a millisecond.
    pool.broadcast("count", [leaked]),
  ]);
  service.release.set(1);
  // With a turn of the event loop, the pool would find the worker full before the broadcast does.
  while (leaked.get() === 0);
  await assertRejects(() => pool.broadcast("notes", []), WorkerLostError);
  await last;
  assertEquals([pool.stats.failed, pool.stats.running], [1, 0]);
});

if (denoLimitsHeaps()) {
  test("a task that hits maxHeap fails alone, also for a caller that blocks", async () => {
    await using service = newService({ maxHeap: 48 * MB });
    const { pool } = service;
    const greedy = failureOf(pool.submit("leak", [Infinity]));
    assertEquals(await pool.submit("convert", [1]), 10);
    assertInstanceOf(await greedy, WorkerLostError);
    assertMatch((await greedy).message, /out of memory/);
    const call = () => pool.callSync("leak", [Infinity]);
    assertThrows(call, WorkerLostError, "out of memory");
    assertEquals(pool.callSync("convert", [1]), 10);
    await assertRejects(() => pool.submit("crash", []), WorkerLostError);
    const runaway = pool.submit("work", [Infinity], SHORT);
    await assertRejects(() => runaway, TimeoutError);
  });

  test("a task that hits maxHeap is not said to have passed its hardTimeout", async () => {
    await using service = newService({ maxHeap: 48 * MB, hardTimeout: 60_000 });
    for (let i = 0; i < 2; i++) {
      const greedy = () => service.pool.submit("leak", [Infinity]);
      await assertRejects(greedy, WorkerLostError, "out of memory");
      await service.pool.ready();
    }
  });

  test("a thread that blocks on the mutex of a worker that has hit maxHeap finds it dead", async () => {
    await using service = newService({ maxHeap: 48 * MB });
    const { pool } = service;
    const queue = new BlockingQueue<number>(1);
    const inside = new AtomicInteger();
    await pool.ready();
    const greedy = failureOf(pool.submit("leakInPut", [queue, inside]));
    // A turn of the event loop could bring the news.
    while (inside.get() === 0);
    assert(queue.offer(7));
    assertMatch((await greedy).message, /out of memory/);
    assertEquals(await queue.take(), 7);
  });
}

test("bad limits are refused at the call", () => {
  assertThrows(() => newService({ maxHeap: 256 }), RangeError, "in bytes");
  assertThrows(() => newService({ hardTimeout: NaN }), RangeError);
  const { pool } = newService();
  const zero = { hardTimeout: 0 };
  assertThrows(() => pool.submit("hang", [], zero), RangeError);
  assertThrows(() => pool.map("work", [], zero), RangeError);
  assertThrows(() => pool.mapRange("piece", [0, 1], zero), RangeError);
  const text = { hardTimeout: "1" as never };
  assertThrows(() => pool.callSync("hang", [], text), TypeError);
});
