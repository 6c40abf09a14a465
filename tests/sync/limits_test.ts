import { assert, assertEquals, assertThrows } from "@std/assert";
import {
  BlockingQueue,
  CountDownLatch,
  CyclicBarrier,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
} from "../../sync/mod.ts";
import { fails, POLICIES, test, times, until, words } from "./_support.ts";

const CROWD = 200_000;

/** Gives a way to wait, and a way to let every waiter through. */
type Crowded = () => [
  (signal?: AbortSignal) => Promise<unknown>,
  () => unknown,
];

const CROWDED: Record<string, Crowded> = {
  "A shared ReentrantLock"() {
    const lock = new ReentrantLock();
    const guard = lock.tryLock()!;
    lock.toHandle();
    return [
      (signal) => lock.lock({ signal }).then((guard) => guard.unlock()),
      () => guard.unlock(),
    ];
  },
  "A fair ReadWriteLock"() {
    const { readLock, writeLock } = new ReadWriteLock({ fair: true });
    const guard = writeLock.tryLock()!;
    let calls = 0;
    return [
      (signal) =>
        (calls++ % 3 ? readLock : writeLock).withLock(() => {}, { signal }),
      () => guard.unlock(),
    ];
  },
  CountDownLatch() {
    const latch = new CountDownLatch(1);
    return [(signal) => latch.await({ signal }), () => latch.countDown()];
  },
  Semaphore() {
    const semaphore = new Semaphore(0);
    let calls = 0;
    return [
      (signal) =>
        semaphore.acquire({ signal, permits: 1 + calls++ % 3 }).then((permit) =>
          permit.release()
        ),
      () => semaphore.release(3),
    ];
  },
  BlockingQueue() {
    const queue = new BlockingQueue(16);
    return [(signal) => queue.take({ signal }), async () => {
      for (let i = 0; i < CROWD / 2; i++) await queue.put(i);
    }];
  },
};

// Quadratic work would take far longer than the deadline.
for (const [title, make] of Object.entries(CROWDED)) {
  test(`${title} serves 200 000 async waiters, of which half abort`, async () => {
    const [wait, open] = make();
    const controller = new AbortController();
    const counts = { served: 0, aborted: 0 };
    const [served, aborted] = [() => counts.served++, () => counts.aborted++];
    for (let i = 0; i < CROWD; i++) {
      wait(i % 2 ? controller.signal : undefined).then(served, aborted);
    }
    controller.abort();
    await open();
    await until(() => counts.served + counts.aborted === CROWD);
    assertEquals(counts, { served: CROWD / 2, aborted: CROWD / 2 });
  });
}

test("CyclicBarrier gathers 200 000 async parties", async () => {
  const barrier = new CyclicBarrier(CROWD);
  const indexes = await Promise.all(times(CROWD, () => barrier.await()));
  assert(indexes.every((index, arrival) => index === CROWD - 1 - arrival));
});

test("ReentrantLock serves 256 blocked threads", async () => {
  const locks = POLICIES.map(([, fair]) => new ReentrantLock({ fair }));
  const guards = locks.map((lock) => lock.tryLock()!);
  const total = words();
  const handles = locks.map((lock) => lock.toHandle());
  const workers = times(256, () => {
    const url = import.meta.resolve("./_crowd_main.ts");
    const worker = new Worker(url, { type: "module" });
    worker.postMessage({ handles, total });
    return worker;
  });
  try {
    for (const [index, lock] of locks.entries()) {
      await until(() => lock.queueLength === 256, 120_000);
      guards[index].unlock();
      await until(() => total[0] === 256 * (index + 1));
    }
  } finally {
    for (const worker of workers) worker.terminate();
  }
}, 150_000);

for (const isShared of [false, true]) {
  test(`ReentrantLock${isShared ? ", shared," : ""} refuses a 513th place, and is unharmed`, async () => {
    const lock = new ReentrantLock({ name: "accounts" });
    if (isShared) lock.toHandle();
    const conditions = times(512, () => lock.newCondition());
    const waiters = [];
    for (const condition of conditions) {
      const guard = await lock.lock();
      waiters.push(condition.await(guard).then(() => guard.unlock()));
    }
    const [guard, extra] = [await lock.lock(), lock.newCondition()];
    await fails(extra.await(guard), RangeError, "accounts", "512");
    lock.toHandle();
    assertThrows(() => extra.awaitSync(guard), RangeError, "512");
    for (const condition of conditions) condition.signal();
    guard.unlock();
    await Promise.all(waiters);
    assertEquals([lock.isLocked, lock.queueLength], [false, 0]);
  });
}
