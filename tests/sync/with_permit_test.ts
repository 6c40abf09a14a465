import { AsyncLocalStorage } from "node:async_hooks";
import { assertEquals, assertThrows } from "@std/assert";
import * as fc from "fast-check";
import { Semaphore } from "../../sync/mod.ts";
import { startPool } from "./_pool.ts";
import {
  Aborted,
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  sleep,
  test,
  times,
  wait,
  WAITER,
  words,
} from "./_support.ts";

// deno-lint-ignore no-explicit-any
const bad = (value: unknown): any => value;

function useTwo(manner: Manner, semaphore: Semaphore) {
  const fn = () => semaphore.availablePermits;
  return wait(manner, semaphore, "withPermit", [fn], { permits: 2 });
}

function throwing(): never {
  throw new Aborted();
}

for (const kind of KINDS) {
  test(`Semaphore.withPermit() has the permits of ${WAITER[kind]} while its callback runs`, async () => {
    const semaphore = new Semaphore(1);
    const { done } = await new Line(semaphore).add(kind, useTwo, semaphore);
    semaphore.release(2);
    assertEquals([await done, semaphore.availablePermits], [1, 3]);
  });

  for (const exit of EXITS) {
    test(`Semaphore.withPermit() gives nothing back after the ${exit} of ${WAITER[kind]}`, async () => {
      const semaphore = new Semaphore(1);
      const line = new Line(semaphore);
      await (await line.addLeaver(kind, exit, useTwo, semaphore))();
      assertEquals([semaphore.availablePermits, semaphore.queueLength], [1, 0]);
    });
  }
}

test("Semaphore.withPermit() gives the permit back however its callback fails", async () => {
  const semaphore = new Semaphore(1);
  await fails(semaphore.withPermit(throwing), Aborted);
  await fails(semaphore.withPermit(() => sleep().then(throwing)), Aborted);
  assertThrows(() => semaphore.withPermitSync(throwing), Aborted);
  for (const fn of [async () => await 0, () => Promise.resolve()]) {
    assertThrows(() => semaphore.withPermitSync(bad(fn)), TypeError, "async");
  }
  assertEquals(semaphore.availablePermits, 1);
});

test("Semaphore.withPermit() refuses bad arguments at the call", () => {
  const semaphore = new Semaphore(1);
  for (const method of ["withPermit", "withPermitSync"] as const) {
    const call = (fn: unknown, options?: unknown) => () =>
      semaphore[method](bad(fn), bad(options));
    assertThrows(call(1), TypeError, "callback");
    assertThrows(call(throwing, { permits: -1 }), RangeError, "permits");
    assertThrows(call(throwing, { timeout: NaN }), RangeError, "timeout");
  }
  assertEquals(semaphore.availablePermits, 1);
});

test("Semaphore.withPermit() runs its callback in the caller's async context", async () => {
  const [semaphore, storage] = [new Semaphore(1), new AsyncLocalStorage()];
  const seen = times(
    3,
    (id) =>
      storage.run(id, () => semaphore.withPermit(() => storage.getStore())),
  );
  assertEquals(await Promise.all(seen), [0, 1, 2]);
});

for (const mode of ["workers", "inline"] as const) {
  test(`Semaphore.withPermit() excludes a pool's tasks, with mode "${mode}"`, async () => {
    await using workers = startPool({ mode, size: 2 });
    const [semaphore, total] = [new Semaphore(1), words()];
    await Promise.all(times(50, () =>
      workers.run(
        (_, semaphore, total) =>
          semaphore.withPermit(async () => total[0] = await total[0] + 1),
        semaphore,
        total,
      )));
    assertEquals([total[0], semaphore.availablePermits], [50, 1]);
  });
}

test("Semaphore.withPermit() agrees with a count, under any sizes, lengths and failures", async () => {
  const call = fc.record({
    permits: fc.nat(4),
    length: fc.nat(8),
    throws: fc.boolean(),
  });
  await fc.assert(
    fc.asyncProperty(fc.boolean(), fc.array(call), async (fair, calls) => {
      const semaphore = new Semaphore(4, { fair });
      let [inUse, most] = [0, 0];
      const outcomes = await Promise.all(
        calls.map(({ permits, length, throws }, id) =>
          semaphore.withPermit(async () => {
            most = Math.max(most, inUse += permits);
            for (let i = 0; i < length; i++) await 0;
            inUse -= permits;
            return throws ? throwing() : id;
          }, { permits }).catch(() => -1)
        ),
      );
      assertEquals(outcomes, calls.map(({ throws }, id) => throws ? -1 : id));
      assertEquals([most <= 4, semaphore.availablePermits], [true, 4]);
    }),
  );
});
