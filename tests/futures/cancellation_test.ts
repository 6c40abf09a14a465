import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
} from "@std/assert";
import {
  CancellationError,
  CompletableFuture,
  type Executor,
  RejectedExecutionError,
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
} from "./support.ts";

const boom = new Error("boom");

/** Ignores the signal that it is given, and makes up one of its own. */
const careless: Executor = {
  submit: (task) => turn().then(() => task(new AbortController().signal)),
};

const EXECUTORS: Record<string, () => Executor | undefined> = {
  "no executor": () => undefined,
  "a TaskPool": () => new TaskPool({ concurrency: 1 }),
  "a delayed executor": () => CompletableFuture.delayedExecutor(1),
  "a delayed TaskPool": () =>
    CompletableFuture.delayedExecutor(1, new TaskPool({ concurrency: 1 })),
  "an executor that ignores signals": () => careless,
};

for (const [name, executor] of Object.entries(EXECUTORS)) {
  test(`CompletableFuture.supplyAsync() with ${name} gives the task's outcome, and leaves its signal alone`, async () => {
    const task = manualTask();
    const future = CompletableFuture.supplyAsync(task, executor());
    assertEquals(task.runs, 0);
    const signal = await task.started;
    task.finish("done");
    assertEquals([await future, signal.aborted], ["done", false]);
    assertEquals(
      await CompletableFuture.runAsync(() => 1, executor()),
      undefined,
    );
    const thrown = CompletableFuture.supplyAsync(() => {
      throw boom;
    }, executor());
    assertStrictEquals(await errorOf(thrown), boom);
  });

  test(`CompletableFuture.supplyAsync() with ${name} aborts the task when its future settles without it`, async () => {
    const ways = [
      [
        (future: CompletableFuture<string>) => future.cancel(),
        CancellationError,
      ],
      [
        (future: CompletableFuture<string>) => future.complete("by hand"),
        CancellationError,
      ],
      [
        (future: CompletableFuture<string>) => future.orTimeout(1),
        TimeoutError,
      ],
    ] as const;
    const reasons = await unhandledDuring(async () => {
      for (const [settle, reason] of ways) {
        const task = manualTask();
        const future = CompletableFuture.supplyAsync(task, executor());
        const signal = await task.started;
        settle(future);
        await future.catch(() => {});
        assertInstanceOf(signal.reason, reason);
        task.fail(boom);
      }
    });
    assertEquals(reasons, []);
  });

  test(`CompletableFuture.supplyAsync() with ${name} never starts a task that was cancelled first`, async () => {
    const task = manualTask();
    CompletableFuture.supplyAsync(task, executor()).cancel();
    CompletableFuture.completedFuture("done").completeAsync(task, executor());
    await CompletableFuture.runAsync(turn, executor());
    assertEquals(task.runs, 0);
  });

  test(`CompletableFuture.thenComposeAsync() with ${name} cancels upstream into the returned future`, async () => {
    const inner = new CompletableFuture();
    const returned = Promise.withResolvers<void>();
    const stage = CompletableFuture.completedFuture(1).thenComposeAsync(() => {
      returned.resolve();
      return inner;
    }, executor());
    await returned.promise;
    stage.cancel({ upstream: true });
    assert(inner.isCancelled);
  });
}

test("CompletableFuture's …Async forms run in a later turn of the event loop", async () => {
  let runs = 0;
  const futures = [
    CompletableFuture.runAsync(() => runs++),
    CompletableFuture.completedFuture(1).thenRunAsync(() => runs++),
  ];
  for (let i = 0; i < 100; i++) await null;
  assertEquals(runs, 0);
  await CompletableFuture.allOf(futures);
  assertEquals(runs, 2);
});

test("CompletableFuture.thenComposeAsync() does not occupy the pool while the returned future runs on it", async () => {
  await using pool = new TaskPool({ concurrency: 1 });
  const stage = pool.submit(() => 1).thenComposeAsync(
    (n) => pool.submit(() => n + 1),
    pool,
  );
  assertEquals(await stage, 2);
});

test("CompletableFuture.supplyAsync() fails when the executor throws, refuses or returns nothing", async () => {
  const on = (executor: unknown) =>
    CompletableFuture.supplyAsync(() => 1, executor as Executor);
  assertStrictEquals(
    await errorOf(on({
      submit() {
        throw boom;
      },
    })),
    boom,
  );
  await assertRejects(
    () => on({ submit() {} }),
    TypeError,
    "must return a promise",
  );
  const pool = new TaskPool({ concurrency: 1 });
  pool.shutdown();
  await assertRejects(() => on(pool), RejectedExecutionError);
  assertEquals(await on({ submit: (task: () => number) => task() }), 1);
});

test("CompletableFuture.supplyAsync() passes on an abort that comes from the executor", async () => {
  const pool = new TaskPool({ concurrency: 1 });
  const task = manualTask();
  const future = CompletableFuture.supplyAsync(task, pool);
  const signal = await task.started;
  pool.shutdownNow();
  assert(signal.aborted);
  await assertRejects(() => future, CancellationError);
  const aborted: Executor = {
    submit: (task) => turn().then(() => task(AbortSignal.abort(boom))),
  };
  assertStrictEquals(
    await errorOf(CompletableFuture.supplyAsync(task, aborted)),
    boom,
  );
  assertEquals(task.runs, 1);
});

test("CompletableFuture.delayedExecutor() heeds the submitter's signal, and leaves no listener", async () => {
  const { signal, listeners, abort } = watchedSignal();
  assertEquals(
    await CompletableFuture.delayedExecutor(1).submit(() => 1, { signal }),
    1,
  );
  assertEquals(listeners.size, 0);
  const hour = CompletableFuture.delayedExecutor(3_600_000);
  const waiting = hour.submit(() => 1, { signal });
  abort(boom);
  assertStrictEquals(await errorOf(waiting), boom);
  assertStrictEquals(await errorOf(hour.submit(() => 1, { signal })), boom);
});

test("CompletableFuture.cancel() leaves earlier stages alone, and fails later ones without cancelling them", async () => {
  const source = new CompletableFuture<number>();
  const middle = source.thenApply((n) => n);
  const last = middle.thenApply((n) => n);
  assert(middle.cancel() && middle.cancel());
  assertEquals([source.isDone, source.numberOfDependents], [false, 0]);
  await assertRejects(() => last, CancellationError);
  assertFalse(last.isCancelled || last.cancel());
});

test("CompletableFuture.cancel() skips a callback whose input has just arrived", async () => {
  let ran = false;
  CompletableFuture.completedFuture(1).thenRun(() => ran = true).cancel();
  await turn();
  assertFalse(ran);
});

test("CompletableFuture ignores what a callback returns after cancelling its own stage", async () => {
  const reasons = await unhandledDuring(() => {
    for (
      const fail of [
        () => Promise.reject(boom),
        () => CompletableFuture.failedFuture(boom),
      ]
    ) {
      const stage: CompletableFuture<unknown> = CompletableFuture
        .completedFuture(1).thenApply(() => {
          stage.cancel();
          return fail();
        });
    }
  });
  assertEquals(reasons, []);
});

test("CompletableFuture's upstream timeouts abort the task, unless it has another live dependent", async () => {
  for (const other of ["none", "stage", "waiter", "departed"]) {
    for (const fallback of [false, true]) {
      const task = manualTask();
      const source = CompletableFuture.supplyAsync(task).orTimeout(3_600_000);
      const signal = await task.started;
      if (other === "stage") source.thenApply(() => 1);
      if (other === "waiter") source.get();
      if (other === "departed") source.copy().cancel();
      const stage = source.thenApply((text) => text);
      if (fallback) {
        assertEquals(
          await stage.completeOnTimeout("late", 1, { upstream: true }),
          "late",
        );
      } else {
        await assertRejects(
          () => stage.orTimeout(1, { upstream: true }),
          TimeoutError,
        );
      }
      const alone = other === "none" || other === "departed";
      assertEquals([signal.aborted, source.isCancelled], [alone, alone], other);
      task.finish("done");
      await source.catch(() => {});
    }
  }
});

test("CompletableFuture.cancel() goes upstream through diamonds, combinators and composed futures", async () => {
  const [root, inner, shared] = [1, 2, 3].map(() =>
    new CompletableFuture<number>()
  );
  const diamond = root.copy().thenCombine(root.copy(), (a, b) => a + b);
  const composed = CompletableFuture.completedFuture(1).thenCompose(() =>
    inner
  );
  shared.copy();
  const all = CompletableFuture.allOf([
    diamond,
    composed,
    shared,
    shared,
    new Promise(() => {}),
  ]);
  await turn();
  all.cancel({ upstream: true });
  assertEquals([root.isCancelled, inner.isCancelled, shared.isDone], [
    true,
    true,
    false,
  ]);
  assertEquals(shared.numberOfDependents, 1);
});

test("CompletableFuture.cancel() may be called from an abort listener", async () => {
  const task = manualTask();
  const stage = CompletableFuture.supplyAsync(task).copy();
  const other = new CompletableFuture();
  const dependent = other.copy();
  (await task.started).onabort = () => dependent.cancel({ upstream: true });
  stage.cancel({ upstream: true });
  assert(other.isCancelled);
});
