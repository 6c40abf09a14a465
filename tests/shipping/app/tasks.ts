import {
  type AtomicInteger,
  CompletableFuture,
  type CountDownLatch,
  defineTasks,
  type ReentrantLock,
} from "@latchwork/concurrent";

/** Reads, yields and writes, so that only the lock keeps an update from being lost. */
export async function add(lock: ReentrantLock, total: AtomicInteger) {
  for (let i = 0; i < 200; i++) {
    await lock.withLock(async () => total.set(await total.get() + 1));
  }
}

export default defineTasks(import.meta.url, {
  add,
  addBlocking(lock: ReentrantLock, total: AtomicInteger, gate: CountDownLatch) {
    gate.countDown();
    gate.awaitSync();
    for (let i = 0; i < 20_000; i++) {
      lock.withLockSync(() => total.set(total.get() + 1));
    }
  },
  increment(from: number, to: number, cells: Int32Array) {
    for (let i = from; i < to; i++) Atomics.add(cells, i, 1);
    return to - from;
  },
  allocate: () => new Int32Array(new SharedArrayBuffer(4)).fill(5),
  echo: (value: unknown) => value,
  pause: (ms: number) => CompletableFuture.delay(ms),
  fail() {
    throw Object.assign(new RangeError("too far"), { code: 7 });
  },
  *count(to: number) {
    for (let n = 1; n <= to; n++) yield n;
  },
  async waitForCancel(started: CountDownLatch, aborted: CountDownLatch) {
    this.signal.addEventListener("abort", () => aborted.countDown());
    started.countDown();
    await aborted.await();
  },
  spinHolding(lock: ReentrantLock) {
    lock.lockSync();
    while (true);
  },
  async crashHolding(lock: ReentrantLock) {
    await lock.lock();
    setTimeout(() => {
      throw new Error("from a timer");
    });
    await new Promise(() => {});
  },
});
