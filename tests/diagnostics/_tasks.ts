import {
  type BlockingQueue,
  type CyclicBarrier,
  defineTasks,
  ReadWriteLock,
  type ReentrantLock,
} from "../../mod.ts";

type AnyLock = ReentrantLock | ReadWriteLock;

export const sleep = (ms: number) =>
  new Promise((resolve) => setTimeout(resolve, ms));

const reading = (lock: AnyLock) =>
  lock instanceof ReadWriteLock ? lock.readLock : lock;
const writing = (lock: AnyLock) =>
  lock instanceof ReadWriteLock ? lock.writeLock : lock;

export const tasks = defineTasks(import.meta.url, {
  nest: (
    outer: AnyLock,
    inner: AnyLock,
    both: CyclicBarrier,
    timeout?: number,
  ) =>
    reading(outer).withLock(async () => {
      await both.await();
      await writing(inner).withLock(() => {}, { timeout });
    }),
  nestSync(
    outer: AnyLock,
    inner: AnyLock,
    both: CyclicBarrier,
    timeout?: number,
  ) {
    using _outer = reading(outer).lockSync();
    both.awaitSync();
    using _inner = writing(inner).lockSync({ timeout });
  },
  async nestGuards(
    outer: ReentrantLock,
    inner: ReentrantLock,
    both: CyclicBarrier,
  ) {
    using _outer = await outer.lock();
    await both.await();
    using _inner = await inner.lock();
  },
  inOrder: (outer: ReentrantLock, inner: ReentrantLock) =>
    outer.withLock(() => inner.withLock(() => {})),
  touch: (lock: ReentrantLock) => lock.withLock(() => {}),
  touchSync: (lock: ReentrantLock) => lock.withLockSync(() => {}),
  hold: (lock: ReentrantLock, ms: number) =>
    lock.withLock(() => sleep(ms)).then(() => {}),
  spin(lock: ReentrantLock) {
    using _guard = lock.lockSync();
    while (true) this.throwIfCancelled();
  },
  fill(queue: BlockingQueue<number>) {
    while (true) queue.putSync(1);
  },
  take: (queue: BlockingQueue<number>) => queue.take(),
  async takeThenCompute(queue: BlockingQueue<number>, ms: number) {
    await queue.take();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  },
  *count() {
    for (let i = 0;; i++) yield i;
  },
});
