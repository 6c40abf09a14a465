// Anything quadratic misses these tests' deadlines, and anything recursive overflows the stack.
import { assert, assertEquals, assertRejects } from "@std/assert";
import { CancellationError, CompletableFuture } from "../../futures/mod.ts";
import { test } from "../_support/deadline.ts";

const MILLION = 1_000_000;

function chain(length: number) {
  const head = new CompletableFuture<number>();
  let tail = head;
  for (let i = 0; i < length; i++) tail = tail.thenApply((n) => n + 1);
  return { head, tail };
}

test("CompletableFuture completes a chain of a million stages", async () => {
  const { head, tail } = chain(MILLION);
  head.complete(0);
  assertEquals(await tail, MILLION);
});

test("CompletableFuture settles a chain of 100 000 stages from either end", async () => {
  const down = chain(100_000);
  down.head.cancel();
  await assertRejects(() => down.tail, CancellationError);
  const up = chain(100_000);
  up.tail.cancel({ upstream: true });
  assert(up.head.isCancelled);
  const byHand = chain(100_000);
  byHand.tail.complete(-1);
  byHand.head.complete(0);
  assertEquals(await byHand.tail, -1);
});

test("CompletableFuture.thenCompose() recurses 100 000 deep, and can be cancelled there", async () => {
  const descend = (
    n: number,
    bottom: () => CompletableFuture<string>,
  ): CompletableFuture<string> =>
    n === 0
      ? bottom()
      : CompletableFuture.completedFuture(n - 1).thenCompose((n) =>
        descend(n, bottom)
      );
  assertEquals(
    await descend(100_000, () => CompletableFuture.completedFuture("end")),
    "end",
  );
  const bottom = new CompletableFuture<string>();
  const reached = Promise.withResolvers<void>();
  const top = descend(100_000, () => (reached.resolve(), bottom));
  await reached.promise;
  top.cancel({ upstream: true });
  assert(bottom.isCancelled);
});

test("CompletableFuture.thenCompose() in an endless loop lets promise callbacks run", async () => {
  let stopped = false;
  const loop = (): CompletableFuture<string> =>
    CompletableFuture.completedFuture(0).thenCompose(() =>
      stopped ? Promise.resolve("stopped") : loop()
    );
  const looping = loop();
  for (let i = 0; i < 10; i++) await null;
  stopped = true;
  assertEquals(await looping, "stopped");
});

test("CompletableFuture.allOf() takes a million inputs", async () => {
  const inputs = Array.from(
    { length: MILLION },
    () => new CompletableFuture<number>(),
  );
  const all = CompletableFuture.allOf(inputs);
  inputs.forEach((input, i) => input.complete(i));
  assert((await all).every((value, i) => value === i));
  assertEquals((await all).length, MILLION);
});

test("CompletableFuture takes a million dependents, and drops half from the middle", async () => {
  const source = new CompletableFuture<void>();
  let runs = 0;
  const count = () => runs++;
  const stages = Array.from({ length: MILLION }, () => source.thenRun(count));
  for (let i = MILLION - 2; i >= 0; i -= 2) stages[i].cancel();
  assertEquals(source.numberOfDependents, MILLION / 2);
  source.complete();
  await stages.at(-1);
  assertEquals(runs, MILLION / 2);
});

test("CompletableFuture's cancelRemaining goes through 100 000 nested combinators", () => {
  const innermost = new CompletableFuture<number>();
  let outer = innermost;
  for (let i = 0; i < 100_000; i++) {
    outer = CompletableFuture.anyOf([outer], { cancelRemaining: true });
  }
  outer.complete(1);
  assert(innermost.isCancelled);
});
