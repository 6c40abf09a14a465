import {
  assert,
  assertEquals,
  assertFalse,
  assertGreaterOrEqual,
  assertInstanceOf,
  assertLess,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CompletableFuture,
  RejectedExecutionError,
  ScheduledExecutor,
  TaskPool,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  script,
  turn,
  unhandledDuring,
} from "../futures/support.ts";

const HOUR = 3_600_000;
const boom = new Error("boom");

/** Moves time a millisecond at a time, with microtasks in between. */
async function advance(time: FakeTime, ms: number) {
  for (let step = 0; step <= ms; step++) {
    for (let i = 0; i < 20; i++) await null;
    time.tick(0);
    if (step < ms) time.tick(1);
  }
}

/** The times of a task's runs in the first `total` ms, if its nth run lasts `durations[n]`. */
async function startTimes(
  schedule: (scheduler: ScheduledExecutor, task: () => unknown) => unknown,
  durations: number[],
  total: number,
) {
  using time = new FakeTime(0);
  const scheduler = new ScheduledExecutor();
  const starts: number[] = [];
  schedule(scheduler, () => {
    const ms = durations[starts.push(Date.now()) - 1];
    if (ms) return CompletableFuture.delay(ms);
  });
  await advance(time, total);
  scheduler.shutdownNow();
  return starts;
}

test("ScheduledExecutor refuses bad arguments at the call", () => {
  const scheduler = new ScheduledExecutor();
  const bad = "bad" as never;
  for (
    const call of [
      () => new ScheduledExecutor({ executor: bad }),
      () => new ScheduledExecutor({ persistent: bad }),
      () => scheduler.schedule(bad, 1),
      () => scheduler.schedule(turn, bad),
      () => scheduler.schedule(turn, 1, { signal: bad }),
      () => scheduler.scheduleAtFixedRate(turn, 1, { missed: bad }),
      () => scheduler.scheduleWithFixedDelay(turn, bad),
      () => scheduler.scheduleWithFixedDelay(turn, 1, { onError: bad }),
    ]
  ) assertThrows(call, TypeError, '"bad"');
  for (
    const call of [
      () => scheduler.schedule(turn, NaN),
      () => scheduler.schedule(turn, -1),
      () => scheduler.scheduleAtFixedRate(turn, 0),
      () => scheduler.scheduleAtFixedRate(turn, 1, { initialDelay: NaN }),
      () => scheduler.scheduleWithFixedDelay(turn, NaN),
    ]
  ) assertThrows(call, RangeError);
  assertEquals(scheduler.stats.queued, 0);
});

test("ScheduledExecutor.schedule() runs tasks by deadline, and equal ones in order", async () => {
  using time = new FakeTime();
  await using scheduler = new ScheduledExecutor();
  const order: number[] = [];
  const futures = [30 * 24 * HOUR, 10, 10, 0, 10].map((delay, i) =>
    scheduler.schedule(() => order.push(i), delay)
  );
  const never = scheduler.schedule(() => order.push(-1), Infinity);
  time.tick(9);
  assertEquals([order, futures[1].delay, futures[3].delay, never.delay], [
    [3],
    1,
    0,
    Infinity,
  ]);
  time.runAll();
  assertEquals([order, time.now - time.start], [
    [3, 1, 2, 4, 0],
    30 * 24 * HOUR,
  ]);
  assertInstanceOf(never, CompletableFuture);
  assert(never.cancel());
});

test("ScheduledExecutor.scheduleAtFixedRate() makes every run within one tick of FakeTime", () => {
  using time = new FakeTime(0);
  const starts: number[] = [];
  const future = new ScheduledExecutor().scheduleAtFixedRate(
    () => {
      if (starts.push(Date.now()) === 4) future.cancel();
    },
    100,
    { initialDelay: 5 },
  );
  time.tick(150);
  assertEquals(future.delay, 55);
  time.tick(1000);
  assertEquals([starts, time.next()], [[5, 105, 205, 305], false]);
});

test("ScheduledExecutor.scheduleAtFixedRate() does not drift with a fractional period", () => {
  using time = new FakeTime();
  let runs = 0;
  const future = new ScheduledExecutor().scheduleAtFixedRate(
    () => runs++,
    1000 / 60,
  );
  time.tick(60_001);
  future.cancel();
  assertEquals(runs, 3600);
});

test("ScheduledExecutor.scheduleAtFixedRate() skips or makes up the runs that a long one covered", async () => {
  const at = (missed: "skip" | "burst") =>
    startTimes(
      (scheduler, task) => scheduler.scheduleAtFixedRate(task, 10, { missed }),
      [35],
      60,
    );
  assertEquals(await at("skip"), [10, 45, 50, 60]);
  assertEquals(await at("burst"), [10, 45, 45, 45, 50, 60]);
});

test("ScheduledExecutor never overlaps runs, and counts a fixed delay from when the body settles", async () => {
  const slow = [35, 35, 35];
  assertEquals(
    await startTimes(
      (scheduler, task) => scheduler.scheduleAtFixedRate(task, 10),
      slow,
      101,
    ),
    [10, 45, 80],
  );
  assertEquals(
    await startTimes(
      (scheduler, task) => scheduler.scheduleWithFixedDelay(task, 10),
      slow,
      101,
    ),
    [10, 55, 100],
  );
});

test("ScheduledExecutor.scheduleAtFixedRate() runs once after a 10 s stall, then rejoins its grid", async () => {
  // The real clock's code, on a clock that moves only when told to.
  let now = 0;
  performance.now = () => now;
  try {
    await using scheduler = new ScheduledExecutor();
    let runs = 0;
    const future = scheduler.scheduleAtFixedRate(() => runs++, 100);
    now = 10_030;
    while (runs === 0) await turn();
    for (let i = 0; i < 5; i++) await turn();
    assertEquals([runs, future.delay], [1, 70]);
    now = 10_100;
    while (runs === 1) await turn();
    assertEquals([runs, future.delay], [2, 100]);
  } finally {
    Reflect.deleteProperty(performance, "now");
  }
});

test("ScheduledExecutor ignores a wall clock that moves an hour either way", async () => {
  const RealDate = Date;
  const { now } = Date;
  for (const shift of [HOUR, -HOUR]) {
    const scheduler = new ScheduledExecutor();
    const due = performance.now() + 20;
    const soon = scheduler.schedule(() => performance.now(), 20);
    const far = scheduler.schedule(() => {}, HOUR / 2);
    try {
      Date.now = () => now() + shift;
      Object.assign(globalThis, { Date: class extends RealDate {} });
      await scheduler.schedule(() => {}, 1);
      assertGreaterOrEqual(await soon, due);
      assertFalse(far.isDone);
      assertLess(Math.abs(far.delay - HOUR / 2), 60_000);
    } finally {
      globalThis.Date = Object.assign(RealDate, { now });
      scheduler.shutdownNow();
    }
  }
});

for (
  const method of ["scheduleAtFixedRate", "scheduleWithFixedDelay"] as const
) {
  test(`ScheduledExecutor.${method}() reports a failed run to onError, and goes on`, async () => {
    await using scheduler = new ScheduledExecutor();
    const errors: unknown[] = [];
    let runs = 0;
    const future = scheduler[method](
      () => {
        if (++runs === 2) throw "thrown";
        if (runs === 3) return Promise.reject("rejected");
      },
      1,
      { onError: (error) => errors.push(error) },
    );
    await until(() => runs >= 4);
    assertEquals([errors, future.isDone], [["thrown", "rejected"], false]);
  });

  test(`ScheduledExecutor.${method}() fails visibly and stops without onError, or when that throws`, async () => {
    for (
      const onError of [undefined, () => {
        throw "from onError";
      }]
    ) {
      using time = new FakeTime();
      const scheduler = new ScheduledExecutor();
      let runs = 0;
      const reasons = await unhandledDuring(() => {
        scheduler[method](
          () => {
            if (++runs === 2) throw "from run";
          },
          10,
          { onError },
        );
        time.tick(100);
      });
      assertEquals([reasons, runs, scheduler.stats.failed], [
        [onError ? "from onError" : "from run"],
        2,
        1,
      ]);
    }
  });

  test(`ScheduledExecutor.${method}() aborts the run in progress when cancelled, and reports nothing more`, async () => {
    const scheduler = new ScheduledExecutor();
    const controller = new AbortController();
    const task = manualTask();
    const errors: unknown[] = [];
    const future = scheduler[method](task, HOUR, {
      initialDelay: 0,
      signal: controller.signal,
      onError: (error) => errors.push(error),
    });
    const signal = await task.started;
    assertGreaterOrEqual(future.delay, HOUR - 60_000);
    controller.abort(boom);
    task.fail(signal.reason);
    assertStrictEquals(await errorOf(future), boom);
    await scheduler[Symbol.asyncDispose]();
    assertEquals([errors, task.runs, scheduler.stats.cancelled], [[], 1, 1]);
  });
}

test("ScheduledExecutor.shutdown() cancels periodic tasks and lets delayed ones run", async () => {
  const scheduler = new ScheduledExecutor();
  const periodic = scheduler.scheduleAtFixedRate(() => {}, 1);
  const delayed = scheduler.schedule(() => "ran", 10);
  scheduler.shutdown();
  assert(periodic.isCancelled);
  await assertRejects(
    () => scheduler.scheduleWithFixedDelay(turn, 1),
    RejectedExecutionError,
  );
  await scheduler.awaitTermination();
  assertEquals(delayed.getNow(""), "ran");
});

test("ScheduledExecutor hands due tasks to its executor, and treats a refusal as a failed run", async () => {
  const executor = new TaskPool({ concurrency: 1, capacity: 0 });
  await using scheduler = new ScheduledExecutor({ executor });
  const blocker = manualTask();
  executor.submit(blocker);
  const errors: unknown[] = [];
  let runs = 0;
  scheduler.scheduleAtFixedRate(() => runs++, 1, {
    onError: (error) => errors.push(error),
  });
  await until(() => errors.length > 0);
  assertInstanceOf(errors[0], RejectedExecutionError);
  assertEquals(runs, 0);
  blocker.finish("");
  await until(() => runs > 1);
});

test("ScheduledExecutor drops 10 000 cancelled tasks at once, and lets the process end", async () => {
  const printed = await script(`
    const scheduler = new ScheduledExecutor();
    const tasks = [];
    const futures = Array.from({ length: 10_000 }, () => {
      const task = () => {};
      tasks.push(new WeakRef(task));
      return scheduler.schedule(task, ${HOUR});
    });
    for (const future of futures) future.cancel();
    console.log(scheduler.stats.queued, scheduler.stats.cancelled);
    await CompletableFuture.delay(1);
    gc();
    console.log(tasks.filter((ref) => ref.deref()).length, futures.length);
  `);
  assertEquals(printed, "0 10000\n0 10000");
});

test("ScheduledExecutor keeps the process alive only if it is persistent", async () => {
  const printed = await script(`
    const background = new ScheduledExecutor({ persistent: false });
    background.scheduleAtFixedRate(() => {}, 5);
    background.schedule(() => console.log("never"), ${HOUR});
    CompletableFuture.delay(${HOUR}).cancel();
    new ScheduledExecutor().schedule(() => console.log("ran"), 50);
  `);
  assertEquals(printed, "ran");
});

test("ScheduledExecutor that is not persistent can still be awaited to its termination", async () => {
  const printed = await script(`
    const scheduler = new ScheduledExecutor({ persistent: false });
    scheduler.schedule(() => console.log("ran"), 30);
    await scheduler[Symbol.asyncDispose]();
    console.log("terminated");
  `);
  assertEquals(printed, "ran\nterminated");
});
