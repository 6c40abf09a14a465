import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CompletableFuture,
  CountDownLatch,
  DeadlockError,
  ReentrantLock,
  ScheduledExecutor,
  SharedMap,
  TimeoutError,
} from "../../mod.ts";
import { simulate, SimulationError } from "../../testing/mod.ts";
import { test, until } from "../_support/deadline.ts";

const HOUR = 3_600_000;
const FEW = { seed: 1, runs: 30 };

test("an hour passes at once, on every clock", async () => {
  await simulate(async () => {
    const start = Date.now();
    const latch = new CountDownLatch(1);
    await assertRejects(() => latch.await({ timeout: HOUR }), TimeoutError);
    assertThrows(() => latch.awaitSync({ timeout: HOUR }), TimeoutError);
    const signal = AbortSignal.timeout(HOUR);
    await assertRejects(() => latch.await({ signal }), DOMException);
    await new Promise((resolve) => setTimeout(resolve, HOUR));
    assertEquals(performance.now(), 4 * HOUR);
    assertEquals(new Date().getTime() - start, 4 * HOUR);
    assertEquals(new Date(5).getTime(), 5);
  }, FEW);
});

test("timers keep the order that they promise, and can be cleared", async () => {
  await simulate(async () => {
    const log: unknown[] = [];
    await using scheduler = new ScheduledExecutor();
    for (const n of [1, 2]) setTimeout((n) => log.push(n), 5, n);
    for (const n of [3, 4]) scheduler.schedule(() => log.push(n), 6);
    clearTimeout(setTimeout(() => log.push("object"), 1));
    clearTimeout(+setTimeout(() => log.push("number"), 1));
    const interval = setInterval(() => {
      if (log.push(performance.now()) === 6) clearInterval(interval);
    }, 10);
    await CompletableFuture.delay(100);
    assertEquals(log, [1, 2, 3, 4, 10, 20]);
  }, FEW);
});

test("a timer overtakes a pause only within maxPause", async () => {
  async function winners(ms: number, maxPause?: number) {
    const seen = new Set<string>();
    await simulate(async (sim) => {
      seen.add(
        await Promise.race([
          sim.pause().then(() => "pause"),
          CompletableFuture.delay(ms).then(() => "timer"),
        ]),
      );
    }, { ...FEW, maxPause });
    return [...seen].sort();
  }
  assertEquals(await winners(500), ["pause", "timer"]);
  assertEquals(await winners(501), ["pause"]);
  assertEquals(await winners(HOUR, Infinity), ["pause", "timer"]);
});

test("loops that poll come to an end", async () => {
  await simulate(async (sim) => {
    let isDone = false;
    const poll = async () => {
      while (!isDone) await sim.pause();
    };
    const finish = async () => {
      for (let i = 0; i < 3; i++) await sim.pause();
      isDone = true;
    };
    await Promise.all([poll(), poll(), finish()]);
  }, FEW);
  await simulate(async (sim) => {
    for (const end = Date.now() + 5; Date.now() < end;);
    let isDue = false;
    setTimeout(() => isDue = true, 60_000);
    while (!isDue) await sim.pause();
  }, { seed: 1, runs: 2 });
});

test("a blocking wait with no timeout is an error, even on shared memory", async () => {
  await simulate(() => {
    const latch = new CountDownLatch(1);
    latch.toHandle();
    assertThrows(() => latch.awaitSync(), DeadlockError, "CountDownLatch");
    const words = new Int32Array(new SharedArrayBuffer(4));
    assertEquals(Atomics.wait(words, 0, 1), "not-equal");
    assertThrows(() => Atomics.wait(words, 0, 0), DeadlockError);
  }, { runs: 1 });
});

test("a seed decides Math.random and the order of a SharedMap", async () => {
  async function draws(seed: number) {
    const draws: string[] = [];
    await simulate(() => {
      const map = new SharedMap<number>({ maxTotalBytes: 2 ** 20 });
      for (let key = 0; key < 50; key++) map.set(key, key);
      draws.push(`${Math.random()}`, [...map.keys()].join());
    }, { seed, runs: 3 });
    return draws;
  }
  assertEquals(await draws(1), await draws(1));
  assertEquals(new Set([...await draws(1), ...await draws(2)]).size, 12);
});

function globals() {
  return [globalThis, performance, Math, Atomics, AbortSignal, Error, Date].map(
    (owner) => Object.getOwnPropertyDescriptors(owner),
  );
}

test("no global stays changed, even after a failure", async () => {
  await simulate(() => {}, { runs: 1 });
  const before = globals();
  await simulate((sim) => sim.pause(), FEW);
  assertEquals(globals(), before);
  await assertRejects(() =>
    simulate(() => {
      setInterval(() => {}, 1);
      throw new Error("failed");
    }), SimulationError);
  assertEquals(globals(), before);
  const start = performance.now();
  await CompletableFuture.delay(20);
  assert(performance.now() - start >= 19);
});

test("code beside a simulation keeps real time and order", async () => {
  const { promise: beside, resolve } = Promise.withResolvers<void>();
  let isInside = false;
  const simulation = simulate(async () => {
    await CompletableFuture.delay(HOUR);
    isInside = true;
    await beside;
  }, { runs: 1 });
  await until(() => isInside);
  await using scheduler = new ScheduledExecutor();
  let ticks = 0;
  scheduler.scheduleWithFixedDelay(() => ticks++, 1);
  const start = performance.now();
  const sleep = CompletableFuture.delay(20);
  await new ReentrantLock().withLock(() => resolve());
  await simulation;
  await sleep;
  assert(performance.now() - start >= 19);
  const ticksBefore = ticks;
  await until(() => ticks > ticksBefore + 2);
});

test("simulations that start together take turns", async () => {
  const body = () => CompletableFuture.delay(HOUR);
  const before = setTimeout;
  const outcomes = await Promise.allSettled([
    simulate(body, FEW),
    simulate(() => Promise.reject(new Error("failed"))),
    simulate(body, FEW),
  ]);
  assertEquals(
    outcomes.map(({ status }) => status),
    ["fulfilled", "rejected", "fulfilled"],
  );
  assert(setTimeout === before);
});

test("a simulation runs under a fake clock, and leaves it in force", async () => {
  using time = new FakeTime(1000);
  await simulate(() => CompletableFuture.delay(HOUR), FEW);
  time.tick(5);
  assertEquals(Date.now(), 1005);
});
