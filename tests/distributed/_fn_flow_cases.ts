// One case for the rows of "Fn Flow" in docs/from-java.md.

import { assert, assertEquals, assertRejects } from "@std/assert";
import {
  CancellationError,
  type Flow,
  FlowBuilder,
  FlowClient,
  FlowRunner,
  TimeoutError,
} from "../../distributed/mod.ts";
import { defineTasks, WorkerPool } from "../../mod.ts";
import { boss, test } from "./_database.ts";

const effects: unknown[] = [];
const tasks = defineTasks(import.meta.url, {
  value: (n: number) => n,
  fail(): number {
    throw new Error("failed");
  },
  double: (n: number) => n * 2,
  doubleLater: (n: number): Flow<number> => flow.task("double", [n]),
  add: (a: number, b: number) => a + b,
  accept: (...values: unknown[]) => void effects.push(values),
  run: (_ignored: unknown) => void effects.push("ran"),
  fallBack: (_error: unknown) => 0,
  fallBackLater: (_error: unknown): Flow<number> => flow.task("value", [9]),
  either: (n: number | undefined, error: Error | undefined) =>
    n ?? error!.message,
});
const flow = new FlowBuilder(tasks);

test("Each method of Fn Flow's FlowFuture can be written", async () => {
  await using flows = new FlowClient(boss, tasks, {
    queue: crypto.randomUUID(),
  });
  await using pool = new WorkerPool(tasks, { mode: "inline" });
  await using _runner = new FlowRunner(flows, pool).start();
  const [one, two] = [flow.task("value", [1]), flow.task("value", [2])];
  const failed = flow.task("fail", []);
  const either = flow.anySuccessful([failed, two]);
  const rows: Record<string, [Flow<unknown>, unknown, unknown?]> = {
    thenApply: [one.thenApply("double"), 2],
    thenCompose: [two.thenApply("doubleLater"), 4],
    thenCombine: [one.thenCombine(two, "add"), 3],
    thenAccept: [one.thenApply("accept"), undefined, [1]],
    thenAcceptBoth: [one.thenCombine(two, "accept"), undefined, [1, 2]],
    thenRun: [one.thenApply("run"), undefined, "ran"],
    applyToEither: [either.thenApply("double"), 4],
    acceptEither: [either.thenApply("accept"), undefined, [2]],
    exceptionally: [failed.exceptionally("fallBack"), 0],
    exceptionallyCompose: [failed.exceptionally("fallBackLater"), 9],
    handle: [failed.handle("either"), "failed"],
    whenComplete: [one.whenComplete("accept"), 1, [1, undefined]],
  };
  for (const [method, [work, result, effect]] of Object.entries(rows)) {
    assertEquals(
      [await flows.submit(work), effects.pop()],
      [result, effect],
      method,
    );
  }

  const [completed, refused, cancelled] = await Promise.all(
    [1, 2, 3].map(() => flows.send(flow.external("input"))),
  );
  const getNow = (id: string) =>
    flows.get(id, { timeout: 0 })
      .catch((error) =>
        error instanceof TimeoutError ? "absent" : Promise.reject(error)
      );
  assertEquals(await getNow(completed!), "absent");
  assert(await flows.complete(completed!, "input", 5));
  assertEquals([await flows.get(completed!), await getNow(completed!)], [5, 5]);
  assert(await flows.completeExceptionally(refused!, "input", new Error("no")));
  await assertRejects(() => flows.get(refused!), Error, "no");
  assert(await flows.cancel(cancelled!));
  await assertRejects(() => flows.get(cancelled!), CancellationError);
});
