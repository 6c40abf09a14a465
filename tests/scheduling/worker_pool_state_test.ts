import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertRejects,
  assertThrows,
} from "@std/assert";
import {
  AtomicInteger,
  DeadlockError,
  defineTasks,
  WorkerLostError,
  WorkerPool,
} from "../../mod.ts";
import { simulate } from "../../testing/mod.ts";
import { test, until } from "../_support/deadline.ts";
import { capture, newService } from "./pool/service.ts";
import tasks, { NoDatabase } from "./pool/service_tasks.ts";
import { failureOf, newPool } from "./pool/support.ts";

for (const mode of ["workers", "inline"] as const) {
  test(`ready() waits for init, and termination for dispose (${mode})`, async () => {
    const service = newService({ mode, size: 2 }, { isAsync: true });
    const { pool, inits, disposals } = service;
    const count = mode === "inline" ? 1 : 2;
    service.data.rate = 0;
    assertEquals(inits.get(), 0);
    await pool.ready();
    assertEquals(inits.get(), count);
    assertEquals(pool.callSync("convert", [1]), 10);
    assertEquals(await Array.fromAsync(pool.map("convert", [1, 2])), [10, 20]);
    assertEquals(disposals.get(), 0);
    await pool[Symbol.asyncDispose]();
    assertEquals([inits.get(), disposals.get()], [count, count]);
  });

  test(`an init that throws fails every kind of call with its cause, and is not run again for them (${mode})`, async () => {
    await using service = newService({ mode }, { initFault: "throw" });
    const { pool } = service;
    const errors = await Promise.all([
      pool.submit("convert", [1]),
      pool.broadcast("note", ["a"]),
      pool.mapRange("piece", [0, 1]),
      pool.stream("steps", [[]]).next(),
      pool.ready(),
    ].map(failureOf));
    for (const error of errors) {
      assertInstanceOf(error, WorkerLostError);
      assertMatch(error.message, /failed in init: no database$/);
      assertInstanceOf(error.cause, NoDatabase);
    }
    assertEquals([service.inits.get(), service.disposals.get()], [1, 0]);
  });

  test(`callSync runs init, or throws its failure (${mode})`, async () => {
    await using good = newService({ mode });
    assertEquals(good.pool.callSync("convert", [2]), 20);
    await using bad = newService({ mode }, { initFault: "throw" });
    const call = () => bad.pool.callSync("convert", [1]);
    assertInstanceOf(assertThrows(call, WorkerLostError).cause, NoDatabase);
  });

  test(`an init that never ends fails the waiting tasks (${mode})`, async () => {
    await using service = newService({ mode, initTimeout: 50 }, {
      initFault: "hang",
    });
    await assertRejects(
      () => service.pool.submit("convert", [1]),
      WorkerLostError,
      "did not finish init within 50 ms",
    );
  });

  test(`an init that fails after the shutdown is reported (${mode})`, async () => {
    using errors = capture("error");
    const service = newService({ mode }, { initFault: "throw late" });
    const refused = failureOf(service.pool.ready());
    await until(() => service.inits.get() === 1);
    service.pool.shutdown();
    await refused;
    await service[Symbol.asyncDispose]();
    assertEquals(errors.lines.length, 1);
    assertMatch(errors.lines[0], /failed in init: RangeError: no database/);
  });

  test(`a dispose that throws is reported (${mode})`, async () => {
    using errors = capture("error");
    const { pool } = newService({ mode }, { disposeFault: "throw" });
    await pool.ready();
    await pool[Symbol.asyncDispose]();
    assertEquals(errors.lines.length, 1);
    assertMatch(errors.lines[0], /failed in dispose: RangeError: no database/);
  });

  test(`shutdownNow runs dispose, and does not wait for one that hangs (${mode})`, async () => {
    using errors = capture("error");
    const quick = newService({ mode });
    const slow = newService({ mode }, { disposeFault: "hang" });
    await Promise.all([quick.pool.ready(), slow.pool.ready()]);
    slow.pool.shutdown();
    for (const { pool } of [quick, slow]) pool.shutdownNow();
    for (const { pool } of [quick, slow]) await pool.awaitTermination();
    assertEquals([quick.disposals.get(), slow.disposals.get()], [1, 0]);
    assertEquals(errors.lines.length, 1);
    assertMatch(errors.lines[0], /did not finish dispose/);
  });
}

test("an init or a dispose that spins is stopped", async () => {
  using errors = capture("error");
  await using early = newService({ initTimeout: 50 }, { initFault: "spin" });
  assertThrows(
    () => early.pool.callSync("convert", [1]),
    WorkerLostError,
    "did not finish init",
  );
  await using late = newService({}, { disposeFault: "spin" });
  await late.pool.ready();
  for (const { pool } of [early, late]) pool.shutdownNow();
  for (const { pool } of [early, late]) await pool.awaitTermination();
  assertMatch(errors.lines.join(), /did not finish dispose/);
});

test("a pool that gives up on a dispose leaves no request for the worker's Web Lock", async () => {
  using _errors = capture("error");
  await using service = newService({}, { disposeFault: "spin late" });
  await service.pool.ready();
  service.pool.shutdownNow();
  await service.pool.awaitTermination();
  const { locks } = navigator as {
    locks?: { query(): Promise<{ pending?: unknown[] }> };
  };
  assertEquals((await locks?.query())?.pending ?? [], []);
});

test("callSync names an async init that an inline pool cannot wait for", async () => {
  await using service = newService({ mode: "inline" }, { isAsync: true });
  const call = () => service.pool.callSync("convert", [1]);
  assertThrows(call, DeadlockError, "init is async");
});

test("init and replays hold across idling out and a crash", async () => {
  await using service = newService({ idleTimeout: 20 });
  const { pool, inits, disposals } = service;
  await pool.broadcast("setRate", [3], { replay: "rate" });
  await until(() => disposals.get() === inits.get());
  assertEquals(await pool.submit("convert", [1]), 3);
  await assertRejects(() => pool.submit("crash", []), WorkerLostError);
  assertEquals(pool.callSync("convert", [1]), 3);
  assert(inits.get() >= 3);
});

test("a later worker replays the latest broadcast of each key that succeeded, once and in order", async () => {
  await using service = newService();
  const { pool } = service;
  pool.broadcast("note", ["a1"], { replay: "a" });
  pool.broadcast("note", ["b"], { replay: "b" });
  pool.broadcast("note", ["once"]);
  pool.broadcast("note", ["a2"], { replay: "a" });
  pool.broadcast("setRate", [3], { replay: "rate" });
  await assertRejects(
    () => pool.broadcast("setRate", [-1], { replay: "rate" }),
    RangeError,
  );
  assertEquals(await pool.submit("notes", []), ["a1", "b", "once", "a2"]);
  const crash = failureOf(pool.submit("crash", []));
  pool.broadcast("note", ["c"], { replay: "c" });
  assertEquals(await pool.submit("notes", []), ["b", "a2", "c"]);
  assertEquals(await pool.submit("convert", [1]), 3);
  assertInstanceOf(await crash, WorkerLostError);
});

test("a replay that has begun to throw can be replaced while the pool has no worker", async () => {
  await using service = newService();
  const { pool } = service;
  const crash = () => failureOf(pool.submit("crash", []));
  const [old, fresh] = [new AtomicInteger(3), new AtomicInteger(4)];
  await pool.broadcast("loadRate", [old], { replay: "rate" });
  await crash();
  await assertRejects(
    () => pool.broadcast("setRate", [-1], { replay: "rate" }),
    RangeError,
  );
  assertEquals(await pool.submit("convert", [1]), 3);
  await crash();
  old.set(0);
  await pool.broadcast("loadRate", [fresh], { replay: "rate" });
  assertEquals(await pool.submit("convert", [1]), 4);
  await crash();
  fresh.set(0);
  const bad = failureOf(pool.broadcast("setRate", [-1], { replay: "rate" }));
  await assertRejects(() => pool.submit("convert", [1]), WorkerLostError);
  assertMatch((await bad).message, /replay of "setRate": negative/);
});

test("state and its hooks work in a simulation", async () => {
  await simulate(async () => {
    const { pool, disposals } = newService();
    assertEquals(await pool.submit("convert", [2]), 20);
    await pool[Symbol.asyncDispose]();
    assertEquals(disposals.get(), 1);
    const stuck = newService({}, { initFault: "hang" }).pool;
    await assertRejects(() => stuck.ready(), WorkerLostError, "30000 ms");
  }, { runs: 3 });
});

test("bad hooks, data and keys are refused", () => {
  const url = import.meta.url;
  assertThrows(() => defineTasks(url, {}, { init: 1 as never }), TypeError);
  assertThrows(() => defineTasks(url, {}, { dispose: 1 as never }), TypeError);
  assertThrows(() => newPool({ data: 1 as never }), TypeError, "needs an init");
  assertThrows(() => newService({ initTimeout: 0 }), RangeError);
  assertThrows(
    () => newService({}, { rate: (() => {}) as never }),
    DOMException,
    "found at data.rate",
  );
  const { pool } = newService();
  const broadcast = () => pool.broadcast("note", [""], { replay: 1 as never });
  assertThrows(broadcast, TypeError, "replay");
  // @ts-expect-error This init needs data.
  assert(new WorkerPool(tasks, { size: 1 }));
  // @ts-expect-error The data is of another type.
  assert(new WorkerPool(tasks, { data: 1 }));
  const annotated: WorkerPool<typeof tasks.functions> = pool;
  annotated.shutdown();
});
