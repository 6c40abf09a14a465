import { assertEquals, assertThrows } from "@std/assert";
import { ReentrantLock } from "../../sync/mod.ts";
import { fails, POLICIES, test, times, until, words } from "./_support.ts";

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
