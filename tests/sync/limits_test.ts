import { assertEquals, assertThrows } from "@std/assert";
import { ReentrantLock } from "../../sync/mod.ts";
import { deno } from "../_support/project.ts";
import { fails, test, times } from "./_support.ts";

test("ReentrantLock serves 256 blocked threads", async () => {
  const { stdout } = await deno(["run", "-A", "tests/sync/_crowd.ts", "256"], {
    timeout: 140_000,
  });
  assertEquals(stdout, "default: 256\nfair: 512\n");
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
