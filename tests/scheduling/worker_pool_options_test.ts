import { assertEquals, assertInstanceOf, assertThrows } from "@std/assert";
import { AtomicInteger, BlockingQueue, TimeoutError } from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { newService } from "./pool/service.ts";
import { failureOf } from "./pool/support.ts";

for (const mode of ["workers", "inline"] as const) {
  test(`callSync moves what it is asked to transfer (${mode})`, async () => {
    await using service = newService({ mode });
    for (const length of [8, 2 ** 20]) {
      const bytes = new Uint8Array(length);
      const transfer = [bytes.buffer];
      assertEquals(
        service.pool.callSync("lengthOf", [bytes], { transfer }),
        length,
      );
      assertEquals(bytes.length, 0);
    }
  });

  test(`a range or a broadcast is queued until one of its calls starts (${mode})`, async () => {
    await using service = newService({ mode, size: 2 });
    const { pool } = service;
    const counts = () => [pool.stats.queued, pool.stats.running];
    const range = pool.mapRange("piece", [0, 2]);
    assertEquals(counts(), [1, 0]);
    await range;
    await using cold = newService({ mode, size: 2 });
    const started = new AtomicInteger();
    const all = cold.pool.broadcast("whyAborted", [
      started,
      new BlockingQueue<string>(2),
    ]);
    assertEquals([cold.pool.stats.queued, cold.pool.stats.running], [1, 0]);
    await until(() => started.get() > 0);
    assertEquals([cold.pool.stats.queued, cold.pool.stats.running], [0, 1]);
    all.cancel();
    assertEquals(counts(), [0, 0]);
  });

  test(`a task's signal aborts with the words of its future's timeout (${mode})`, async () => {
    await using service = newService({ mode });
    const started = new AtomicInteger();
    const reasons = new BlockingQueue<string>(1, { maxBytes: 4096 });
    const start = async () => {
      started.set(0);
      const future = service.pool.submit("whyAborted", [started, reasons]);
      await until(() => started.get() === 1);
      return { future };
    };
    const error = await failureOf((await start()).future.orTimeout(1.5));
    assertInstanceOf(error, TimeoutError);
    assertEquals(await reasons.take(), `${error}`);
    const { future } = await start();
    future.completeExceptionally(new TimeoutError("\ud800é".repeat(5000)));
    await failureOf(future);
    assertEquals((await reasons.take()).slice(0, 16), "TimeoutError: \ufffdé");
  });
}

test("a call refuses an option that it could not honour, and takes nothing", async () => {
  await using service = newService({ capacity: 1 });
  const { pool } = service;
  const buffer = new ArrayBuffer(8);
  const moving = { transfer: [buffer] } as never;
  using slot = await pool.reserve();
  for (
    const [call, option] of [
      [() => pool.mapRange("piece", [0, 1], moving), "transfer"],
      [() => pool.broadcast("work", [0], moving), "transfer"],
    ] as const
  ) assertThrows(call, TypeError, option);
  const { warn } = console;
  const warnings: string[] = [];
  console.warn = (text) => warnings.push(text);
  try {
    pool.map("work", [0], { slot, transfer: [buffer] } as never);
  } finally {
    console.warn = warn;
  }
  assertEquals(warnings.map((text) => text.split(/[ ,]/)[3]), [
    "transfer",
    "slot",
  ]);
  assertEquals(buffer.byteLength, 8);
  assertEquals(await pool.submit("work", [0], { slot }), 0);
});
