import { assert, assertEquals, assertFalse, assertThrows } from "@std/assert";
import { BrokenBarrierError, CyclicBarrier } from "../../sync/mod.ts";
import {
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  test,
  times,
  wait,
  WAITER,
} from "./_support.ts";

function arrive(manner: Manner, barrier: CyclicBarrier) {
  return wait(manner, barrier, "await").catch((error) => {
    if (error instanceof BrokenBarrierError) return "broken";
    throw error;
  });
}

async function gather(barrier: CyclicBarrier) {
  const line = new Line(() => barrier.numberWaiting);
  for (const kind of KINDS) await line.add(kind, arrive, barrier);
  return line;
}

test("CyclicBarrier gives arrival indexes, round after round", async () => {
  const barrier = new CyclicBarrier(4);
  for (const blocking of [false, true]) {
    const line = await gather(barrier);
    assertEquals(await arrive({ blocking, timeout: 0 }, barrier), 0);
    assertEquals([await line.all(), barrier.numberWaiting], [[3, 2, 1], 0]);
  }
  assertEquals([barrier.parties, barrier.isBroken], [4, false]);
});

test("CyclicBarrier of one party never waits", async () => {
  const barrier = new CyclicBarrier(1);
  assertEquals([barrier.awaitSync(), await barrier.await()], [0, 0]);
});

test("CyclicBarrier splits the arrivals of one tick into rounds", async () => {
  const barrier = new CyclicBarrier(3);
  const indexes = await Promise.all(times(9, () => barrier.await()));
  assertEquals(indexes, [2, 1, 0, 2, 1, 0, 2, 1, 0]);
});

for (const kind of KINDS) {
  for (const exit of EXITS) {
    test(`CyclicBarrier breaks for all on the ${exit} of ${WAITER[kind]}, until reset()`, async () => {
      const barrier = new CyclicBarrier(5, { name: "phase" });
      const line = await gather(barrier);
      await (await line.addLeaver(kind, exit, arrive, barrier))();
      assertEquals(await line.all(), ["broken", "broken", "broken"]);
      assertEquals([barrier.isBroken, barrier.numberWaiting], [true, 0]);
      await fails(barrier.await(), BrokenBarrierError, "phase");
      assertThrows(() => barrier.awaitSync(), BrokenBarrierError);
      barrier.reset();
      assertFalse(barrier.isBroken);
      assertEquals(await Promise.all(times(5, () => barrier.await())), [
        4,
        3,
        2,
        1,
        0,
      ]);
    });
  }
}

test("CyclicBarrier.reset() fails the parties of the old round only", async () => {
  const barrier = new CyclicBarrier(4);
  const line = await gather(barrier);
  barrier.reset();
  const next = Promise.all(times(4, () => barrier.await()));
  assertEquals(await line.all(), ["broken", "broken", "broken"]);
  assertEquals([await next, barrier.isBroken], [[3, 2, 1, 0], false]);
});

test("CyclicBarrier keeps a finished round's outcome through an abort or reset", async () => {
  const barrier = new CyclicBarrier(2);
  const controller = new AbortController();
  const round = [barrier.await({ signal: controller.signal }), barrier.await()];
  controller.abort();
  assertFalse(barrier.isBroken);
  barrier.reset();
  assertEquals(await Promise.all(round), [1, 0]);
});

test("CyclicBarrier breaks when a party will not wait at all", async () => {
  const barrier = new CyclicBarrier(3);
  const first = fails(barrier.await(), BrokenBarrierError);
  await barrier.await({ timeout: 0 }).catch(() => {});
  await first;
  assert(barrier.isBroken);
});
