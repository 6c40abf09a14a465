import {
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
} from "@std/assert";
import {
  CompletableFuture,
  CompletionService,
  TaskPool,
  TaskScope,
  TimeoutError,
  WorkerPool,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import { errorOf, manualTask, turn } from "../futures/support.ts";
import { type Pool, Probe, testBothModes } from "./pool/support.ts";
import tasks from "./scope_tasks.ts";

type Start = (pool: Pool, words: Int32Array, scope: TaskScope) => unknown;

const ignore = () => {};
const drain = (items: AsyncIterable<unknown>) =>
  Array.fromAsync(items).catch(ignore);

// The task `pause` ignores its signal, and ends only when the probe is opened.
const WAYS: Record<string, Start> = {
  "a forked call": (pool, words, scope) =>
    scope.fork(pool.task("pause", [words])),
  "a call": (pool, words, { signal }) =>
    pool.submit("pause", [words], { signal }),
  "a call of a task that has ended": (pool, words, scope) =>
    scope.fork((signal) => void pool.submit("pause", [words], { signal })),
  "a call through a TaskPool": (pool, words, { signal }) =>
    new TaskPool({ concurrency: 1 }).submit(
      (signal) => pool.submit("pause", [words], { signal }),
      { signal },
    ),
  "a call through a CompletionService": (pool, words, scope) =>
    new CompletionService(scope).submit((signal) =>
      pool.submit("pause", [words], { signal })
    ),
  "a broadcast": (pool, words, { signal }) =>
    pool.broadcast("pause", [words], { signal }),
  "a stream": (pool, words, { signal }) =>
    drain(pool.stream("pause", [words], { signal })),
  "a map in batches": (pool, words, { signal }) =>
    drain(pool.map("pause", [words], { signal, batch: 4 })),
  "a map": (pool, words, { signal }) =>
    drain(pool.map("pause", [words], { signal })),
};

for (const [name, start] of Object.entries(WAYS)) {
  testBothModes(
    `TaskScope that fails waits for the body of ${name}`,
    {},
    async (pool) => {
      using probe = new Probe();
      const [boom, failing] = [new Error("boom"), manualTask()];
      const run = CompletableFuture.from(TaskScope.run((scope) => {
        start(pool, probe.words, scope);
        scope.fork(failing);
      }));
      const error = errorOf(run);
      await probe.reached();
      failing.fail(boom);
      await turn();
      assertFalse(run.isDone);
      probe.open();
      assertStrictEquals(await error, boom);
      assertEquals([probe.ended, pool.stats.running], [1, 0]);
    },
  );
}

for (const mode of ["workers", "inline"] as const) {
  test(`TaskScope suppresses a worker's later failure, and not its answer to a timeout (${mode})`, async () => {
    await using pool = new WorkerPool(tasks, { size: 2, mode });
    using probe = new Probe();
    const { words } = probe;
    const controller = new AbortController();
    const error = errorOf(TaskScope.run((scope) => {
      scope.fork((signal) => pool.submit("throwOnAbort", [words], { signal }));
      scope.fork((signal) =>
        pool.submit("throwOnAbort", [words, "clean-up"], { signal })
      );
    }, { signal: controller.signal }));
    await probe.reached(2);
    controller.abort(new TimeoutError("late"));
    const thrown = await error as { suppressed: Error[] };
    assertInstanceOf(thrown, TimeoutError);
    assertEquals(thrown.suppressed.map(({ message }) => message), ["clean-up"]);
  });
}

test("TaskScope leaves no call or piece of a range running, wherever a failure finds them", async () => {
  const probe = new Probe();
  const { words } = probe;
  let started = 0;
  {
    await using pool = new WorkerPool(tasks, { size: 2 });
    for (let round = 0; round < 50; round++) {
      await assertRejects(
        () =>
          TaskScope.run((scope) => {
            const range = () =>
              scope.fork((signal) =>
                pool.mapRange("work", [6, 12], {
                  args: [words],
                  chunk: 1,
                  signal,
                })
              );
            if (round % 2 === 0) range();
            for (let n = 0; n < 12; n++) {
              scope.fork(pool.task("work", [(n + round) % 12, 0, words]));
            }
            range();
          }),
        RangeError,
        "five",
      );
      started = probe.started;
      assertEquals([probe.ended, pool.stats.running, pool.stats.queued], [
        started,
        0,
        0,
      ]);
    }
  }
  assertEquals(probe.started, started);
});
