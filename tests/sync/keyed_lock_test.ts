import { AsyncLocalStorage } from "node:async_hooks";
import {
  assert,
  assertEquals,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import {
  IllegalLockStateError,
  KeyedLock,
  TaskPool,
  TimeoutError,
  withoutLocks,
} from "../../mod.ts";
import { watchedSignal } from "../futures/support.ts";
import { startPool } from "./_pool.ts";
import {
  Aborted,
  EXITS,
  fails,
  script,
  sleep,
  test,
  times,
} from "./_support.ts";

declare const gc: () => void;

// deno-lint-ignore no-explicit-any
const bad = (value: unknown): any => value;
const noop = () => {};

/** Takes `key`, and gives the function that releases it. */
function hold<K>(lock: KeyedLock<K>, key: K) {
  const { promise, resolve } = Promise.withResolvers<void>();
  const done = lock.withLock(key, () => promise);
  return () => (resolve(), done);
}

function isFree<K>(lock: KeyedLock<K>, key: K) {
  return withoutLocks(() =>
    lock.withLock(key, () => true, { timeout: 0 }).catch(() => false)
  );
}

async function settle() {
  for (let i = 0; i < 200; i++) await 0;
}

test("KeyedLock excludes within a key, in arrival order, and not across keys", async () => {
  const lock = new KeyedLock();
  const release = hold(lock, "a");
  const order: number[] = [];
  const waiters = times(5, (id) =>
    lock.withLock("a", async () => {
      order.push(id);
      await 0;
      order.push(id);
    }));
  assertEquals(await lock.withLock("b", () => lock.size), 2);
  assertEquals(order, []);
  await Promise.all([release(), ...waiters]);
  assertEquals(order, [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]);
  assertEquals(lock.size, 0);
});

test("KeyedLock keeps order and async context when a call with a timeout joins plain ones", async () => {
  const [lock, storage] = [new KeyedLock(), new AsyncLocalStorage<number>()];
  const release = hold(lock, "a");
  const seen: unknown[] = [];
  const note = () => lock.withLock("a", () => seen.push(storage.getStore()));
  const waiters = times(5, (id) =>
    storage.run(
      id,
      () => lock.withLock("a", note, id === 2 ? { timeout: 60_000 } : {}),
    ));
  await Promise.all([release(), ...waiters]);
  assertEquals([seen, lock.size], [[0, 1, 2, 3, 4], 0]);
});

test("KeyedLock passes a key on when its guard is released early", async () => {
  for (const options of [undefined, { timeout: 60_000 }]) {
    const lock = new KeyedLock();
    const { promise: ran, resolve } = Promise.withResolvers<void>();
    const first = lock.withLock("a", async (guard) => {
      guard.unlock();
      await ran;
      assertThrows(() => guard.unlock(), IllegalLockStateError, 'key "a"');
    });
    await Promise.all([first, lock.withLock("a", () => resolve(), options)]);
    assertEquals(lock.size, 0);
  }
});

for (const mode of ["workers", "inline"] as const) {
  test(`KeyedLock excludes within a pool's task, with mode "${mode}"`, async () => {
    await using workers = startPool({ mode });
    const total = await workers.run(async () => {
      const lock = new KeyedLock();
      let total = 0;
      const add = () => lock.withLock("a", async () => total = await total + 1);
      await Promise.all([add(), add(), add()]);
      return total;
    });
    assertEquals(total, 3);
  });
}

test("KeyedLock compares keys as a Map does", async () => {
  const lock = new KeyedLock<unknown>();
  const keys = [NaN, 0, 1, "1", 1n, undefined, null, {}, Symbol(), noop];
  const releases = keys.map((key) => hold(lock, key));
  assertEquals(lock.size, keys.length);
  for (const key of [...keys, -0]) assert(!await isFree(lock, key));
  assert(await isFree(lock, {}));
  await lock.withLocks([], () => Promise.all(releases.map((end) => end())));
  assertEquals(await lock.withLocks(keys, () => lock.size), keys.length);
  assertEquals(lock.size, 0);
});

const FORMS = {
  withLock: (lock: KeyedLock, fn: () => unknown, options?: unknown) =>
    lock.withLock("b", fn, bad(options)),
  withLocks: (lock: KeyedLock, fn: () => unknown, options?: unknown) =>
    lock.withLocks(["a", "b", "c", "a"], fn, bad(options)),
};

for (const [form, call] of Object.entries(FORMS)) {
  test(`KeyedLock.${form}() gives its callback's outcome, and releases`, async () => {
    const lock = new KeyedLock();
    const error = new Aborted();
    const throwing = () => {
      throw error;
    };
    assertEquals(await call(lock, () => 1), 1);
    assertEquals(await call(lock, () => sleep().then(() => 2)), 2);
    for (const fn of [throwing, () => sleep().then(throwing)]) {
      assertStrictEquals(await fails(call(lock, fn), Aborted), error);
      assertEquals(lock.size, 0);
    }
  });

  test(`KeyedLock.${form}() is re-entered across awaits, by children that take turns`, async () => {
    const lock = new KeyedLock();
    let total = 0;
    const add = async () => total = await total + 1;
    await call(lock, async () => {
      await sleep();
      await Promise.all([
        lock.withLock("b", add),
        lock.withLocks(["c", "b"], add),
        lock.withLocks(["b", "c"], () => lock.withLock("b", add)),
      ]);
      assert(!await isFree(lock, "b"));
    });
    assertEquals([total, lock.size], [3, 0]);
  });

  test(`KeyedLock.${form}() keeps a key for a child that outlasts its parent`, async () => {
    const lock = new KeyedLock();
    let release!: () => Promise<void>;
    await call(lock, () => void (release = hold(lock, "b")));
    assertEquals([lock.size, await isFree(lock, "b")], [1, false]);
    await release();
    assertEquals(lock.size, 0);
  });

  test(`KeyedLock.${form}() is not re-entered by an executor's task`, async () => {
    const lock = new KeyedLock();
    await using pool = new TaskPool({ concurrency: 1 });
    const task = () => call(lock, noop, { timeout: 0 });
    await call(lock, () => fails(pool.submit(task), TimeoutError));
  });

  for (const exit of EXITS) {
    test(`KeyedLock.${form}() leaves nothing after its ${exit}`, async () => {
      const lock = new KeyedLock();
      const release = hold(lock, "b");
      const { signal, listeners, abort } = watchedSignal();
      const timeout = exit === "timeout" ? 5 : 3_600_000;
      let ran = false;
      const waiter = call(lock, () => ran = true, { signal, timeout });
      const next = call(lock, () => "next");
      if (exit === "abort") await settle(), abort(new Aborted());
      await fails(waiter, exit === "abort" ? Aborted : TimeoutError);
      await release();
      assertEquals(await next, "next");
      assertEquals([ran, listeners.size, lock.size], [false, 0, 0]);
    });
  }

  test(`KeyedLock.${form}() leaves nothing when an abort races the release`, async () => {
    for (let delay = 0; delay < 16; delay++) {
      const lock = new KeyedLock();
      const release = hold(lock, "b");
      const controller = new AbortController();
      const racer = call(lock, noop, { signal: controller.signal })
        .catch((error) => assert(error instanceof Aborted));
      await settle();
      const released = release();
      for (let i = 0; i < delay; i++) await 0;
      controller.abort(new Aborted());
      await Promise.all([racer, released]);
      assertEquals([lock.size, await isFree(lock, "b")], [0, true]);
    }
  });

  test(`KeyedLock.${form}() names the key in a timeout`, async () => {
    const lock = new KeyedLock({ name: "users" });
    await lock.withLock("earlier", noop);
    const release = hold(lock, "b");
    const waiter = call(lock, noop, { timeout: 0 });
    await fails(waiter, TimeoutError, 'key "b" of KeyedLock "users"');
    assertEquals(Deno.inspect(lock), 'KeyedLock "users" { 1 key in use }');
    await release();
  });

  test(`KeyedLock.${form}() refuses bad arguments and an aborted signal, and keeps nothing`, async () => {
    const lock = new KeyedLock();
    assertThrows(() => call(lock, bad(1)), TypeError, "callback");
    assertThrows(() => call(lock, noop, 100), TypeError, "options");
    assertThrows(() => call(lock, noop, { timeout: -1 }), RangeError);
    assertThrows(() => call(lock, noop, { signal: {} }), TypeError, "signal");
    assertEquals(lock.size, 0);
    const signal = AbortSignal.abort(new Aborted());
    await fails(call(lock, noop, { signal }), Aborted);
    assertEquals(lock.size, 0);
  });
}

test("KeyedLock.withLock() is re-entered through its guard, and only for that key", async () => {
  const lock = new KeyedLock();
  await lock.withLock("a", (owner) =>
    withoutLocks(async () => {
      assertEquals(await lock.withLock("a", () => 1, { owner }), 1);
      const other = lock.withLock("b", noop, { owner });
      await fails(other, IllegalLockStateError, 'key "b"', 'key "a"');
    }));
  assertEquals(lock.size, 0);
});

test("KeyedLock gives no ownership to code left over from an earlier key", async () => {
  const lock = new KeyedLock();
  const { promise: go, resolve } = Promise.withResolvers<void>();
  let late!: Promise<void>;
  await lock.withLock("a", () => {
    late = go.then(() => lock.withLock("b", noop, { timeout: 0 }));
  });
  const release = hold(lock, "b");
  resolve();
  await fails(late, TimeoutError);
  await release();
});

test("KeyedLock.withLocks() refuses keys that are no collection, and survives one that throws", async () => {
  const lock = new KeyedLock();
  for (const keys of ["ab", 1, null, undefined, {}]) {
    assertThrows(() => lock.withLocks(bad(keys), noop), TypeError, "keys");
  }
  function* keys() {
    yield "a";
    throw new Aborted();
  }
  assertThrows(() => lock.withLocks(keys(), noop), Aborted);
  assertEquals(lock.size, 0);
  const signal = AbortSignal.abort(new Aborted());
  await fails(lock.withLocks([], noop, { signal }), Aborted);
});

test("KeyedLock.withLocks() has one timeout for all its keys", async () => {
  using time = new FakeTime();
  const lock = new KeyedLock();
  const releases = ["a", "b"].map((key) => hold(lock, key));
  let error: unknown;
  lock.withLocks(["a", "b"], noop, { timeout: 100 }).catch((e) => error = e);
  await time.tickAsync(60);
  await releases[0]();
  await time.tickAsync(39);
  assertEquals([await isFree(lock, "a"), error], [false, undefined]);
  await time.tickAsync(1);
  await settle();
  assert(error instanceof TimeoutError);
  assert(await isFree(lock, "a"));
  await releases[1]();
});

test("KeyedLock.withLocks() holds 20 000 keys", async () => {
  const lock = new KeyedLock<number>();
  const keys = times(20_000, (key) => key);
  const sizes = [keys, keys.toReversed()].map((keys) =>
    lock.withLocks(keys, () => lock.size)
  );
  assertEquals([...await Promise.all(sizes), lock.size], [20_000, 20_000, 0]);
});

test("KeyedLock keeps nothing of a million keys", async () => {
  const output = await script(async () => {
    const lock = new KeyedLock<unknown>();
    const use = async (count: number) => {
      for (let key = 0; key < count; key++) await lock.withLock(key, () => {});
      const keys = Array.from({ length: 1000 }, () => ({}));
      await Promise.all(keys.map((key) => lock.withLock(key, () => {})));
      return keys.map((key) => new WeakRef(key));
    };
    const heap = () => (gc(), Deno.memoryUsage().heapUsed);
    heap();
    await use(10_000);
    await sleep();
    const before = heap();
    const refs = await use(1_000_000);
    await sleep();
    const grew = heap() - before;
    console.log(lock.size, grew < 1_000_000, refs.some((ref) => ref.deref()));
  });
  assertEquals(output, "0 true false");
});

const key = fc.nat(3);
const step = fc.oneof(
  fc.record({ one: key, isPlain: fc.boolean() }),
  fc.record({ many: fc.array(key, { maxLength: 4 }) }),
  fc.record({ finish: fc.nat() }),
  fc.record({ abort: fc.nat() }),
);

test("KeyedLock agrees with a model, under any calls, ends and aborts", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 30 }), async (steps) => {
      const lock = new KeyedLock<number>();
      interface Call {
        keys: number[];
        isRunning: boolean;
        isPlain: boolean;
        end: PromiseWithResolvers<void>;
        controller: AbortController;
      }
      const live = new Set<Call>();
      const outcomes: Promise<unknown>[] = [];
      const those = (isRunning: boolean) =>
        [...live].filter((call) => call.isRunning === isRunning);
      const overlap = (a: Call, b: Call) =>
        a !== b && a.keys.some((key) => b.keys.includes(key));
      const check = async () => {
        await settle();
        const [running, waiting] = [those(true), those(false)];
        for (const a of running) assert(!running.some((b) => overlap(a, b)));
        // Each waiter is held up by a running call, itself or through other waiters.
        const reached = new Set(running);
        for (const a of reached) {
          for (const b of waiting) if (overlap(a, b)) reached.add(b);
        }
        assertEquals(reached.size, live.size);
        const keys = new Set([...live].flatMap((call) => call.keys));
        assertEquals(lock.size, keys.size);
      };
      const finish = (call: Call | undefined) => {
        live.delete(call!);
        call?.end.resolve();
      };
      for (const step of steps) {
        if ("finish" in step) {
          finish(those(true)[step.finish % those(true).length]);
        } else if ("abort" in step) {
          const able = those(false).filter((call) => !call.isPlain);
          const call = able[step.abort % able.length];
          live.delete(call);
          call?.controller.abort(new Aborted());
        } else {
          const call = {
            keys: "one" in step ? [step.one] : step.many,
            isRunning: false,
            isPlain: "one" in step && step.isPlain,
            end: Promise.withResolvers<void>(),
            controller: new AbortController(),
          };
          live.add(call);
          const fn = () => (call.isRunning = true, call.end.promise);
          const { signal } = call.controller;
          const outcome = "one" in step
            ? lock.withLock(step.one, fn, call.isPlain ? {} : { signal })
            : lock.withLocks(step.many, fn, { signal });
          outcomes.push(outcome.catch(() => assert(!call.isRunning)));
        }
        await check();
      }
      while (live.size > 0) {
        finish(those(true)[0]);
        await check();
      }
      await Promise.all(outcomes);
    }),
    { numRuns: 300 },
  );
});
