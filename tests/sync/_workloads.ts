import { assert, assertEquals } from "@std/assert";
import {
  BlockingQueue,
  CountDownLatch,
  CyclicBarrier,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
} from "../../sync/mod.ts";
import type { Workloads } from "../_support/scale/mod.ts";

/** Gives a way to wait, and a way to let every waiter through. */
type Crowded = (size: number) => [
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
  BlockingQueue(size) {
    const queue = new BlockingQueue(16);
    return [(signal) => queue.take({ signal }), async () => {
      for (let i = 0; i < size / 2; i++) await queue.put(i);
    }];
  },
};

async function serveCrowd(make: Crowded, size: number) {
  const [wait, open] = make(size);
  const controller = new AbortController();
  const counts = { served: 0, aborted: 0 };
  const [served, aborted] = [() => counts.served++, () => counts.aborted++];
  const waits = Array.from(
    { length: size },
    (_, i) => wait(i % 2 ? controller.signal : undefined).then(served, aborted),
  );
  controller.abort();
  await open();
  await Promise.all(waits);
  assertEquals(counts, { served: size / 2, aborted: size / 2 });
}

export default {
  ...Object.fromEntries(
    Object.entries(CROWDED).map(([title, make]) => [
      `${title} serves async waiters, of which half abort`,
      (size: number) => serveCrowd(make, size),
    ]),
  ),

  async "CyclicBarrier gathers async parties"(size) {
    const barrier = new CyclicBarrier(size);
    const indexes = await Promise.all(
      Array.from({ length: size }, () => barrier.await()),
    );
    assert(indexes.every((index, arrival) => index === size - 1 - arrival));
  },
} satisfies Workloads;
