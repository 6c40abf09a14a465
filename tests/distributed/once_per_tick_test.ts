import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import { TimeoutError } from "../../_internal/errors.ts";
import { oncePerTick } from "../../distributed/mod.ts";
import { test } from "../_support/deadline.ts";
import { altered } from "./_lock_suite.ts";
import { MemoryStore, pass } from "./_memory_store.ts";

const period = 60_000;
const options = { name: "job", period };

test("oncePerTick() runs every tick once, whatever the timers' phases and jitter", async () => {
  const phase = fc.oneof(
    fc.nat(period - 1),
    fc.integer({ min: 53_000, max: 57_000 }),
  );
  const jitters = fc.array(fc.nat(period / 5), {
    minLength: 12,
    maxLength: 12,
  });
  const fleets = fc.array(fc.tuple(phase, jitters), {
    minLength: 1,
    maxLength: 3,
  });
  await fc.assert(fc.asyncProperty(fleets, async (fleet) => {
    using time = new FakeTime(0);
    const store = new MemoryStore();
    const ticks: number[] = [];
    const firings = fleet.flatMap(([phase, jitters]) => {
      const fire = oncePerTick(
        store,
        (_, tick) => ticks.push(tick / period),
        { ...options, fixedRate: true },
      );
      return jitters.map((late, n) => ({
        fire,
        at: n * period + phase + late,
      }));
    }).sort((a, b) => a.at - b.at);
    for (const { fire, at } of firings) {
      time.tick(at - time.now);
      await fire();
    }
    assert(ticks.length >= 12);
    assertEquals(ticks, ticks.map((_, n) => ticks[0]! + n));
  }));
});

test("oncePerTick() gives early and late cron firings of new instances one tick", async () => {
  using time = new FakeTime(0);
  const store = new MemoryStore();
  const ticks: number[] = [];
  for (const at of [59_000, 60_000, 100_000, 119_990, 120_010]) {
    time.tick(at - time.now);
    const handler: () => void | Promise<void> = oncePerTick(
      store,
      (_, tick) => ticks.push(tick),
      options,
    );
    await handler();
  }
  assertEquals(ticks, [60_000, 120_000]);
});

test("oncePerTick() waits one period for the run before, then skips", async () => {
  using time = new FakeTime(0);
  const store = new MemoryStore();
  const slowRun = Promise.withResolvers<void>();
  const ticks: number[] = [];
  const fire = () =>
    oncePerTick(store, (_, tick) => (ticks.push(tick), slowRun.promise), {
      name: "job",
      period: 1000,
    })();
  const firings = [];
  for (const ms of [1000, 1000, 500]) {
    firings.push(fire());
    await pass(time, ms);
  }
  assertEquals(ticks, [0]);
  slowRun.resolve();
  await pass(time, 500);
  await Promise.all(firings);
  assertEquals(ticks, [0, 2000]);
});

test("oncePerTick() passes on the job's error, and does not repeat the tick", async () => {
  using _time = new FakeTime(0);
  let runs = 0;
  const fire = oncePerTick(new MemoryStore(), () => {
    runs++;
    throw new TimeoutError("the job's own");
  }, options);
  await assertRejects(() => fire(), TimeoutError, "the job's own");
  await fire();
  assertEquals(runs, 1);
});

test("oncePerTick() aborts the job's signal with the caller's, and at a lost lease", async () => {
  using time = new FakeTime(0);
  const store = new MemoryStore();
  const reasons: string[] = [];
  const fire = oncePerTick(store, async (signal) => {
    await new Promise((resolve) => signal.onabort = resolve);
    reasons.push(signal.reason.name);
  }, { ...options, lease: 1000 });
  const controller = new AbortController();
  const first = fire(controller.signal);
  await pass(time, 0);
  controller.abort();
  await first;
  time.tick(period);
  const second = assertRejects(() => fire());
  await pass(time, 0);
  store.holder = "another";
  await pass(time, 250);
  await second;
  assertEquals(reasons, ["AbortError", "LeaseLostError"]);
});

test("oncePerTick() rejects when the store is silent", async () => {
  using time = new FakeTime(0);
  const store = altered(new MemoryStore(), {
    advance: () => new Promise(() => {}),
  });
  const rejection = assertRejects(
    () => oncePerTick(store, () => {}, options)(),
    TimeoutError,
  );
  await pass(time, 0);
  time.tick(period);
  await pass(time, 0);
  await rejection;
});

test("oncePerTick() runs each firing of an uneven cron once, on old and new instances", async () => {
  using time = new FakeTime(0);
  const store = new MemoryStore();
  let runs = 0;
  const wrap = () =>
    oncePerTick(store, () => runs++, { name: "job", period: 28 * 86_400_000 });
  const old = wrap();
  for (let month = 0; month < 48; month++) {
    time.tick(Date.UTC(1970, month, 1) - time.now);
    await old();
    await wrap()();
    assertEquals(runs, month + 1);
  }
});

test("oncePerTick() leaves the tick to others when it fails or is aborted before the job", async () => {
  using _time = new FakeTime(0);
  const store = new MemoryStore();
  const controller = new AbortController();
  let runs = 0;
  for (
    const acquire of [
      () => Promise.reject(new Error("reset")),
      () => (controller.abort(), Promise.resolve(undefined)),
    ]
  ) {
    const fire = oncePerTick(
      altered(store, { acquire }),
      () => runs++,
      options,
    );
    await assertRejects(() => fire(controller.signal));
  }
  await oncePerTick(store, () => runs++, options)();
  assertEquals(runs, 1);
});

test("oncePerTick() does not wait for another instance's run of the same tick", async () => {
  using time = new FakeTime(0);
  const store = new MemoryStore();
  const run = Promise.withResolvers<void>();
  let returned = 0;
  const firings = [1, 2, 3].map(() =>
    oncePerTick(store, () => run.promise, options)().then(() => returned++)
  );
  await pass(time, 50);
  assertEquals(returned, 2);
  run.resolve();
  await Promise.all(firings);
});

test("oncePerTick() refuses bad arguments", () => {
  const store = new MemoryStore();
  const job = () => {};
  assertThrows(() => oncePerTick(store, 1 as never, options), TypeError, "job");
  assertThrows(
    () => oncePerTick(store, job, undefined as never),
    TypeError,
    "options",
  );
  assertThrows(
    () => oncePerTick(store, job, { name: "", period }),
    RangeError,
    "name",
  );
  assertThrows(
    () => oncePerTick(store, job, { name: "a", period: 0 }),
    RangeError,
    "period",
  );
});
