// Condition waits among the nested holds of one `withLock`.
import { assert, assertEquals, assertFalse } from "@std/assert";
import {
  IllegalLockStateError,
  type LockGuard,
  ReadWriteLock,
  TimeoutError,
  withoutLocks,
} from "../../sync/mod.ts";
import {
  Aborted,
  EXCLUSIVE_LOCKS,
  fails,
  sleep,
  test,
  times,
  until,
} from "./_support.ts";

for (const { title, make } of EXCLUSIVE_LOCKS) {
  const subject = `Condition of a ${title}`;
  const setUp = () => {
    const made = make();
    return { ...made, condition: made.lock.newCondition() };
  };

  test(`${subject} releases a wait's ancestors, and lets queued siblings in`, async () => {
    const { lock, condition, isLocked } = setUp();
    const order: string[] = [];
    const family = lock.withLock(async (parent) => {
      await Promise.all([
        lock.withLock(async (guard) => {
          await sleep();
          await condition.await(guard);
          assert(parent.isHeld && guard.isHeld);
          order.push("waiter");
        }),
        lock.withLock(() => order.push("sibling")),
      ]);
      await lock.withLock(() => order.push("parent"));
    });
    await until(() => order.length > 0);
    await lock.withLock(() => (order.push("outsider"), condition.signal()));
    await family;
    assertEquals(order, ["sibling", "outsider", "waiter", "parent"]);
    assertFalse(isLocked());
  });

  const OPTIONS = {
    "no options": () => undefined,
    "an owner": (owner: LockGuard) => ({ owner }),
    "limits": () => ({ timeout: 20_000, signal: new AbortController().signal }),
  };
  for (const [name, optionsFor] of Object.entries(OPTIONS)) {
    test(`${subject} gives turns again to siblings with ${name} once the wait returns`, async () => {
      const { lock, condition, isLocked } = setUp();
      let inside = 0;
      const alone = async () => {
        assertEquals(++inside, 1);
        await sleep(2);
        inside--;
      };
      await lock.withLock((parent) =>
        Promise.all([
          lock.withLock((guard) => condition.await(guard).then(alone)),
          lock.withLock(
            () => (condition.signal(), alone()),
            optionsFor(parent),
          ),
          sleep().then(() => lock.withLock(alone, optionsFor(parent))),
          sleep(3).then(() => lock.withLock(alone, optionsFor(parent))),
        ])
      );
      assertFalse(isLocked());
    });
  }

  test(`${subject} lets a sibling give up while it queues outside`, async () => {
    const { lock, whole, condition } = setUp();
    const controller = new AbortController();
    const { signal } = controller;
    await lock.withLock(async () => {
      const waiter = lock.withLock((guard) => condition.await(guard));
      const outsider = await withoutLocks(() => lock.lock());
      await fails(lock.lock({ timeout: 1 }), TimeoutError);
      const sibling = lock.lock({ signal });
      controller.abort(new Aborted());
      await fails(sibling, Aborted);
      assertEquals(whole.queueLength, 0);
      condition.signal();
      outsider.unlock();
      await waiter;
    });
  });

  test(`${subject} refuses a wait while a parallel nested hold is in use`, async () => {
    const { lock, condition } = setUp();
    await lock.withLock(async (parent) => {
      const refuses = () =>
        fails(
          Promise.try(() => condition.await(parent)),
          IllegalLockStateError,
        );
      const { promise, resolve } = Promise.withResolvers<void>();
      const child = lock.withLock(() => promise);
      await refuses();
      resolve();
      await child;
      using _guard = await lock.lock();
      await refuses();
    });
  });

  test(`${subject} takes an ancestor's guard from inside a child`, async () => {
    const { lock, condition } = setUp();
    await lock.withLock((parent) =>
      lock.withLock(async (child) => {
        await fails(condition.await(parent, { timeout: 1 }), TimeoutError);
        assert(parent.isHeld && child.isHeld);
      })
    );
  });

  test(`${subject} lets parallel children wait for each other`, async () => {
    const { lock, condition, isLocked } = setUp();
    let turn = 3;
    await lock.withLock(() =>
      Promise.all(times(4, (id) =>
        lock.withLock(async (guard) => {
          await condition.waitFor(guard, () => turn === id);
          turn--;
          condition.signalAll();
        })))
    );
    assertEquals([turn, isLocked()], [-1, false]);
  });

  test(`${subject} resumes waiting siblings one at a time`, async () => {
    const { lock, condition, isLocked } = setUp();
    let total = 0;
    const child = () =>
      lock.withLock(async (guard) => {
        await condition.await(guard);
        const seen = total;
        await lock.withLock(() => sleep());
        total = seen + 1;
      });
    const family = lock.withLock(() => Promise.all(times(3, child)));
    await until(() => condition.waiterCount === 3);
    await lock.withLock(() => condition.signalAll());
    await Promise.all([family, lock.withLock(() => total++)]);
    assertEquals([total, isLocked()], [4, false]);
  });
}

test("Condition.await() gives up the read holds of a writer too", async () => {
  const lock = new ReadWriteLock();
  const condition = lock.writeLock.newCondition();
  const waiter = lock.writeLock.withLock((guard) =>
    lock.readLock.withLock(async () => {
      await condition.await(guard);
      return [lock.isWriteLocked, lock.readLockCount];
    })
  );
  await until(() => condition.waiterCount === 1);
  await lock.writeLock.withLock(() => condition.signal());
  assertEquals(await waiter, [true, 1]);
});

test("Condition.await() is refused while a child reads", async () => {
  const { readLock, writeLock } = new ReadWriteLock();
  await writeLock.withLock(async (guard) => {
    const { promise, resolve } = Promise.withResolvers<void>();
    const reader = readLock.withLock(() => promise);
    const waiter = Promise.try(() => writeLock.newCondition().await(guard));
    await fails(waiter, IllegalLockStateError);
    resolve();
    await reader;
  });
});

test("Condition.await() calls back a sibling that queued outside to read", async () => {
  const lock = new ReadWriteLock({ fair: true });
  const { readLock, writeLock } = lock;
  const condition = writeLock.newCondition();
  await writeLock.withLock(async () => {
    const waiter = writeLock.withLock((guard) => condition.await(guard));
    const outsider = await withoutLocks(() => writeLock.lock());
    condition.signal();
    const reader = readLock.withLock(() => lock.readLockCount);
    outsider.unlock();
    assertEquals(await Promise.all([waiter, reader]), [undefined, 1]);
  });
  assertEquals([lock.isWriteLocked, lock.readLockCount], [false, 0]);
});
