import { assertEquals } from "@std/assert";
import { CountDownLatch } from "../../sync/mod.ts";
import { KINDS, Line, test, threads, wait } from "./_support.ts";

test("CountDownLatch opens for every kind of waiter at zero, and not before", async () => {
  const latch = new CountDownLatch(2);
  const line = new Line(latch);
  for (const kind of [...KINDS, ...KINDS]) {
    await line.add(
      kind,
      (manner, latch) => wait(manner, latch, "await").then(() => latch.count),
      latch,
    );
  }
  latch.countDown();
  assertEquals([latch.count, latch.queueLength], [1, 6]);
  latch.countDown();
  assertEquals(await line.all(), [0, 0, 0, 0, 0, 0]);
});

test("CountDownLatch stays open, and at zero", async () => {
  const latch = new CountDownLatch(0);
  latch.countDown();
  latch.awaitSync();
  await latch.await({ timeout: 0 });
  assertEquals(latch.count, 0);
});

test("CountDownLatch loses no count among threads", async () => {
  const latch = new CountDownLatch(40_001);
  await Promise.all((await threads(4)).map((thread) =>
    thread.run((latch) => {
      for (let i = 0; i < 10_000; i++) latch.countDown();
    }, latch)
  ));
  assertEquals(latch.count, 1);
});
