import FakeTimers from "@sinonjs/fake-timers";
import {
  assert,
  assertEquals,
  assertGreaterOrEqual,
  assertLessOrEqual,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import { CancellationError, RateLimiter, TimeoutError } from "../../mod.ts";
import { watchedSignal } from "../futures/support.ts";
import { startPool } from "./_pool.ts";
import {
  Aborted,
  EXITS,
  fails,
  freeze,
  isRaised,
  KINDS,
  Line,
  type Manner,
  raise,
  script,
  sleep,
  test,
  thread,
  threadFor,
  times,
  until,
  wait,
  WAITER,
  words,
} from "./_support.ts";

const HOUR = 3_600_000;
// deno-lint-ignore no-explicit-any
const bad = (value: unknown): any => value;

/** A limiter that gives one permit in each `period`, and has `left` of them now. */
function spent(period: number, burst = 1, left = 0) {
  const limiter = new RateLimiter({ name: "api", limit: 1, period, burst });
  assert(limiter.tryAcquire({ permits: burst - left }));
  return limiter;
}

async function take(manner: Manner, limiter: RateLimiter, permits: number) {
  await wait(manner, limiter, "acquire", [], { permits });
}

function drain(limiter: RateLimiter) {
  let count = 0;
  while (limiter.tryAcquire()) count++;
  return count;
}

test("RateLimiter starts with its burst, earns evenly, and keeps no more than its burst", () => {
  using time = new FakeTime();
  const limiter = new RateLimiter({ limit: 3, period: 1000, burst: 5 });
  const earned = [0, 333, 1, 332, 1, 332, 1, HOUR].map((ms) => {
    time.tick(ms);
    return drain(limiter);
  });
  assertEquals(earned, [5, 0, 1, 0, 1, 0, 1, 5]);
  assert(limiter.tryAcquire({ permits: 0 }));
});

test("RateLimiter is exact with fractions, and after a century", () => {
  using time = new FakeTime();
  const slow = new RateLimiter({ limit: 0.001, period: 0.1, burst: 30 });
  const fast = new RateLimiter({ limit: 1e8, period: 1000, burst: 2e5 });
  for (const ms of [0, 100 * 365 * 24 * HOUR]) {
    time.tick(ms);
    assertEquals([drain(slow), drain(fast)], [30, 2e5]);
    time.tick(1);
    assertEquals(drain(fast), 1e5);
  }
  const yearly = spent(365 * 24 * HOUR);
  time.tick(365 * 24 * HOUR - 1);
  assert(!yearly.tryAcquire());
  time.tick(1);
  assert(yearly.tryAcquire());
});

for (const isShared of [false, true]) {
  const title = `RateLimiter${isShared ? ", shared," : ""}`;
  const share = (limiter: RateLimiter) => {
    if (isShared) limiter.toHandle();
    return limiter;
  };

  for (const limit of [10, 100_000]) {
    test(`${title} grants ${limit} a second to queued waiters`, () => {
      using time = new FakeTime();
      const limiter = share(new RateLimiter({ limit, period: 1000 }));
      const ms = 1e6 / limit;
      times(1001, () => limiter.acquire());
      time.tick(ms / 2);
      assertEquals(limiter.queueLength, 500);
      time.tick(ms / 2);
      assertEquals(limiter.queueLength, 0);
    });
  }

  test(`${title} serves a thread in order, whatever each asks for`, async () => {
    using time = new FakeTime();
    const limiter = share(spent(10, 4));
    const order: number[] = [];
    const all = [4, 1, 2].map((permits) =>
      limiter.acquire({ permits }).then(() => order.push(permits))
    );
    const left = [39, 1, 9, 1, 19, 1].map((ms) => {
      time.tick(ms);
      assert(!limiter.tryAcquire());
      return limiter.queueLength;
    });
    assertEquals(left, [3, 2, 2, 1, 1, 0]);
    await Promise.all(all);
    assertEquals(order, [4, 1, 2]);
  });

  test(`${title} leaves no listener or timer, however a wait ends`, async () => {
    for (const end of ["grant", "abort", "timeout"]) {
      const limiter = share(spent(end === "grant" ? 5 : HOUR));
      const { signal, listeners, abort } = watchedSignal();
      const timeout = end === "timeout" ? 1 : HOUR;
      const waiter = limiter.acquire({ signal, timeout });
      if (end === "grant") await waiter;
      else if (end === "timeout") await fails(waiter, TimeoutError, '"api"');
      else abort(new Aborted()), await fails(waiter, Aborted);
      assertEquals([listeners.size, limiter.queueLength], [0, 0]);
    }
  });

  test(`${title} blocks in real time under a fake clock, and then follows it again`, () => {
    using time = new FakeTime();
    const limiter = share(spent(30));
    const start = performance.now();
    limiter.acquireSync();
    assertGreaterOrEqual(performance.now() - start, 29);
    assert(!limiter.tryAcquire());
    time.tick(30);
    assert(limiter.tryAcquire());
  });
}

test("RateLimiter makes up for a late timer, and not for a stalled thread", () => {
  for (const [stall, granted] of [[15, 15], [1000, 21]]) {
    // `FakeTime` cannot move on without firing its timers.
    const time = FakeTimers.install({
      toFake: ["Date", "setTimeout", "clearTimeout"],
    });
    try {
      const limiter = spent(1);
      times(100, () => limiter.acquire());
      time.setSystemTime(time.now + stall);
      limiter.tryAcquire();
      assertEquals(100 - limiter.queueLength, granted);
      time.tick(100);
    } finally {
      time.uninstall();
    }
  }
});

test("RateLimiter goes on from one clock to the next", async () => {
  const limiter = spent(20);
  {
    using time = new FakeTime();
    drain(limiter);
    time.tick(HOUR);
    assertEquals(drain(limiter), 1);
    limiter.acquire();
  }
  await limiter.acquire();
  using time = new FakeTime(0);
  drain(limiter);
  time.tick(20);
  assertEquals(drain(limiter), 1);
});

for (const kind of KINDS) {
  test(`RateLimiter grants to ${WAITER[kind]}, and never early`, async () => {
    const runner = await threadFor(kind);
    const start = performance.now();
    const limiter = spent(20, 3);
    await runner.run(take, { blocking: kind === "blocking" }, limiter, 3);
    assertGreaterOrEqual(performance.now() - start, 59.9);
  });

  for (const exit of EXITS) {
    test(`RateLimiter charges nothing for the ${exit} of ${WAITER[kind]}`, async () => {
      for (const nextKind of KINDS) {
        const limiter = spent(HOUR, 3, 2);
        const line = new Line(limiter);
        const leave = await line.addLeaver(kind, exit, take, limiter, 3);
        await line.add(nextKind, take, limiter, 1);
        await Promise.all([leave(), line.all()]);
        assertEquals([limiter.queueLength, drain(limiter)], [0, 1]);
      }
    });
  }

  test(`RateLimiter keeps permits for ${WAITER[kind]} that wants many`, async () => {
    const limiter = spent(HOUR, 3, 2);
    const line = new Line(limiter);
    const leave = await line.addLeaver(kind, "abort", take, limiter, 3);
    const other = await thread();
    assert(!limiter.tryAcquire());
    assert(!await other.run((limiter) => limiter.tryAcquire(), limiter));
    await leave();
  });
}

test("RateLimiter passes over a waiter whose thread cannot run, and serves it later", async () => {
  const [limiter, frozen, thaw] = [spent(5), words(), words()];
  const stalled = (await thread()).run(
    (limiter, frozen, thaw) => {
      const waiters = [1, 2].map(() => limiter.acquire());
      raise(frozen);
      freeze(thaw);
      return Promise.all(waiters);
    },
    limiter,
    frozen,
    thaw,
  );
  await until(() => isRaised(frozen));
  for (let i = 0; i < 5; i++) await limiter.acquire();
  raise(thaw);
  await stalled;
});

for (const mode of ["workers", "inline"] as const) {
  test(`RateLimiter is one budget for a pool's tasks, with mode "${mode}"`, async () => {
    await using workers = startPool({ mode, size: 2 });
    const same = (_: unknown, limiter: RateLimiter) => limiter;
    const once = new RateLimiter({ limit: 1, period: HOUR, burst: 7 });
    assertStrictEquals(await workers.run(same, once), once);
    const tries = times(
      20,
      () => workers.run((_, it) => it.tryAcquire(), once),
    );
    assertEquals((await Promise.all(tries)).filter(Boolean).length, 7);

    const start = performance.now();
    const limiter = new RateLimiter({ limit: 1000, period: 1000, burst: 10 });
    await Promise.all([false, true, false].map((blocks) =>
      workers.run(
        async (_, limiter, blocks) => {
          for (let i = 0; i < 70; i++) {
            await (blocks ? limiter.acquireSync() : limiter.acquire());
          }
        },
        limiter,
        blocks,
      )
    ));
    assertGreaterOrEqual(performance.now() - start, 199.9);
  });
}

for (const method of ["acquire", "acquireSync"] as const) {
  for (const end of ["cancel()", "shutdownNow()", "a crash"]) {
    test(`RateLimiter.${method}() in a task leaves its place on ${end}`, async () => {
      await using workers = startPool();
      const limiter = spent(HOUR, 2, 1);
      const done = workers.run(
        async (task, limiter, method, end) => {
          const signal = end === "cancel()" ? task.signal : undefined;
          if (end !== "a crash") {
            return await limiter[method]({ permits: 2, signal });
          }
          limiter.acquire({ permits: 2 });
          Deno.exit(1);
        },
        limiter,
        method,
        end,
      );
      if (end !== "a crash") await until(() => limiter.queueLength === 1);
      if (end === "cancel()") done.cancel();
      else if (end === "shutdownNow()") workers.pool.shutdownNow();
      await fails(done, end === "a crash" ? Error : CancellationError);
      await until(() => limiter.queueLength === 0);
      assertEquals(drain(limiter), 1);
    });
  }
}

/** Makes this thread's clocks read as they would after the wall clock was set, while `fn` runs. */
const withClocksMoved = (origin: number, date: number, fn: () => unknown) => {
  const [{ timeOrigin }, { now }] = [performance, Date];
  const value = timeOrigin + origin;
  Object.defineProperty(performance, "timeOrigin", {
    value,
    configurable: true,
  });
  Date.now = () => now() + date;
  try {
    return fn();
  } finally {
    Reflect.deleteProperty(performance, "timeOrigin");
    Date.now = now;
  }
};

for (const step of [2 * HOUR, -2 * HOUR]) {
  const CASES = {
    "before a worker started": [step, step, step],
    "after a worker started": [0, 0, step],
    "for one thread alone": [step, 0, 0],
  };
  for (const [when, [date, itsOrigin, itsDate]] of Object.entries(CASES)) {
    test(`RateLimiter ignores a wall clock that was moved by ${step} ms ${when}`, async () => {
      const other = await thread();
      const [empty, refilled] = [spent(HOUR), spent(20)];
      const handles = withClocksMoved(0, date, () => {
        assert(!empty.tryAcquire());
        return [empty.toHandle(), refilled.toHandle()];
      }) as ReturnType<RateLimiter["toHandle"]>[];
      await sleep(30);
      const granted = await other.run(
        (source, origin, date, handles) =>
          (0, eval)(source)(
            origin,
            date,
            () => handles.map((it) => RateLimiter.fromHandle(it).tryAcquire()),
          ),
        `${withClocksMoved}`,
        itsOrigin,
        itsDate,
        handles,
      );
      assertEquals([granted, empty.tryAcquire()], [[false, true], false]);
    });
  }
}

test("RateLimiter does not wake for each permit of a high rate", async () => {
  const output = await script(async () => {
    let parks = 0;
    const { wait } = Atomics;
    Atomics.wait = ((...args: [never, never, never]) => {
      parks++;
      return wait(...args);
    }) as never;
    const limiter = new RateLimiter({ limit: 1e5, period: 1000, burst: 1000 });
    const start = performance.now();
    for (let i = 0; i < 11_000; i++) limiter.acquireSync();
    console.log(parks, performance.now() - start);
    // The process has nothing else to keep it alive.
    await limiter.acquire({ permits: 1000 });
    console.log("done");
  });
  const [parks, ms, done] = output.split(/\s/);
  assertGreaterOrEqual(Number(ms), 100);
  assertLessOrEqual(Number(parks), Number(ms) + 1);
  assertEquals(done, "done");
});

test("RateLimiter refuses bad arguments at the call, and charges nothing", async () => {
  const valid = { limit: 1, period: HOUR, burst: 2 };
  for (const name of ["limit", "period", "burst"]) {
    const create = (value: unknown) => () =>
      new RateLimiter({ ...valid, [name]: value });
    for (const value of [0, -1, NaN, Infinity]) {
      assertThrows(create(value), RangeError, name);
    }
    for (const value of ["1", null]) {
      assertThrows(create(value), TypeError, name);
    }
  }
  assertThrows(() => new RateLimiter({ ...valid, burst: 1.5 }), RangeError);
  for (const options of [undefined, 10, {}, { limit: 1 }]) {
    assertThrows(() => new RateLimiter(bad(options)), TypeError);
  }
  const limiter = new RateLimiter({ ...valid, name: "api" });
  for (const method of ["acquire", "acquireSync", "tryAcquire"] as const) {
    const call = (options: unknown) => () => limiter[method](bad(options));
    assertThrows(call({ permits: 3 }), RangeError, "burst, which is 2");
    for (const permits of [-1, 0.5, NaN]) {
      assertThrows(call({ permits }), RangeError, "permits");
    }
    assertThrows(call(1), TypeError, "options");
  }
  assertThrows(() => limiter.acquire({ timeout: -1 }), RangeError);
  const signal = AbortSignal.abort(new Aborted());
  assertThrows(() => limiter.acquireSync(bad({ signal })), TypeError, "signal");
  await fails(limiter.acquire({ signal }), Aborted);
  const abort = words();
  raise(abort);
  await fails(take({ blocking: true, abort }, limiter, 1), Aborted);
  assertEquals(drain(limiter), 2);
  await fails(limiter.acquire({ timeout: 0 }), TimeoutError);
  assertThrows(() => limiter.acquireSync({ timeout: 0 }), TimeoutError);
  assertEquals(
    Deno.inspect(limiter),
    'RateLimiter "api" { 1 permit in 3600000 ms, burst 2, 0 waiting }',
  );
});

const step = fc.record({
  op: fc.constantFrom("acquire", "acquire", "try", "abort", "tick", "tick"),
  n: fc.nat(40),
});

test("RateLimiter agrees with a token bucket, under any calls, aborts and times", async () => {
  const property = fc.asyncProperty(
    fc.integer({ min: 1, max: 9 }),
    fc.integer({ min: 1, max: 5 }),
    fc.array(step, { maxLength: 40 }),
    async (interval, burst, steps) => {
      using time = new FakeTime();
      const limiter = new RateLimiter({
        limit: 7,
        period: 7 * interval,
        burst,
      });
      // The model counts in milliseconds' worth of permits.
      let tokens = burst * interval;
      const line: { cost: number; id: number; stop: AbortController }[] = [];
      const [expected, actual]: number[][] = [[], []];
      const serve = () => {
        while (line.length > 0 && line[0].cost <= tokens) {
          tokens -= line[0].cost;
          expected.push(line.shift()!.id);
        }
      };
      for (const [id, { op, n }] of steps.entries()) {
        const permits = n % (burst + 1);
        const cost = permits * interval;
        if (op === "acquire") {
          const stop = new AbortController();
          line.push({ cost, id, stop });
          limiter.acquire({ permits, signal: stop.signal })
            .then(() => actual.push(id), () => {});
        } else if (op === "try") {
          const isDue = line.length === 0 && cost <= tokens;
          if (isDue) tokens -= cost;
          assertEquals(limiter.tryAcquire({ permits }), isDue);
        } else if (op === "abort") {
          line.splice(n % line.length, 1)[0]?.stop.abort();
        } else {
          for (let ms = 0; ms < n; ms++) {
            tokens = Math.min(tokens + 1, burst * interval);
            serve();
          }
          time.tick(n);
        }
        serve();
        for (let i = 0; i < 4; i++) await 0;
        assertEquals([actual, limiter.queueLength], [expected, line.length]);
      }
      for (const { stop } of line) stop.abort();
      assertEquals(limiter.queueLength, 0);
    },
  );
  await fc.assert(property, { numRuns: 500 });
});
