import { assertEquals, assertThrows } from "@std/assert";
import { AtomicBoolean, AtomicInteger, AtomicLong } from "../../sync/mod.ts";
import { test, thread, threads } from "./_support.ts";

// `AtomicLong` has the same methods over bigint, so one body serves both.
const NUMBERS = [
  [AtomicInteger, Number, 2 ** 31 - 1],
  [AtomicLong, BigInt, 2n ** 63n - 1n],
] as unknown as [typeof AtomicInteger, (n: number) => number, number][];

for (const [Atomic, n, max] of NUMBERS) {
  for (const isShared of [false, true]) {
    test(`${Atomic.name}${isShared ? ", shared," : ""} gives Java's results`, () => {
      assertEquals(new Atomic().get(), n(0));
      const atomic = new Atomic(n(5));
      if (isShared) atomic.toHandle();
      assertEquals([
        atomic.getAndSet(n(7)),
        atomic.compareAndSet(n(5), n(1)),
        atomic.compareAndSet(n(7), n(-1)),
        atomic.getAndAdd(n(3)),
        atomic.addAndGet(n(3)),
        atomic.incrementAndGet(),
        atomic.decrementAndGet(),
        atomic.updateAndGet((value) => value * n(2)),
      ], [n(5), false, true, n(-1), n(5), n(6), n(5), n(10)]);
      atomic.set(max);
      assertEquals(atomic.incrementAndGet(), -max - n(1));
      assertEquals(atomic.decrementAndGet(), max);
      assertEquals(atomic.addAndGet(n(2)), -max);
    });
  }

  test(`${Atomic.name} refuses a value that it cannot hold`, () => {
    const atomic = new Atomic(n(3));
    for (
      const [bad, type] of [[max + n(1), RangeError], ["1", TypeError]] as const
    ) {
      const value = bad as number;
      assertThrows(() => new Atomic(value), type);
      assertThrows(() => atomic.set(value), type);
      assertThrows(() => atomic.getAndSet(value), type);
      assertThrows(() => atomic.compareAndSet(n(3), value), type);
      assertThrows(() => atomic.compareAndSet(value, n(3)), type);
      assertThrows(() => atomic.getAndAdd(value), type);
      assertThrows(() => atomic.addAndGet(value), type);
      assertThrows(() => atomic.updateAndGet(() => value), type);
    }
    assertEquals(atomic.get(), n(3));
  });

  test(`${Atomic.name} loses no update among threads`, async () => {
    const atomic = new Atomic(n(1));
    await Promise.all(
      (await threads(4)).map((thread) =>
        thread.run(
          (atomic, one) => {
            for (let i = 0; i < 10_000; i++) {
              atomic.incrementAndGet();
              atomic.updateAndGet((value) => value + one);
            }
          },
          atomic,
          n(1),
        )
      ),
    );
    assertEquals(atomic.get(), n(80_001));
  });

  test(`${Atomic.name}.updateAndGet() runs again after a change, also one that shares it`, () => {
    const atomic = new Atomic();
    const result = atomic.updateAndGet((value) => {
      atomic.toHandle();
      atomic.compareAndSet(n(0), n(10));
      return value + n(1);
    });
    assertEquals([result, atomic.get()], [n(11), n(11)]);
  });
}

test("AtomicBoolean gives Java's results, across threads", async () => {
  assertEquals(new AtomicBoolean().get(), false);
  const flag = new AtomicBoolean(true);
  const results = await (await thread()).run((flag) => [
    flag.compareAndSet(false, true),
    flag.getAndSet(false),
    flag.compareAndSet(false, true),
  ], flag);
  assertEquals([...results, flag.getAndSet(true)], [false, true, true, true]);
  flag.set(false);
  assertEquals([flag.compareAndSet(true, true), flag.get()], [false, false]);
});
