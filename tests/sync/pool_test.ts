import {
  assert,
  assertEquals,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import {
  AtomicBoolean,
  AtomicInteger,
  AtomicLong,
  BlockingQueue,
  CancellationError,
  CountDownLatch,
  CyclicBarrier,
  DeadlockError,
  Once,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
} from "../../mod.ts";
import { startPool } from "./_pool.ts";
import {
  fails,
  isRaised,
  raise,
  test,
  times,
  until,
  words,
} from "./_support.ts";

function oneOfEach() {
  const [lock, table] = [new ReentrantLock(), new ReadWriteLock()];
  return {
    lock,
    condition: lock.newCondition(),
    table,
    readLock: table.readLock,
    writeLock: table.writeLock,
    latch: new CountDownLatch(1),
    semaphore: new Semaphore(0),
    barrier: new CyclicBarrier(2),
    once: new Once(),
    queue: new BlockingQueue<number>(1),
    integer: new AtomicInteger(1),
    long: new AtomicLong(1n),
    flag: new AtomicBoolean(),
  };
}

type Each = ReturnType<typeof oneOfEach>;

/** The blocking half of a dialogue that uses every primitive. */
function answer(_task: unknown, { nested }: { nested: Map<string, Each[]> }) {
  const each = nested.get("all")![0];
  each.lock.withLockSync((guard) =>
    each.condition.waitForSync(guard, () => each.flag.get())
  );
  each.latch.awaitSync();
  each.semaphore.acquireSync();
  each.writeLock.withLockSync(() =>
    each.integer.addAndGet(each.queue.takeSync())
  );
  each.readLock.withLockSync(() =>
    each.long.addAndGet(BigInt(each.table.readLockCount))
  );
  each.once.runSync(() => {});
  each.barrier.awaitSync();
  return each;
}

for (const origin of ["arguments", "result"]) {
  test(`WorkerPool carries every primitive in a task's ${origin}`, async () => {
    await using workers = startPool();
    const each = origin === "result"
      ? await workers.run(oneOfEach)
      : oneOfEach();
    const done = workers.run(answer, { nested: new Map([["all", [each]]]) });
    await until(() => each.condition.waiterCount === 1);
    await each.lock.withLock(
      () => (each.flag.set(true), each.condition.signal()),
    );
    each.latch.countDown();
    each.semaphore.release();
    await until(() => each.table.isWriteLocked);
    await each.queue.put(5);
    await each.barrier.await();
    const back = await done;
    assertEquals([each.integer.get(), each.long.get(), each.once.isDone], [
      6,
      2n,
      true,
    ]);
    for (const key of Object.keys(each) as (keyof Each)[]) {
      if (key !== "condition") assertStrictEquals(back[key], each[key], key);
    }
  });
}

test("WorkerPool makes a task submitted inside withLock() wait for the release", async () => {
  for (const mode of ["workers", "inline"] as const) {
    await using workers = startPool({ mode });
    const [lock, released] = [new ReentrantLock(), words()];
    const { done } = await lock.withLock(async () => {
      const done = workers.run(
        (_, lock, released) => lock.withLock(() => isRaised(released)),
        lock,
        released,
      );
      await until(() => lock.queueLength === 1);
      raise(released);
      return { done };
    });
    assert(await done);
  }
});

test("WorkerPool runs tasks while their submitter blocks on a latch", async () => {
  await using workers = startPool({ size: 4 });
  const [lock, latch, total] = [
    new ReentrantLock(),
    new CountDownLatch(100),
    words(),
  ];
  const all = times(
    100,
    (id) =>
      workers.run(
        async (_, id, lock, latch, total) => {
          if (id % 2) lock.withLockSync(() => total[0]++);
          else await lock.withLock(async () => total[0] = await total[0] + 1);
          latch.countDown();
        },
        id,
        lock,
        latch,
        total,
      ),
  );
  latch.awaitSync();
  assertEquals(total[0], 100);
  await Promise.all(all);
});

test("WorkerPool in inline mode is named by a blocking wait that depends on it", async () => {
  await using workers = startPool({ mode: "inline" });
  const [latch, unrelated] = times(2, () => new CountDownLatch(1));
  const done = workers.run((_, latch) => latch.countDown(), latch);
  assertThrows(
    () => latch.awaitSync({ timeout: 5000 }),
    DeadlockError,
    "inline",
  );
  assertThrows(() => unrelated.awaitSync(), DeadlockError, "inline");
  await done;
});

for (const form of ["async", "blocking"]) {
  for (const end of ["cancel()", "shutdownNow()"]) {
    test(`WorkerPool ends a task's ${form} waits on ${end}, leaving no place or hold`, async () => {
      for (const primitive of ["lock", "condition", "barrier"]) {
        await using workers = startPool();
        const [each, unwound] = [oneOfEach(), words()];
        const guard = primitive === "lock" ? each.lock.tryLock() : undefined;
        const done = workers.run(
          async (task, each, unwound, { primitive, form, end }) => {
            // `shutdownNow` also ends the waits that were given no signal.
            const options = {
              signal: end === "cancel()" ? task.signal : undefined,
            };
            const suffix = form === "async" ? "" : "Sync";
            try {
              if (primitive === "lock") {
                await each.lock[`lock${suffix}`](options);
              } else if (primitive === "barrier") {
                await each.barrier[`await${suffix}`](options);
              } else {await each.lock.withLock((guard) =>
                  each.condition[`await${suffix}`](guard, options)
                );}
            } catch (error) {
              if (error instanceof CancellationError) raise(unwound);
            }
          },
          each,
          unwound,
          { primitive, form, end },
        );
        const waiting = () =>
          each.lock.queueLength + each.condition.waiterCount +
          each.barrier.numberWaiting;
        await until(() => waiting() === 1);
        if (end === "cancel()") done.cancel();
        else workers.pool.shutdownNow();
        await fails(done, CancellationError);
        await until(() => isRaised(unwound));
        guard?.unlock();
        assertEquals([waiting(), each.barrier.isBroken], [
          0,
          primitive === "barrier",
        ]);
        assert(each.lock.tryLock());
      }
    });
  }
}

test("Condition passes on a signal whose waiter is stopped by shutdownNow()", async () => {
  await using workers = startPool();
  const { lock, condition } = oneOfEach();
  const wait = (_: unknown, lock: Each["lock"], condition: Each["condition"]) =>
    lock.withLock((guard) => condition.await(guard));
  const stopped = workers.run(wait, lock, condition);
  await until(() => condition.waiterCount === 1);
  const next = wait(undefined, lock, condition);
  await until(() => condition.waiterCount === 2);
  await lock.withLock(async () => {
    condition.signal();
    workers.pool.shutdownNow();
    await workers.pool.awaitTermination();
  });
  await fails(stopped, CancellationError);
  await next;
});
