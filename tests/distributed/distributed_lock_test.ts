import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import { runWithoutLocks } from "../../_internal/lock_context.ts";
import {
  DeadlockError,
  IllegalLockStateError,
  TimeoutError,
} from "../../_internal/errors.ts";
import { DistributedLock, LeaseLostError } from "../../distributed/mod.ts";
import { ReentrantLock } from "../../sync/mod.ts";
import { test, until } from "../_support/deadline.ts";
import { altered } from "./_lock_suite.ts";
import { MemoryStore, pass } from "./_memory_store.ts";

const never = () => new Promise<never>(() => {});
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

test("DistributedLockGuard.unlock() aborts the signal before the store hears of it", async () => {
  const store = new MemoryStore();
  let wasAborted = false;
  const guard = await new DistributedLock(
    altered(store, {
      release(...args) {
        wasAborted = guard.signal.aborted;
        return store.release(...args);
      },
    }),
    "a",
  ).lock();
  await guard.unlock();
  assertEquals([wasAborted, guard.isHeld, store.holder], [
    true,
    false,
    undefined,
  ]);
  await assertRejects(() => guard.unlock(), IllegalLockStateError);
  await guard[Symbol.asyncDispose]();
});

test("DistributedLockGuard.unlock() resolves if the store fails or hangs", async () => {
  using time = new FakeTime();
  for (const release of [() => Promise.reject(new Error("down")), never]) {
    const store = altered(new MemoryStore(), { release });
    const lock = new DistributedLock(store, "a", { lease: 1000 });
    const results = Promise.all([1, 2].map((n) => lock.withLock(() => n)));
    await pass(time, 3000);
    assertEquals(await results, [1, 2]);
  }
});

test("DistributedLock.withLock() releases and passes on the callback's error", async () => {
  const store = new MemoryStore();
  const error = new Error("boom");
  const failing = new DistributedLock(store, "a").withLock(() => {
    throw error;
  });
  assertStrictEquals(await assertRejects(() => failing), error);
  assertEquals(store.holder, undefined);
});

test("DistributedLock.withLock() rejects if the lease was taken while it ran", async () => {
  using time = new FakeTime();
  const store = new MemoryStore();
  const rejection = assertRejects(
    () =>
      new DistributedLock(store, "a", { lease: 1000 }).withLock(
        ({ signal }) => {
          store.holder = "another";
          return new Promise((resolve) => signal.onabort = resolve);
        },
      ),
    LeaseLostError,
    "someone else",
  );
  await pass(time, 250);
  await rejection;
  assertEquals(store.holder, "another");
});

test("DistributedLock survives two failed renewals, and names the cause after three", async () => {
  using time = new FakeTime();
  const store = new MemoryStore();
  const error = new Error("down");
  let failures = 2;
  const flaky = altered(store, {
    renew: (...args) =>
      failures-- > 0 ? Promise.reject(error) : store.renew(...args),
  });
  const guard = await new DistributedLock(flaky, "a", { lease: 1000 }).lock();
  const { signal } = guard;
  await pass(time, 1000);
  failures = 3;
  await pass(time, 790);
  assert(!signal.aborted);
  await pass(time, 10);
  assertStrictEquals(signal.reason.cause, error);
  await assertRejects(() => guard.unlock(), LeaseLostError);
});

test("DistributedLock counts a lease from the request, not from a slow answer", async () => {
  using time = new FakeTime();
  const store = new MemoryStore();
  let renewals = 0;
  const slow = altered(store, {
    async renew(...args) {
      if (renewals++ > 0) return never();
      const isRenewed = await store.renew(...args);
      await sleep(500);
      return isRenewed;
    },
  });
  const { signal } = await new DistributedLock(slow, "a", { lease: 1000 })
    .lock();
  await pass(time, 1040);
  assert(!signal.aborted);
  await pass(time, 10);
  assertInstanceOf(signal.reason, LeaseLostError);
});

test("DistributedLockGuard.isHeld is false after a stall, before any timer has run", async () => {
  const lock = new DistributedLock(new MemoryStore(), "a", { lease: 100 });
  const guard = await lock.lock();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
  assertEquals(guard.isHeld, false);
  await using next = await lock.lock();
  assertEquals(next.token, 2);
});

test("DistributedLock.lock() asks again after a slow grant, and fails if all are slow", async () => {
  using time = new FakeTime();
  const store = new MemoryStore();
  let slowCalls = 1;
  const lock = new DistributedLock(
    altered(store, {
      async acquire(...args) {
        const token = await store.acquire(...args);
        if (slowCalls-- > 0) await sleep(900);
        return token;
      },
    }),
    "a",
    { lease: 1000 },
  );
  const held = lock.withLock((guard) => guard.isHeld);
  await pass(time, 900);
  assert(await held);
  slowCalls = Infinity;
  const rejection = assertRejects(
    () => lock.lock(),
    LeaseLostError,
    "to answer",
  );
  await pass(time, 3000);
  await rejection;
  assertEquals(store.holder, undefined);
});

test("DistributedLock.lock() releases a grant that arrives after it gave up", async () => {
  const store = new MemoryStore();
  const answer = Promise.withResolvers<void>();
  const late = altered(store, {
    acquire: (...args) => store.acquire(...args).finally(() => answer.promise),
  });
  const lock = new DistributedLock(late, "a");
  await assertRejects(() => lock.lock({ timeout: 5 }), TimeoutError);
  assert(store.holder);
  answer.resolve();
  await until(() => store.holder === undefined);
});

test("DistributedLock.lock() releases a grant whose answer was lost", async () => {
  const store = new MemoryStore();
  const lossy = altered(store, {
    acquire: (...args) =>
      store.acquire(...args).then(() => Promise.reject(new Error("reset"))),
  });
  await assertRejects(
    () => new DistributedLock(lossy, "a").lock(),
    Error,
    "reset",
  );
  await until(() => store.holder === undefined);
});

test("DistributedLock serves its own callers in order, past those who gave up", async () => {
  const store = new MemoryStore();
  let requests = 0;
  const lock = new DistributedLock(
    altered(store, {
      acquire: (...args) => (requests++, store.acquire(...args)),
    }),
    "a",
  );
  const guard = await lock.lock();
  const controller = new AbortController();
  const { signal } = controller;
  const order: number[] = [];
  const results = Promise.allSettled(
    [0, 1, 2, 3].map((n) =>
      lock.withLock(() => order.push(n), n % 2 ? {} : { signal })
    ),
  );
  assertEquals(await lock.tryLock(), undefined);
  controller.abort("enough");
  await guard.unlock();
  assertEquals((await results)[0], { status: "rejected", reason: "enough" });
  assertEquals(await assertRejects(() => lock.lock({ signal })), "enough");
  assertEquals([order, requests], [[1, 3], 3]);
});

test("DistributedLock lets another process in while one keeps taking it again", async () => {
  using time = new FakeTime();
  const store = new MemoryStore();
  const greedy = new DistributedLock(store, "a");
  let isServed = false;
  const loop = (async () => {
    while (!isServed) await greedy.withLock(() => sleep(100));
  })();
  const other = new DistributedLock(store, "a").withLock(() => isServed = true);
  await pass(time, 3000);
  assert(isServed);
  await Promise.all([loop, other]);
});

test("DistributedLock.lock() with a short timeout gets a free lock after a long hold", async () => {
  using time = new FakeTime();
  const lock = new DistributedLock(new MemoryStore(), "a");
  const first = lock.withLock(() => sleep(5000));
  await pass(time, 5000, 100);
  await first;
  assertEquals(await lock.withLock(({ token }) => token, { timeout: 50 }), 2);
});

test("DistributedLock.lock() inside its own withLock is a DeadlockError", async () => {
  const store = new MemoryStore();
  const lock = new DistributedLock(store, "a");
  let later;
  await lock.withLock(async () => {
    await sleep(1);
    const again = new DistributedLock(store, "a");
    await assertRejects(() => again.lock(), DeadlockError, "re-entrant");
    await new DistributedLock(new MemoryStore(), "a").withLock(() =>
      assertRejects(() => lock.lock(), DeadlockError)
    );
    later = runWithoutLocks(
      () => lock.withLock(({ token }) => token),
      undefined,
    );
  });
  assertEquals(await later, 2);
});

test("DistributedLock.withLock() nests with local locks", async () => {
  const local = new ReentrantLock();
  const fleet = new DistributedLock(new MemoryStore(), "a");
  const holds = await local.withLock(() =>
    fleet.withLock(async () => {
      await sleep(1);
      await new ReentrantLock().withLock(() =>
        assertRejects(() => fleet.lock(), DeadlockError)
      );
      return local.withLock(() => local.holdCount, { timeout: 5000 });
    })
  );
  assertEquals(holds, 2);
});

test("DistributedLock refuses bad arguments at the call", () => {
  const store = new MemoryStore();
  assertThrows(
    () => new DistributedLock({} as never, "a"),
    TypeError,
    "LeaseStore",
  );
  assertThrows(() => new DistributedLock(store, 1 as never), TypeError, "name");
  for (const name of ["", "a\0", "\ud800", "x".repeat(513)]) {
    assertThrows(() => new DistributedLock(store, name), RangeError, "name");
  }
  for (const lease of [30, NaN, Infinity]) {
    assertThrows(
      () => new DistributedLock(store, "a", { lease }),
      RangeError,
      "lease",
    );
  }
  const lock = new DistributedLock(store, "a");
  assertThrows(() => lock.lock({ timeout: -1 }), RangeError);
  assertThrows(() => lock.withLock(1 as never), TypeError);
  assertEquals(store.holder, undefined);
});
