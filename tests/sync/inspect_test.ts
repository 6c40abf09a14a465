import { assertEquals, assertMatch } from "@std/assert";
import * as sync from "../../sync/mod.ts";
import { heldElsewhere, Line, test, visit, words } from "./_support.ts";

const name = "jobs";

test("console.log() shows a lock's name, holder and queue", async () => {
  const lock = new sync.ReentrantLock({ name });
  assertEquals(Deno.inspect(lock), 'ReentrantLock "jobs" { free, 0 waiting }');
  const release = await heldElsewhere(lock);
  const line = new Line(lock);
  await line.add("blocking", visit, lock, words(3), 1);
  await line.add("local", visit, lock, words(3), 2);
  assertMatch(
    Deno.inspect(lock),
    /"jobs" { held by another thread .*, 2 waiting }/,
  );
  await release();
  await line.all();
  const guard = lock.tryLock()!;
  assertMatch(Deno.inspect(lock), /held by this thread, 0 waiting/);
  assertEquals(Deno.inspect(guard), 'LockGuard { holds ReentrantLock "jobs" }');
  guard.unlock();
  assertMatch(Deno.inspect(guard), /does not hold/);
});

test("console.log() shows the name and state of every other primitive", () => {
  const table = new sync.ReadWriteLock({ name });
  table.readLock.tryLock();
  const queue = new sync.BlockingQueue(2, { name });
  queue.offer(1);
  queue.close();
  const [once, barrier] = [new sync.Once({ name }), new sync.CyclicBarrier(2)];
  once.runSync(() => {});
  barrier.await({ timeout: 0 }).catch(() => {});
  const shown = [
    [table, /^ReadWriteLock "jobs" { held by 1 reader, 0 waiting }$/],
    [table.readLock, /^read lock of ReadWriteLock "jobs"/],
    [table.writeLock, /^write lock of ReadWriteLock "jobs"/],
    [
      table.writeLock.newCondition({ name: "full" }),
      /"full".*"jobs".*0 waiting/,
    ],
    [new sync.CountDownLatch(3, { name }), /"jobs".*count 3/],
    [new sync.Semaphore(2, { name }), /"jobs".*2 permits free/],
    [new sync.CyclicBarrier(2, { name }), /"jobs".*0 of 2/],
    [barrier, /^CyclicBarrier { broken }$/],
    [once, /"jobs" { done, 0 waiting }/],
    [new sync.Once(), /not done/],
    [queue, /"jobs".*1 of 2, closed/],
    [new sync.AtomicInteger(7, { name }), /"jobs".*7/],
    [new sync.AtomicLong(7n, { name }), /"jobs".*7/],
    [new sync.AtomicBoolean(true, { name }), /"jobs".*true/],
  ] as const;
  for (const [value, pattern] of shown) {
    assertMatch(Deno.inspect(value), pattern);
  }
});
