import { assert, assertEquals, assertRejects } from "@std/assert";
import { CancellationError, CompletableFuture } from "../../futures/mod.ts";
import type { Workloads } from "../_support/scale/mod.ts";

function chain(length: number) {
  const head = new CompletableFuture<number>();
  let tail = head;
  for (let i = 0; i < length; i++) tail = tail.thenApply((n) => n + 1);
  return { head, tail };
}

function descend(
  depth: number,
  bottom: () => CompletableFuture<string>,
): CompletableFuture<string> {
  return depth === 0 ? bottom() : CompletableFuture.completedFuture(depth - 1)
    .thenCompose((depth) => descend(depth, bottom));
}

export default {
  async "CompletableFuture completes a chain"(size) {
    const { head, tail } = chain(size);
    head.complete(0);
    assertEquals(await tail, size);
  },

  async "CompletableFuture settles a chain from either end"(size) {
    const down = chain(size / 10);
    down.head.cancel();
    await assertRejects(() => down.tail, CancellationError);
    const up = chain(size / 10);
    up.tail.cancel({ upstream: true });
    assert(up.head.isCancelled);
    const byHand = chain(size / 10);
    byHand.tail.complete(-1);
    byHand.head.complete(0);
    assertEquals(await byHand.tail, -1);
  },

  async "CompletableFuture.thenCompose() recurses, and can be cancelled at the bottom"(
    size,
  ) {
    assertEquals(
      await descend(size / 10, () => CompletableFuture.completedFuture("end")),
      "end",
    );
    const bottom = new CompletableFuture<string>();
    const reached = Promise.withResolvers<void>();
    const top = descend(size / 10, () => (reached.resolve(), bottom));
    await reached.promise;
    top.cancel({ upstream: true });
    assert(bottom.isCancelled);
  },

  async "CompletableFuture.allOf() gathers its inputs"(size) {
    const inputs = Array.from(
      { length: size },
      () => new CompletableFuture<number>(),
    );
    const all = CompletableFuture.allOf(inputs);
    inputs.forEach((input, i) => input.complete(i));
    assert((await all).every((value, i) => value === i));
    assertEquals((await all).length, size);
  },

  async "CompletableFuture drops half of its dependents"(size) {
    const source = new CompletableFuture<void>();
    let runs = 0;
    const count = () => runs++;
    const stages = Array.from({ length: size }, () => source.thenRun(count));
    for (let i = size - 2; i >= 0; i -= 2) stages[i].cancel();
    assertEquals(source.numberOfDependents, size / 2);
    source.complete();
    await stages.at(-1);
    assertEquals(runs, size / 2);
  },

  "CompletableFuture's cancelRemaining goes through nested combinators"(size) {
    const innermost = new CompletableFuture<number>();
    let outer = innermost;
    for (let i = 0; i < size / 10; i++) {
      outer = CompletableFuture.anyOf([outer], { cancelRemaining: true });
    }
    outer.complete(1);
    assert(innermost.isCancelled);
  },
} satisfies Workloads;
