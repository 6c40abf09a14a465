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

const nap = (ms: number) =>
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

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
  readBehindWriter(
    held: ReentrantLock,
    lock: ReadWriteLock,
    all: CyclicBarrier,
  ) {
    using _held = held.lockSync();
    all.awaitSync();
    while (lock.queueLength < 1) nap(1);
    using _read = lock.readLock.lockSync();
  },
  writeThird(lock: ReadWriteLock, all: CyclicBarrier) {
    all.awaitSync();
    while (lock.queueLength < 2) nap(1);
    using _write = lock.writeLock.lockSync();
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
    nap(ms);
  },
  *count() {
    for (let i = 0;; i++) yield i;
  },
});
