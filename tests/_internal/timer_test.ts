import { AsyncLocalStorage } from "node:async_hooks";
import {
  assert,
  assertEquals,
  assertFalse,
  assertGreaterOrEqual,
  assertLess,
  assertStrictEquals,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import { DeadlineHeap } from "../../_internal/util/heap.ts";
import { currentClock, startTimer } from "../../_internal/event_loop/timer.ts";
import { test } from "../_support/deadline.ts";
import { script, stall, turn, unhandledDuring } from "../futures/support.ts";

const DAY = 86_400_000;
const sleep = (ms: number) => new Promise<void>((wake) => startTimer(ms, wake));

/** Watches the platform's timers. */
function spyOnTimers() {
  const { setTimeout, clearTimeout } = globalThis;
  const live = new Set();
  const spy = {
    live,
    calls: 0,
    [Symbol.dispose]: () =>
      Object.assign(globalThis, { setTimeout, clearTimeout }),
  };
  Object.assign(globalThis, {
    setTimeout(callback: () => void, ms: number) {
      spy.calls++;
      const id = setTimeout(() => (live.delete(id), callback()), ms);
      live.add(id);
      return id;
    },
    clearTimeout: (id: number) => (live.delete(id), clearTimeout(id)),
  });
  return spy;
}

test("DeadlineHeap yields what was not removed, by deadline and then by order", () => {
  const action = fc.constantFrom("push", "push", "push", "remove", "shift");
  const steps = fc.array(fc.tuple(action, fc.nat(20)), { size: "large" });
  fc.assert(
    fc.property(steps, (steps) => {
      const heap = new DeadlineHeap<{ index: number }>();
      const model: { deadline: number; index: number }[] = [];
      const shift = () => {
        const node = model.sort((a, b) => a.deadline - b.deadline).shift();
        assertStrictEquals(heap.first, node);
        if (node === undefined) return;
        assertEquals(heap.deadlineOf(node), node.deadline);
        heap.remove(node);
      };
      for (const [action, n] of steps) {
        if (action === "push") {
          model.push({ deadline: n, index: -1 });
          heap.push(model.at(-1)!, n);
        } else if (action === "shift") shift();
        else if (model.length > 0) {
          heap.remove(model.splice(n % model.length, 1)[0]);
        }
        assertEquals(heap.size, model.length);
      }
      while (model.length > 0) shift();
    }),
    { seed: 1, numRuns: 300 },
  );
});

test("startTimer() never fires early", async () => {
  await Promise.all(Array.from({ length: 200 }, async (_, i) => {
    const ms = (200 - i) / 7;
    const due = performance.now() + ms;
    await sleep(ms);
    assertGreaterOrEqual(performance.now(), due);
  }));
});

test("Clock.startAt() fires equal deadlines in order", async () => {
  const clock = currentClock();
  const due = clock.now() + 2;
  const order: number[] = [];
  for (let i = 0; i < 100; i++) clock.startAt(due, () => order.push(i), true);
  await sleep(2);
  assertEquals(order, Array.from({ length: 100 }, (_, i) => i));
});

test("startTimer() keeps one platform timer, moves it rarely, and drops it with the last timer", () => {
  using spy = spyOnTimers();
  const timers = Array.from(
    { length: 10_000 },
    (_, i) => startTimer(40 * DAY - i * 300_000, () => {}),
  );
  assertEquals(spy.live.size, 1);
  assertLess(spy.calls, 20);
  for (const timer of timers) timer.cancel();
  startTimer(Infinity, () => {});
  assertEquals(spy.live.size, 0);
});

test("startTimer() plays out one timer's microtasks before the next, which may be cancelled by then", async () => {
  let fired = false;
  startTimer(1, async () => {
    for (let i = 0; i < 20; i++) await null;
    second.cancel();
  });
  const second = startTimer(1, () => fired = true);
  stall(5);
  await sleep(1);
  assertFalse(fired);
});

test("startTimer() reports a callback that throws, and fires the others", async () => {
  const reasons = await unhandledDuring(() => {
    startTimer(1, () => {
      throw "thrown";
    });
    return sleep(1);
  });
  assertEquals(reasons, ["thrown"]);
});

test("startTimer() calls back in its caller's async context, on either clock", async () => {
  const storage = new AsyncLocalStorage();
  const seen: unknown[] = [];
  const start = (id: number) =>
    storage.run(id, () => startTimer(1, () => seen.push(storage.getStore())));
  [1, 2].forEach(start);
  await sleep(1);
  using time = new FakeTime();
  [3, 4].forEach(start);
  time.tick(1);
  assertEquals(seen, [1, 2, 3, 4]);
});

test("startTimer() takes 30 days over a 30-day delay", async () => {
  let fired = 0;
  const real = startTimer(30 * DAY, () => fired++);
  await sleep(10);
  real.cancel();
  using time = new FakeTime();
  startTimer(30 * DAY, () => fired++);
  time.tick(30 * DAY - 1);
  assertEquals(fired, 0);
  time.tick(1);
  assertEquals(fired, 1);
});

test("startTimer() keeps real timers on real time while a fake clock is installed", async () => {
  const fired: string[] = [];
  const real = Promise.all(
    [1, 10].map((ms) => sleep(ms).then(() => fired.push("real"))),
  );
  const far = startTimer(DAY, () => fired.push("far"));
  using time = new FakeTime();
  startTimer(5, () => fired.push("fake"));
  time.tick(2 * DAY);
  await real;
  far.cancel();
  assertEquals(fired, ["fake", "real", "real"]);
});

test("startTimer() is not held up by the timers that an earlier fake clock dropped", async () => {
  const fired: string[] = [];
  const earlier = new FakeTime();
  const dropped = [1, 2].map((ms) =>
    startTimer(ms, () => fired.push("dropped"))
  );
  earlier.restore();
  dropped[1].cancel();
  await sleep(3);
  using time = new FakeTime();
  startTimer(50, () => fired.push("later"));
  dropped[0].cancel();
  time.tick(50);
  await turn();
  assertEquals(fired, ["later"]);
});

test("startTimer() recovers from a stand-in for setTimeout that dropped its timers", async () => {
  const fired: string[] = [];
  {
    using _spy = spyOnTimers();
    Object.assign(globalThis, { setTimeout: () => 0, clearTimeout() {} });
    startTimer(1, () => fired.push("earlier"));
  }
  await sleep(5);
  assertEquals(fired, ["earlier"]);
});

test("startTimer() leaves no fake timer once cancelled", () => {
  using time = new FakeTime();
  const timer = startTimer(5, () => {});
  timer.cancel();
  timer.cancel();
  assertFalse(time.next());
  startTimer(5, () => {});
  assert(time.next());
});

test("Waits on workerd keep a timer of their own, and never clear one", async () => {
  const printed = await script(
    `const shared = new CompletableFuture();
    // An unreferenced timer stands for the other request: it alone would let the process end.
    Deno.unrefTimer(setTimeout(() => shared.complete("shared"), 100));
    CompletableFuture.delay(3_600_000).cancel();
    CompletableFuture.runAsync(() => console.log("cancelled")).cancel();
    console.log(await shared);`,
    `Object.defineProperty(navigator, "userAgent", { value: "Cloudflare-Workers" });
    globalThis.clearTimeout = () => console.log("cleared")`,
  );
  assertEquals(printed, "shared");
});

test("An …Async form runs, and can be cancelled, where there is no setImmediate", async () => {
  const printed = await script(
    `CompletableFuture.runAsync(() => console.log("cancelled")).cancel();
    await CompletableFuture.runAsync(() => console.log("ran"));`,
    "globalThis.setImmediate = undefined",
  );
  assertEquals(printed, "ran");
});

test("startTimer() on workerd survives the loss of another request's timers", async () => {
  const printed = await script(
    `const { setTimeout } = globalThis;
    globalThis.setTimeout = () => 1;
    CompletableFuture.delay(1);
    globalThis.setTimeout = setTimeout;
    await CompletableFuture.delay(5);
    console.log(await CompletableFuture.supplyAsync(() => "fired"));`,
    `Object.defineProperty(navigator, "userAgent", { value: "Cloudflare-Workers" })`,
  );
  assertEquals(printed, "fired");
});
