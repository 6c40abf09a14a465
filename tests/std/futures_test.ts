import { abortable, deadline, pooledMap, retry } from "@std/async";
import { assert, assertEquals, assertFalse, assertRejects } from "@std/assert";
import { FakeTime } from "@std/testing/time";
import { CompletableFuture, TaskPool, TimeoutError } from "../../mod.ts";
import { test } from "../_support/deadline.ts";

test("CompletableFuture works in deadline()", async () => {
  using time = new FakeTime();
  assertEquals(await deadline(CompletableFuture.completedFuture(1), 100), 1);
  const late = deadline(new CompletableFuture(), 100);
  time.tick(100);
  await assertRejects(() => late, DOMException, "timed out");
});

test("CompletableFuture works in abortable()", async () => {
  const controller = new AbortController();
  assertEquals(
    await abortable(CompletableFuture.supplyAsync(() => 1), controller.signal),
    1,
  );
  const waiting = abortable(new CompletableFuture(), controller.signal);
  controller.abort(new Error("enough"));
  await assertRejects(() => waiting, Error, "enough");
});

test("CompletableFuture works in retry()", async () => {
  let attempts = 0;
  const attempt = () =>
    CompletableFuture.supplyAsync(() =>
      ++attempts < 3 ? Promise.reject(new Error("again")) : attempts
    );
  assertEquals(await retry(attempt, { minTimeout: 1 }), 3);
});

test("CompletableFuture works in pooledMap()", async () => {
  await using pool = new TaskPool({ concurrency: 2 });
  const doubled = pooledMap(2, [1, 2, 3], (n) => pool.submit(() => n * 2));
  assertEquals(await Array.fromAsync(doubled), [2, 4, 6]);
});

test("CompletableFuture.orTimeout() and delay() fire under FakeTime", async () => {
  using time = new FakeTime();
  const timed = new CompletableFuture().orTimeout(1000);
  const delayed = CompletableFuture.delay(1000);
  time.tick(999);
  assertFalse(timed.isDone || delayed.isDone);
  time.tick(1);
  assert(delayed.isDone);
  await assertRejects(() => timed, TimeoutError);
});
