import {
  assert,
  assertEquals,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import {
  CancellationError,
  CompletableFuture,
  CompletionService,
  TaskPool,
  TimeoutError,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  turn,
  unhandledDuring,
  watchedSignal,
} from "../futures/support.ts";

const boom = new Error("boom");

test("CompletionService hands out outcomes in the order in which they finish", async () => {
  const service = new CompletionService<string>();
  const futures = [0, 1, 2].map(() => service.add(new CompletableFuture()));
  assertEquals([service.poll(), service.size], [undefined, 3]);
  futures[2].complete("c");
  futures[0].completeExceptionally(boom);
  futures[1].cancel();
  const [first, second, third] = [
    service.poll()!,
    ...await Array.fromAsync(service),
  ];
  assertEquals([first.index, second.index, third.index, service.size], [
    2,
    0,
    1,
    0,
  ]);
  assert(
    first.status === "fulfilled" && first.value === "c" &&
      first.future === futures[2],
  );
  assert(second.status === "rejected" && second.reason === boom);
  assert(
    third.status === "rejected" && third.reason instanceof CancellationError,
  );
});

test("CompletionService.submit() runs on the executor, and cancelling reaches the task", async () => {
  await using pool = new TaskPool({ concurrency: 1 });
  const service = new CompletionService<string>(pool);
  const task = manualTask();
  const future = service.submit(task);
  service.submit(() => "second");
  const signal = await task.started;
  assertEquals(pool.stats.queued, 1);
  future.cancel();
  assert(signal.aborted);
  task.finish("");
  assertEquals((await Array.fromAsync(service)).map(({ status }) => status), [
    "rejected",
    "fulfilled",
  ]);
});

test("CompletionService observes failures that are never taken", async () => {
  const service = new CompletionService();
  const reasons = await unhandledDuring(() => {
    service.add(Promise.reject(boom));
    service.add(CompletableFuture.failedFuture(boom));
    service.submit(() => Promise.reject(boom));
  });
  assertEquals([reasons, service.size], [[], 3]);
});

test("CompletionService.take() waits for later work, in order, and giving up loses nothing", async () => {
  const service = new CompletionService<number>();
  const { signal, listeners, abort } = watchedSignal();
  await assertRejects(() => service.take({ timeout: 0 }), TimeoutError);
  await assertRejects(() => service.take({ timeout: 1, signal }), TimeoutError);
  const aborted = errorOf(service.take({ signal }));
  const takers = [service.take({ timeout: 3_600_000 }), service.take()];
  abort(boom);
  for (const n of [1, 2, 3]) service.add(CompletableFuture.completedFuture(n));
  assertStrictEquals(await aborted, boom);
  assertStrictEquals(await errorOf(service.take({ signal })), boom);
  takers.push(service.take({ timeout: 0 }));
  assertEquals((await Promise.all(takers)).map(({ index }) => index), [
    0,
    1,
    2,
  ]);
  assertEquals([service.size, listeners.size], [0, 0]);
});

test("CompletionService's loop sees work added on the way, and leaving it early loses nothing", async () => {
  const service = new CompletionService<number>();
  service.submit(() => 0);
  for await (const { index } of service) {
    service.submit(() => index + 1);
    if (index === 3) break;
  }
  assertEquals((await Array.fromAsync(service)).map(({ index }) => index), [4]);
});

test("CompletionService ends every loop when one of them takes the last outcome", async () => {
  const service = new CompletionService();
  for (let round = 0; round < 2; round++) {
    service.submit(turn);
    service.submit(turn);
    const loops = await Promise.all(
      [1, 2, 3].map(() => Array.fromAsync(service)),
    );
    assertEquals(loops.flat().length, 2);
  }
});

test("CompletionService refuses bad arguments at the call", () => {
  assertThrows(() => new CompletionService({} as never), TypeError, "executor");
  const service = new CompletionService();
  assertThrows(() => service.add(1 as never), TypeError);
  assertThrows(() => service.submit(1 as never), TypeError);
  assertThrows(() => service.take({ timeout: NaN }), RangeError);
  assertEquals(service.size, 0);
});
