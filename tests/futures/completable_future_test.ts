import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CancellationError,
  CompletableFuture,
  TimeoutError,
} from "../../futures/mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  script,
  turn,
  unhandledDuring,
  watchedSignal,
} from "./support.ts";

const boom = new Error("boom");

test("CompletableFuture works where a promise does", async () => {
  const future = CompletableFuture.completedFuture(1);
  const promise: Promise<number> = future;
  assertInstanceOf(promise, Promise);
  assertEquals(await Promise.all([future, future.then((n) => n + 1)]), [1, 2]);
  assertEquals(await CompletableFuture.failedFuture(boom).catch(() => 3), 3);
  let ran = false;
  assertEquals(await future.finally(() => ran = true), 1);
  assert(ran);
  assertEquals(String(future), "[object CompletableFuture]");
  assertStrictEquals(Object.getPrototypeOf(future.join()), Promise.prototype);
});

test("CompletableFuture.complete() changes the state at once, and calls back later and in order", async () => {
  const future = new CompletableFuture<number>();
  const calls: string[] = [];
  future.thenAccept(() => calls.push("a"));
  future.thenAccept(() => calls.push("b"));
  future.then(() => calls.push("c"));
  assertEquals([future.numberOfDependents, future.getNow("none")], [3, "none"]);
  assert(future.complete(1));
  assertFalse(
    future.complete(2) || future.completeExceptionally(boom) || future.cancel(),
  );
  assertEquals([future.isDone, future.getNow(0), future.numberOfDependents], [
    true,
    1,
    0,
  ]);
  assertEquals(calls, []);
  await future;
  assertEquals(calls, ["a", "b", "c"]);
  const late = future.thenRun(() => calls.push("d"));
  assertEquals(calls.length, 3);
  await late;
  assertEquals(calls.length, 4);
});

test("CompletableFuture keeps dependents in order when the first has left", async () => {
  const future = new CompletableFuture<void>();
  const calls: number[] = [];
  const first = future.thenRun(() => calls.push(0));
  future.thenRun(() => calls.push(1));
  first.cancel();
  future.thenRun(() => calls.push(2));
  future.complete();
  await turn();
  assertEquals(calls, [1, 2]);
});

test("CompletableFuture.from() follows promises and thenables, and returns a future itself", async () => {
  const future = new CompletableFuture();
  assertStrictEquals(CompletableFuture.from(future), future);
  assertEquals(await CompletableFuture.from(Promise.resolve(1)), 1);
  const thenable = {
    then: () => {
      throw boom;
    },
  };
  assertStrictEquals(await errorOf(CompletableFuture.from(thenable)), boom);
});

test("CompletableFuture refuses bad arguments at the call, and changes nothing", () => {
  const future = new CompletableFuture<unknown>();
  const bad = 7 as never;
  const noop = () => {};
  for (
    const call of [
      () => Reflect.construct(CompletableFuture, [noop]),
      () => future.complete(Promise.resolve()),
      () => future.completeOnTimeout(future, 1),
      () => CompletableFuture.completedFuture(future),
      () => CompletableFuture.from(bad),
      () => CompletableFuture.supplyAsync(bad),
      () => CompletableFuture.runAsync(noop, bad),
      () => CompletableFuture.delayedExecutor(1, null as never),
      () => CompletableFuture.delayedExecutor(1).submit(bad),
      () => CompletableFuture.allOf(bad),
      () => CompletableFuture.all([future, bad]),
      () => CompletableFuture.anyOf([future], { cancelRemaining: bad }),
      () => future.thenApply(bad),
      () => future.thenApplyAsync(noop, bad),
      () => future.thenCombine(bad, noop),
      () => future.thenCombine(future, bad),
      () => future.cancel(true as never),
      () => future.orTimeout("1" as never),
      () => future.orTimeout(1, { upstream: bad }),
      () => future.get({ signal: bad }),
    ]
  ) assertThrows(call, TypeError, "Cannot ");
  for (const ms of [NaN, -1]) {
    assertThrows(() => future.orTimeout(ms), RangeError);
    assertThrows(() => future.get({ timeout: ms }), RangeError);
    assertThrows(() => CompletableFuture.delay(ms), RangeError);
    assertThrows(
      () => CompletableFuture.allSettled([future], { timeout: ms }),
      RangeError,
    );
  }
  assertEquals([future.isDone, future.numberOfDependents], [false, 0]);
});

test("CompletableFuture gives every observer of a failure the same error object", async () => {
  for (const cancelled of [false, true]) {
    const future = new CompletableFuture<number>();
    const near = future.exceptionally((error) => error);
    const far = future.thenApply((n) => n).copy().thenRunAsync(() => {}).handle(
      (_, error) => error,
    );
    if (cancelled) future.cancel();
    else future.completeExceptionally(boom);
    const error = await errorOf(future);
    assert(cancelled ? error instanceof CancellationError : error === boom);
    assertStrictEquals(await near, error);
    assertStrictEquals(await far, error);
    assertStrictEquals(assertThrows(() => future.getNow(0)), error);
  }
});

test("CompletableFuture can fail with undefined", async () => {
  const stage = CompletableFuture.failedFuture(undefined).thenApply(() => 1);
  assertEquals(await errorOf(stage), undefined);
  assert(stage.isCompletedExceptionally);
});

test("CompletableFuture stages wait for a thenable that their callback returns", async () => {
  const one = CompletableFuture.completedFuture(1);
  const later = Promise.withResolvers<number>();
  const stages: CompletableFuture<unknown>[] = [
    one.thenApply(() => later.promise),
    one.thenAccept(() => later.promise),
    one.whenComplete(() => later.promise),
    one.thenCombine(Promise.resolve(2), () => later.promise),
    one.handleAsync(() => later.promise),
  ];
  await turn();
  assertFalse(stages.some((stage) => stage.isDone));
  later.resolve(5);
  assertEquals(await Promise.all(stages), [5, undefined, 1, 5, 5]);
});

test("CompletableFuture.thenCompose() fails when its callback returns no thenable", async () => {
  const plain = () => 1 as never;
  await assertRejects(
    () => CompletableFuture.completedFuture(1).thenCompose(plain),
    TypeError,
    "must return",
  );
  await assertRejects(
    () => CompletableFuture.failedFuture(boom).exceptionallyComposeAsync(plain),
    TypeError,
  );
});

test("CompletableFuture fails with TypeError when a stage resolves to itself", async () => {
  const executor = CompletableFuture.delayedExecutor(0);
  for (
    const name of [
      "thenApply",
      "thenCompose",
      "thenAccept",
      "handle",
      "whenComplete",
    ]
  ) {
    for (
      const [suffix, place] of [[""], ["Async"], ["Async", executor]] as const
    ) {
      const source = CompletableFuture.completedFuture(1);
      const stage: Promise<unknown> = Reflect.get(source, name + suffix).call(
        source,
        () => stage,
        place,
      );
      await assertRejects(() => stage, TypeError, "same future");
    }
  }
});

test("CompletableFuture.whenComplete() keeps the source's error and lists the callback's as suppressed", async () => {
  const [error, first, second] = [new Error(), new Error(), new Error()];
  const stage = CompletableFuture.failedFuture(error)
    .whenComplete(() => {
      throw first;
    })
    .whenComplete(() => Promise.reject(second))
    .whenComplete((_, same) => {
      throw same;
    });
  assertStrictEquals(await errorOf(stage), error);
  const suppressed = Reflect.get(error, "suppressed");
  assertEquals(suppressed.length, 2);
  assert(suppressed[0] === first && suppressed[1] === second);
  for (const bare of ["text", undefined, Object.freeze(new Error())]) {
    const stage = CompletableFuture.failedFuture(bare).whenComplete(() => {
      throw first;
    });
    assertStrictEquals(await errorOf(stage), bare);
  }
});

test("CompletableFuture reports a failure that nobody observes, once", async () => {
  const cases = [
    () => CompletableFuture.failedFuture(boom),
    () => CompletableFuture.failedFuture(boom).thenApply(() => 1).copy(),
    () => CompletableFuture.from(Promise.reject(boom)).orTimeout(1000),
    () => CompletableFuture.allOf([Promise.reject(boom)]),
    () => CompletableFuture.failedFuture(boom).isCompletedExceptionally,
  ];
  for (const make of cases) {
    const reasons = await unhandledDuring(() => void make());
    assertEquals(reasons.length, 1);
    assertStrictEquals(reasons[0], boom);
  }
});

test("CompletableFuture does not report a cancellation, or a failure that was ever observed", async () => {
  const observers: ((future: CompletableFuture<unknown>) => unknown)[] = [
    (future) => errorOf(future.get({ timeout: 1 })),
    (future) => errorOf(future.get({ timeout: 0 })),
    (future) => errorOf(future.get({ signal: AbortSignal.abort() })),
    (future) => future.thenApply(() => 1).cancel(),
    (future) => CompletableFuture.anyOf([future, Promise.resolve()]),
  ];
  const reasons = await unhandledDuring(async () => {
    for (const observe of observers) {
      const future = new CompletableFuture();
      await observe(future);
      future.completeExceptionally(boom);
    }
    assertThrows(() => CompletableFuture.failedFuture(boom).getNow(0));
    const cancelled = new CompletableFuture();
    cancelled.thenApply(() => 1).thenApply(() => 2);
    cancelled.thenApply(() => 1).cancel();
    CompletableFuture.from(cancelled.join());
    cancelled.cancel();
  });
  assertEquals(reasons, []);
});

test("CompletableFuture.get() gives up without touching the future, and leaves nothing", async () => {
  const future = new CompletableFuture<number>();
  const { signal, listeners, abort } = watchedSignal();
  await assertRejects(
    () => future.get({ timeout: 1, signal }),
    TimeoutError,
    "1 ms",
  );
  await assertRejects(() => future.get({ timeout: 0 }), TimeoutError);
  assertEquals(listeners.size, 0);
  const waiting = future.get({ timeout: 3_600_000, signal });
  abort(boom);
  assertStrictEquals(await errorOf(waiting), boom);
  assertEquals([future.isDone, future.numberOfDependents, listeners.size], [
    false,
    0,
    0,
  ]);
  future.complete(1);
  assertEquals(await future.get({ timeout: 0 }), 1);
});

test("CompletableFuture.get() gives the value when the abort comes just after it", async () => {
  const future = new CompletableFuture<number>();
  const { signal, listeners, abort } = watchedSignal();
  const waiting = future.get({ signal, timeout: 3_600_000 });
  future.complete(1);
  assertEquals(listeners.size, 0);
  abort();
  assertEquals(await waiting, 1);
});

test("CompletableFuture's timeouts and delays follow FakeTime", async () => {
  using time = new FakeTime();
  const futures = [
    new CompletableFuture().orTimeout(1000),
    new CompletableFuture().completeOnTimeout("late", 1000),
    CompletableFuture.delay(1000),
    CompletableFuture.supplyAsync(
      () => "ran",
      CompletableFuture.delayedExecutor(1000),
    ),
  ];
  const unlimited = new CompletableFuture().orTimeout(Infinity);
  await time.tickAsync(999);
  assertFalse(futures.some((future) => future.isDone));
  time.tick(1);
  assertInstanceOf(await errorOf(futures[0]), TimeoutError);
  assertEquals(await Promise.all(futures.slice(1)), ["late", undefined, "ran"]);
  assertFalse(time.next() || unlimited.isDone || futures[0].isCancelled);
  assertEquals(
    await CompletableFuture.supplyAsync(() => "no tick needed"),
    "no tick needed",
  );
});

test("CompletableFuture.orTimeout() lets the process end after success, failure or cancellation", async () => {
  const printed = await script(`
    const hour = () => new CompletableFuture().orTimeout(3_600_000).orTimeout(7_200_000);
    hour().complete(1);
    hour().cancel();
    const failed = hour();
    failed.catch(console.log);
    failed.completeExceptionally("failed");
    CompletableFuture.completedFuture(1).orTimeout(3_600_000);
    CompletableFuture.delay(3_600_000).cancel();
    CompletableFuture.delay(Infinity);
    await CompletableFuture.delay(20);
    console.log("end");
  `);
  assertEquals(printed, "failed\nend");
});

test("console.log() shows a future's state and value", () => {
  const future = new CompletableFuture<unknown>();
  assertEquals(Deno.inspect(future), "CompletableFuture { <pending> }");
  future.complete({ n: 1, future });
  assertEquals(
    Deno.inspect(future),
    "CompletableFuture { <completed> { n: 1, future: [Circular] } }",
  );
  const failed = CompletableFuture.failedFuture(boom);
  assertStringIncludes(Deno.inspect(failed), "<failed> Error: boom");
  const cancelled = failed.copy();
  cancelled.cancel();
  assertEquals(Deno.inspect(cancelled), "CompletableFuture { <cancelled> }");
  assertEquals(Deno.inspect([failed], { depth: 0 }), "[ [CompletableFuture] ]");
});
