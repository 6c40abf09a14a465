import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertStrictEquals,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import { CompletableFuture, TimeoutError } from "../../futures/mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  script,
  turn,
  unhandledDuring,
} from "./support.ts";

const [first, second] = [new Error("first"), new Error("second")];
const pending = () => new CompletableFuture<number>();
const done = CompletableFuture.completedFuture;

test("CompletableFuture's combinators keep tuple types, and take any iterable", async () => {
  const inputs = [done(1), Promise.resolve("a")] as const;
  const allOf: [number, string] = await CompletableFuture.allOf([
    done(1),
    Promise.resolve("a"),
  ]);
  const all: [number, string] = await CompletableFuture.all(inputs);
  const any: number | string = await CompletableFuture.anyOf(inputs);
  const success: number | string = await CompletableFuture.anySuccessful(
    inputs,
  );
  const settled: [PromiseSettledResult<number>, PromiseSettledResult<string>] =
    await CompletableFuture.allSettled(inputs);
  const fromSet: number[] = await CompletableFuture.allOf(
    new Set([done(1), done(2)]),
  );
  assertEquals([allOf, all, any, success, fromSet], [[1, "a"], [1, "a"], 1, 1, [
    1,
    2,
  ]]);
  assertEquals(settled, [{ status: "fulfilled", value: 1 }, {
    status: "fulfilled",
    value: "a",
  }]);
});

test("CompletableFuture's combinators handle no inputs", async () => {
  assertEquals(CompletableFuture.allOf([]).getNow("pending"), []);
  assertEquals(await CompletableFuture.all([]), []);
  assertEquals(
    await CompletableFuture.allSettled([], { timeout: 3_600_000 }),
    [],
  );
  assertInstanceOf(
    await errorOf(CompletableFuture.anySuccessful([])),
    AggregateError,
  );
  const never = CompletableFuture.anyOf([]);
  await turn();
  assertFalse(never.isDone);
});

test("CompletableFuture.allOf() waits for every input, and the earliest input's error wins", async () => {
  const [a, b, c] = [pending(), pending(), pending()];
  const all = CompletableFuture.allOf([a, b, c]);
  b.completeExceptionally(second);
  a.completeExceptionally(first);
  await turn();
  assertFalse(all.isDone);
  c.complete(1);
  assertStrictEquals(await errorOf(all), first);
});

test("CompletableFuture.all() fails at once, and a later failure is not unhandled", async () => {
  const reasons = await unhandledDuring(async () => {
    const [a, b, c] = [pending(), pending(), Promise.withResolvers()];
    const all = CompletableFuture.all([a, b, c.promise]);
    b.completeExceptionally(first);
    assertStrictEquals(await errorOf(all), first);
    assertEquals([a.isDone, a.numberOfDependents], [false, 0]);
    a.completeExceptionally(second);
    c.reject(second);
  });
  assertEquals(reasons, []);
});

test("CompletableFuture.anyOf() gives ties to the earlier input, future or promise", async () => {
  const kinds = [(n: number) => done(n), (n: number) => Promise.resolve(n)];
  for (const a of kinds) {
    for (const b of kinds) {
      done(0).thenRun(() => {});
      assertEquals(await CompletableFuture.anyOf([a(1), b(2)]), 1);
    }
  }
  const [a, b] = [pending(), pending()];
  const any = CompletableFuture.anyOf([a, b]);
  b.completeExceptionally(first);
  a.complete(1);
  assertStrictEquals(await errorOf(any), first);
});

test("CompletableFuture.anySuccessful() passes over failures, and lists them in input order if all fail", async () => {
  const failed = CompletableFuture.failedFuture(second);
  assertEquals(
    await CompletableFuture.anySuccessful([failed, turn().then(() => 2)]),
    2,
  );
  const late = turn().then(() => Promise.reject(first));
  const error = await errorOf(CompletableFuture.anySuccessful([late, failed]));
  assertInstanceOf(error, AggregateError);
  assertEquals(error.errors.map((each) => each.message), ["first", "second"]);
});

test("CompletableFuture.allSettled() keeps what has arrived at its timeout", async () => {
  using time = new FakeTime();
  const slow = pending();
  const gathered = CompletableFuture.allSettled(
    [CompletableFuture.delay(99), Promise.reject(first), slow],
    { timeout: 100 },
  );
  await time.tickAsync(100);
  const [quick, failed, late] = await gathered;
  assertEquals(quick, { status: "fulfilled", value: undefined });
  assert(failed.status === "rejected" && failed.reason === first);
  assert(late.status === "rejected" && late.reason instanceof TimeoutError);
  assertEquals([slow.isDone, slow.numberOfDependents], [false, 0]);
});

test("CompletableFuture's combinators with cancelRemaining abort the tasks behind pending inputs", async () => {
  const options = { cancelRemaining: true };
  const ways: ((slow: CompletableFuture<unknown>) => PromiseLike<unknown>)[] = [
    (slow) => CompletableFuture.anyOf([slow, done(1)], options),
    (slow) => CompletableFuture.anySuccessful([slow, done(1)], options),
    (slow) =>
      errorOf(CompletableFuture.all([slow, Promise.reject(first)], options)),
    (slow) => CompletableFuture.allSettled([slow], { ...options, timeout: 1 }),
    (slow) => errorOf(CompletableFuture.all([slow], options).orTimeout(1)),
  ];
  for (const combine of ways) {
    const task = manualTask<unknown>();
    const slow = CompletableFuture.supplyAsync(task).copy();
    const signal = await task.started;
    await combine(slow);
    assert(slow.isCancelled && signal.aborted);
  }
});

test("CompletableFuture.applyToEither() leaves the loser while its callback is still running", async () => {
  const loser = pending();
  const stage = loser.applyToEither(done(1), () => new Promise(() => {}));
  await turn();
  assertEquals([stage.isDone, loser.numberOfDependents], [false, 0]);
});

test("CompletableFuture.anyOf() leaves nothing on an input that never settles", async () => {
  const printed = await script(`
    const never = new CompletableFuture();
    const neverPromise = new Promise(() => {});
    const results = [];
    async function race(other) {
      const quick = CompletableFuture.completedFuture({});
      results.push(new WeakRef(await CompletableFuture.anyOf([other, quick])));
    }
    for (let i = 0; i < 10_000; i++) await race(i % 2 ? never : neverPromise);
    await CompletableFuture.delay(1);
    gc();
    console.log(never.numberOfDependents, results.filter((ref) => ref.deref()).length, neverPromise);
  `);
  assertEquals(printed, "0 0 Promise { <pending> }");
});
