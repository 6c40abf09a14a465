import { AsyncLocalStorage } from "node:async_hooks";
import { assert, assertEquals, assertFalse, assertThrows } from "@std/assert";
import {
  CompletableFuture,
  CompletionService,
  DeadlockError,
  type ExclusiveLock,
  IllegalLockStateError,
  type LockGuard,
  type LockOptions,
  ReentrantLock,
  ScheduledExecutor,
  TaskPool,
  TimeoutError,
  withoutLocks,
} from "../../mod.ts";
import {
  EXCLUSIVE_LOCKS,
  fails,
  sleep,
  test,
  times,
  until,
} from "./_support.ts";

/** Runs `body` over every exclusive lock, shared or not, and checks that it ends up free. */
function rule(
  name: string,
  body: (lock: ExclusiveLock, state: { queueLength: number }) => unknown,
) {
  for (const { title, make } of EXCLUSIVE_LOCKS) {
    for (const isShared of [false, true]) {
      test(`${title}${isShared ? ", shared," : ""} ${name}`, async () => {
        const { lock, whole, isLocked } = make("accounts");
        if (isShared) whole.toHandle();
        await body(lock, whole);
        assertEquals([isLocked(), whole.queueLength], [false, 0]);
        lock.tryLock()!.unlock();
      });
    }
  }
}

const noop = () => {};

function assertBlockingFormsEnter(lock: ExclusiveLock, options?: LockOptions) {
  lock.lockSync(options).unlock();
  lock.tryLock(options)!.unlock();
  assert(lock.withLockSync((guard) => guard.isHeld, options));
}

async function assertAllFormsEnter(lock: ExclusiveLock, options?: LockOptions) {
  assertBlockingFormsEnter(lock, options);
  (await lock.lock(options)).unlock();
  assert(await lock.withLock((guard) => guard.isHeld, options));
}

async function assertNoFormEnters(lock: ExclusiveLock) {
  assertEquals(lock.tryLock(), undefined);
  assertThrows(() => lock.lockSync(), DeadlockError, "accounts");
  assertThrows(() => lock.withLockSync(noop), DeadlockError);
  assertThrows(() => lock.lockSync({ timeout: 5000 }), DeadlockError);
  assertThrows(() => lock.lockSync({ timeout: 0 }), TimeoutError);
  await fails(lock.lock({ timeout: 0 }), TimeoutError);
  await fails(lock.withLock(noop, { timeout: 1 }), TimeoutError);
}

/** Reads, yields and writes, so that an overlap loses an update. */
function counter() {
  const state = {
    total: 0,
    add: async () => {
      const seen = state.total;
      await sleep();
      state.total = seen + 1;
    },
  };
  return state;
}

rule(
  "is re-entered from inside withLock(), across awaits",
  (lock) =>
    lock.withLock(async (guard) => {
      await assertAllFormsEnter(lock);
      await sleep();
      await assertAllFormsEnter(lock);
      await lock.withLock(() => assertAllFormsEnter(lock));
      await new ReentrantLock().withLock(() => assertAllFormsEnter(lock));
      assert(guard.isHeld);
    }),
);

rule("is not re-entered from outside withLock()", async (lock) => {
  const { promise, resolve } = Promise.withResolvers<void>();
  const holder = lock.withLock(() => promise);
  await sleep();
  await assertNoFormEnters(lock);
  resolve();
  await holder;
});

rule("passes on a callback's value or error, and lets go", async (lock) => {
  const raise = () => {
    throw new RangeError("mine");
  };
  assertEquals(await lock.withLock(() => 1), 1);
  assertEquals(await lock.withLock(() => sleep().then(() => 2)), 2);
  assertEquals(lock.withLockSync(() => 3), 3);
  await fails(lock.withLock(raise), RangeError, "mine");
  await fails(lock.withLock(() => sleep().then(raise)), RangeError, "mine");
  assertThrows(() => lock.withLockSync(raise), RangeError, "mine");
});

rule("lets a callback release its own guard early", async (lock) => {
  lock.withLockSync((guard) => guard.unlock());
  let other: LockGuard | undefined;
  await lock.withLock(async (guard) => {
    guard.unlock();
    other = await withoutLocks(() => lock.lock());
    await assertNoFormEnters(lock);
  });
  assert(other!.isHeld);
  other!.unlock();
});

rule("is re-entered in withLockSync() by blocking forms only", async (lock) => {
  const order: string[] = [];
  const { later } = lock.withLockSync(() => {
    assertBlockingFormsEnter(lock);
    lock.withLockSync(() => assertBlockingFormsEnter(lock));
    const later = lock.withLock(() => order.push("async"));
    order.push("holder");
    return { later };
  });
  await later;
  assertEquals(order, ["holder", "async"]);
});

rule("is re-entered after lockSync() until microtasks run", async (lock) => {
  {
    using _outer = lock.lockSync();
    assertBlockingFormsEnter(lock);
  }
  using guard = lock.lockSync();
  await Promise.resolve();
  await assertNoFormEnters(lock);
  await assertAllFormsEnter(lock, { owner: guard });
});

for (const form of ["lock", "tryLock"] as const) {
  rule(`is re-entered after ${form}() only with its guard`, async (lock) => {
    using guard = form === "lock" ? await lock.lock() : lock.tryLock()!;
    await assertNoFormEnters(lock);
    await assertAllFormsEnter(lock, { owner: guard });
    assert(guard.isHeld);
  });
}

rule("takes { owner } from every kind of hold", async (lock) => {
  await lock.withLock((owner) =>
    withoutLocks(() => assertAllFormsEnter(lock, { owner }))
  );
  lock.withLockSync((owner) =>
    withoutLocks(() => assertBlockingFormsEnter(lock, { owner }))
  );
  using owner = lock.lockSync();
  await assertAllFormsEnter(lock, { owner });
});

rule("nests guards with one plain owner at once", async (lock) => {
  using owner = await lock.lock();
  using first = await lock.lock({ owner });
  using second = await lock.lock({ owner });
  assert(first.isHeld && second.isHeld);
});

rule("makes parallel children take turns", async (lock) => {
  const count = counter();
  const child = () => lock.withLock(count.add);
  const guarded = async () => {
    using _guard = await lock.lock();
    await count.add();
  };
  const parent = () => lock.withLock(() => Promise.all(times(2, child)));
  await parent();
  assertEquals(count.total, 2);
  await lock.withLock(() =>
    Promise.all([parent(), guarded(), child(), parent(), guarded()])
  );
  assertEquals(count.total, 9);
  using owner = await lock.lock();
  await Promise.all(times(2, () => lock.withLock(count.add, { owner })));
  assertEquals(count.total, 11);
});

rule(
  "gives the turn to a guard taken inside withLock()",
  (lock) =>
    lock.withLock(async () => {
      using guard = await lock.lock();
      await assertNoFormEnters(lock);
      await assertAllFormsEnter(lock, { owner: guard });
    }),
);

rule(
  "skips a child that gave up its turn",
  (lock) =>
    lock.withLock(async () => {
      const guard = await lock.lock();
      const controller = new AbortController();
      const leaver = lock.lock({ signal: controller.signal });
      const next = lock.withLock(() => "next");
      controller.abort(new RangeError());
      guard.unlock();
      await fails(leaver, RangeError);
      assertEquals(await next, "next");
    }),
);

rule("stays held until its last nested hold ends", async (lock) => {
  const fromScope = await lock.withLock(() => lock.lock());
  await assertNoFormEnters(lock);
  fromScope.unlock();

  const owner = await lock.lock();
  const nested = await lock.lock({ owner });
  owner.unlock();
  await assertNoFormEnters(lock);
  nested.unlock();
});

rule("keeps un-awaited children apart from outsiders", async (lock) => {
  const count = counter();
  const all: Promise<void>[] = [];
  const parent = lock.withLock(() => {
    all.push(...times(3, () => lock.withLock(count.add)));
  });
  await Promise.all([parent, lock.withLock(count.add)]);
  await Promise.all(all);
  assertEquals(count.total, 4);
});

rule("is inherited by a raw timer only while it is held", async (lock) => {
  const released = Promise.withResolvers<void>();
  let late: Promise<void> | undefined;
  await lock.withLock(async () => {
    await new Promise((resolve) =>
      setTimeout(() => resolve(assertAllFormsEnter(lock)))
    );
    late = released.promise.then(() => assertNoFormEnters(lock));
  });
  using _other = await lock.lock();
  released.resolve();
  await late;
});

rule("is not owned inside withoutLocks()", async (lock) => {
  await lock.withLock(() => withoutLocks(() => assertNoFormEnters(lock)));
  lock.withLockSync(() => {
    assertEquals(withoutLocks(() => lock.tryLock()), undefined);
    assertBlockingFormsEnter(lock);
  });
  using _guard = lock.lockSync();
  assertEquals(withoutLocks(() => lock.tryLock()), undefined);
});

type Work = () => Promise<unknown>;
const EXECUTORS: Record<string, (work: Work) => PromiseLike<unknown>> = {
  "a TaskPool": (work) => new TaskPool({ concurrency: 1 }).submit(work),
  "the scheduler": (work) => new ScheduledExecutor().schedule(work, 0),
  "a CompletionService": (work) => new CompletionService().submit(work),
  "supplyAsync()": (work) => CompletableFuture.supplyAsync(work),
  "thenRunAsync()": (work) =>
    CompletableFuture.completedFuture(0).thenRunAsync(work),
};

for (const [name, hand] of Object.entries(EXECUTORS)) {
  rule(`makes work handed to ${name} wait`, async (lock, state) => {
    const storage = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    const work = () => lock.withLock(() => seen.push(storage.getStore()));
    const { done } = await storage.run(
      "request",
      () =>
        lock.withLock(async () => {
          const done = hand(work);
          await until(() => state.queueLength + seen.length > 0);
          seen.push("holder");
          return { done };
        }),
    );
    await done;
    assertEquals(seen, ["holder", "request"]);
  });
}

rule("reports two lockSync() holds kept across an await", async (lock) => {
  const count = counter();
  const outcomes = await Promise.allSettled(times(2, async () => {
    using _guard = lock.lockSync();
    await count.add();
  }));
  const errors = outcomes.filter((outcome) => outcome.status === "rejected");
  assert(errors.length > 0, `The total is ${count.total}, with no error`);
  for (const { reason } of errors) {
    await fails(Promise.reject(reason), IllegalLockStateError, "withLock");
  }
});

rule("reports a re-entered lockSync() hold that outlives its run", async (
  lock,
) => {
  const guard = lock.lockSync();
  lock.withLockSync(noop);
  await sleep();
  assertThrows(() => guard.unlock(), IllegalLockStateError, "withLock");
  assertFalse(guard.isHeld);
});

rule("refuses a thenable from a withLockSync() callback", (lock) => {
  // @ts-expect-error: the types refuse it too
  assertThrows(() => lock.withLockSync(() => Promise.resolve()), TypeError);
  assertThrows(
    () => lock.withLockSync(() => ({ then() {} } as unknown)),
    TypeError,
  );
});

rule("says how to re-enter when lock() times out on itself", async (lock) => {
  using _guard = await lock.lock();
  const texts = ["accounts", "this thread", "owner", "withLock"];
  await fails(lock.lock({ timeout: 1 }), TimeoutError, ...texts);
});

rule("runs each of 100 callers in its own async context", async (lock) => {
  const storage = new AsyncLocalStorage<number>();
  const read = async () => [storage.getStore(), await 0, storage.getStore()];
  const seen = await Promise.all(
    times(
      100,
      (id) =>
        storage.run(
          id,
          () => lock.withLock(id % 2 ? read : () => lock.withLock(read)),
        ),
    ),
  );
  assertEquals(seen, times(100, (id) => [id, 0, id]));
});

rule("does not pass ownership to the next waiter's context", async (lock) => {
  const other = new ReentrantLock();
  const guard = await lock.lock();
  const waiter = lock.withLock(() => other.tryLock());
  await other.withLock(async () => {
    guard.unlock();
    assertEquals(await waiter, undefined);
  });
});

test("ReentrantLock.holdCount counts nested holds", async () => {
  const lock = new ReentrantLock();
  const counts = [lock.holdCount];
  await lock.withLock(async () => {
    counts.push(lock.holdCount);
    await lock.withLock(() =>
      lock.withLockSync(() => counts.push(lock.holdCount))
    );
    counts.push(lock.holdCount);
  });
  assertEquals([...counts, lock.holdCount], [0, 1, 3, 1, 0]);
});

test("ReentrantLock.fromHandle() twice on one thread gives one lock", async () => {
  const lock = new ReentrantLock();
  const [first, second] = times(
    2,
    () => ReentrantLock.fromHandle(structuredClone(lock.toHandle())),
  );
  await first.withLock(() => assertAllFormsEnter(second));
  using owner = await lock.lock();
  await assertAllFormsEnter(second, { owner });
});
