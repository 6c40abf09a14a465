import {
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertRejects,
  assertStrictEquals,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import {
  CompletableFuture,
  CountDownLatch,
  DeadlockError,
  ReentrantLock,
  ScheduledExecutor,
  TaskPool,
} from "../../mod.ts";
import {
  simulate,
  type Simulation,
  SimulationError,
} from "../../testing/mod.ts";
import { test } from "../_support/deadline.ts";

function failure(body: (sim: Simulation) => unknown, options = {}) {
  return assertRejects(
    () => simulate(body, { seed: 1, ...options }),
    SimulationError,
  );
}

test("a failure has its cause, its steps and its seed", async () => {
  const cause = new RangeError("too late");
  const error = await failure(async (sim) => {
    await sim.pause("read");
    await new ReentrantLock({ name: "a" }).lock();
    await CompletableFuture.delay(30);
    throw cause;
  });
  assertStrictEquals(error.cause, cause);
  assertEquals(
    error.message.replaceAll(/:\d+/g, ":N"),
    `The test failed: RangeError: too late

Steps:
  1. task 1 starts
  2. task 1 resumes from "read" at report_test.ts:N
  3. task 1 gets to lock ReentrantLock "a" at report_test.ts:N
  4. a timer of 30 ms fires at report_test.ts:N (30 ms in)

Replay it with { seed: 1 }.`,
  );
});

test("a deadlock says who waits for what, and who holds it", async () => {
  const a = new ReentrantLock({ name: "a" });
  const b = new ReentrantLock({ name: "b" });
  const nest = (outer: ReentrantLock, inner: ReentrantLock) =>
    outer.withLock(async () => {
      await CompletableFuture.delay(1);
      await inner.withLock(() => {});
    });
  for (const isAwaited of [true, false]) {
    const error = await failure(() => {
      const both = Promise.all([nest(a, b), nest(b, a)]);
      return isAwaited ? both : CompletableFuture.delay(10);
    });
    assertInstanceOf(error.cause, DeadlockError);
    const lines = [...error.cause.message.matchAll(
      /task (\d) waits to lock ReentrantLock "(.)" at report_test.ts:\d+: task (\d) took it at report_test.ts:\d+/g,
    )].map(([, waiter, lock, holder]) => [waiter, lock, holder].join(" "));
    assertEquals(lines.sort(), ["1 b 2", "2 a 1"]);
    assertEquals([a.isLocked, b.isLocked], [false, false]);
  }
});

test("a deadlock lists waits of every kind", async () => {
  const { message } = await failure(async () => {
    const pool = new TaskPool({ concurrency: 1 });
    const lock = new ReentrantLock();
    const outer = new ReentrantLock({ name: "outer" });
    const latch = new CountDownLatch(2, { name: "start" });
    // A shared primitive keeps a real timer while it has waiters, which the sanitizer would find.
    latch.toHandle();
    pool.submit(() => pool.submit(() => {}));
    await Promise.all([
      latch.await(),
      lock.withLock((guard) => lock.newCondition({ name: "c" }).await(guard)),
      pool.awaitTermination(),
      outer.withLock(() =>
        Promise.all([1, 2].map(() => outer.withLock(() => latch.await())))
      ),
    ]);
  });
  assertMatch(message, /await CountDownLatch "start" at .*count is still 2/);
  assertMatch(message, /waits to await Condition "c" .*no signal has come/);
  assertMatch(message, /waits in TaskPool.awaitTermination\(\) at report_test/);
  assertMatch(message, /waits for a future/);
  assertMatch(message, /for its turn inside ReentrantLock "outer" at report/);
  assertMatch(message, /TaskPool made at report.* has 1 running and 1 queued/);
});

test("a promise that nobody resolves is a deadlock", async () => {
  const { message } = await failure(() => new Promise(() => {}));
  assertStringIncludes(message, "a promise that nobody resolves");
});

test("a run that only a periodic timer keeps going fails as endless", async () => {
  const { message } = await failure(async () => {
    new ScheduledExecutor().scheduleAtFixedRate(() => {}, 1000);
    await new CountDownLatch(1).await();
  }, { maxSteps: 300 });
  assertStringIncludes(message, "taken 300 steps");
  assertStringIncludes(message, "waits to await CountDownLatch");
  assertStringIncludes(message, "The last 200 steps:\n  101. ");
});

test("what fails in the background fails the run", async () => {
  const cause = new Error("unseen");
  const raise = () => {
    throw cause;
  };
  for (
    const body of [
      () => void Promise.reject(cause),
      (sim: Simulation) => void sim.pause().then(raise),
      () => void new TaskPool({ concurrency: 1 }).submit(raise),
      () => new Promise(() => setTimeout(raise, 10)),
    ]
  ) {
    const error = await failure(body, { runs: 1 });
    assertStrictEquals(error.cause, cause);
  }
});

test("any thrown value is a failure", async () => {
  for (const value of [undefined, null, 0, { n: 1n }, Object.create(null)]) {
    const error = await failure(() => Promise.reject(value));
    assertStrictEquals(error.cause, value);
  }
});

test("bad arguments fail at the call", async () => {
  const call = simulate as (...args: unknown[]) => unknown;
  const body = () => {};
  assertThrows(() => call(), TypeError, "test must be a function");
  assertThrows(() => call(body, 5), TypeError, "options");
  assertThrows(() => call(body, { seed: "1" }), TypeError, "seed");
  for (const name of ["runs", "seed", "maxPause", "maxSteps"]) {
    assertThrows(() => call(body, { [name]: -1 }), RangeError, name);
  }
  let leaked: Simulation;
  await simulate((sim) => {
    leaked = sim;
    assertThrows(() => sim.pause(1 as never), TypeError, "label");
    assertThrows(() => simulate(body), TypeError, "inside a simulation");
  }, { runs: 1 });
  assertThrows(() => leaked.pause(), TypeError, "has ended");
});
