import { AsyncLocalStorage } from "node:async_hooks";
import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CancellationError,
  CompletableFuture,
  CompletionService,
  ReentrantLock,
  RejectedExecutionError,
  ScheduledExecutor,
  type Task,
  TaskPool,
  TaskScope,
  TimeoutError,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  script,
  turn,
  unhandledDuring,
  untilAborted,
  watchedSignal,
} from "../futures/support.ts";

const track = CompletableFuture.from;

function suppressedOf(error: unknown) {
  return (error as { suppressed?: unknown[] }).suppressed;
}

/** A task that answers its abort by throwing what `answer` gives. */
function onAbortThrow(answer: (reason: unknown) => unknown): Task<never> {
  return (signal) =>
    untilAborted(signal).catch((reason) => Promise.reject(answer(reason)));
}

test("TaskScope gives its body's value once every task has ended, grandchildren included", async () => {
  const grandchild = manualTask();
  let signal!: AbortSignal;
  const run = track(TaskScope.run((scope) => {
    signal = scope.signal;
    scope.fork(async () => {
      await turn();
      scope.fork(grandchild);
    });
    return "value";
  }));
  await grandchild.started;
  await turn();
  assertFalse(run.isDone);
  grandchild.finish("");
  assertEquals([await run, signal.aborted], ["value", false]);
});

for (const culprit of ["task", "body", "body, at once"]) {
  test(`TaskScope throws the failure of its ${culprit} after cancelling and awaiting the rest`, async () => {
    const boom = new Error("boom");
    const [stubborn, failing] = [manualTask(), manualTask()];
    let sibling!: CompletableFuture<string>;
    const run = track(TaskScope.run((scope) => {
      sibling = scope.fork(stubborn);
      if (culprit === "body, at once") throw boom;
      return culprit === "task"
        ? void scope.fork(failing)
        : failing(scope.signal);
    }));
    const error = errorOf(run);
    if (culprit !== "body, at once") {
      const signal = await stubborn.started;
      failing.fail(boom);
      await turn();
      assertInstanceOf(signal.reason, CancellationError);
      assertStrictEquals(signal.reason.cause, boom);
      assertFalse(run.isDone);
      stubborn.finish("");
    }
    assertStrictEquals(await error, boom);
    assert(sibling.isCancelled);
    assertEquals(suppressedOf(boom), undefined);
  });
}

test("TaskScope suppresses each later failure once, and none of the cancellations that it caused", async () => {
  const [first, cleanUp, inBody] = ["first", "clean-up", "body"].map(Error);
  const reasons = await unhandledDuring(async () => {
    const error = await errorOf(TaskScope.run(async (scope) => {
      const answers = [
        (reason: unknown) => reason,
        () => new DOMException("Aborted", "AbortError"),
        () => new CancellationError("own"),
        (cause: unknown) => new Error("request failed", { cause }),
        (reason: unknown) => new AggregateError([reason, reason]),
        () => first,
        () => cleanUp,
        () => cleanUp,
      ];
      for (const answer of answers) scope.fork(onAbortThrow(answer));
      await scope.fork(() => Promise.reject(first)).catch(turn);
      throw inBody;
    }));
    assertStrictEquals(error, first);
  });
  assertEquals([suppressedOf(first), reasons], [[cleanUp, inBody], []]);
});

test("TaskScope throws a failure that is no Error as it is", async () => {
  for (const thrown of [undefined, null, "text", Object.freeze(new Error())]) {
    const error = await errorOf(TaskScope.run((scope) => {
      scope.fork(onAbortThrow(() => new Error("later")));
      scope.fork(() => Promise.reject(thrown));
    }));
    assertStrictEquals(error, thrown);
  }
});

test("TaskScope.cancel() is no failure, unless a task then fails or the body throws", async () => {
  const unstarted = manualTask();
  const cancelling = (task: Task<unknown>, awaits = false) =>
    TaskScope.run(async (scope) => {
      const running = scope.fork(task);
      await turn();
      scope.fork(unstarted);
      scope.cancel();
      assert(scope.signal.aborted && scope.fork(unstarted).isCancelled);
      if (awaits) await running;
      return "value";
    });
  assertEquals(await cancelling(untilAborted), "value");
  await assertRejects(() => cancelling(untilAborted, true), CancellationError);
  const failsToCleanUp = onAbortThrow(() => new RangeError());
  await assertRejects(() => cancelling(failsToCleanUp), RangeError);
  assertEquals(unstarted.runs, 0);
});

test("TaskScope goes on after one task is cancelled, and fails when one times out", async () => {
  await TaskScope.run(async (scope) => {
    const { signal, abort } = watchedSignal();
    const future = scope.fork(untilAborted);
    scope.fork(untilAborted, { signal });
    await turn();
    future.cancel();
    abort("no longer wanted");
    await turn();
    assertFalse(scope.signal.aborted);
  });
  for (const concurrency of [1, 2]) {
    await assertRejects(
      () =>
        TaskScope.run((scope) => {
          scope.fork(untilAborted);
          scope.fork(untilAborted, { timeout: 1 });
        }, { concurrency }),
      TimeoutError,
      "finish the task within 1 ms",
    );
  }
});

test('TaskScope with onFailure "continue" fails only the future, and reports one that nobody observes', async () => {
  const reasons = await unhandledDuring(async () => {
    const outcomes = await TaskScope.run((scope) => {
      scope.fork(() => Promise.reject("unobserved"));
      return CompletableFuture.allSettled([
        scope.fork(() => Promise.reject("observed")),
        scope.fork(() => turn().then(() => "value")),
      ]);
    }, { onFailure: "continue" });
    assertEquals(outcomes, [
      { status: "rejected", reason: "observed" },
      { status: "fulfilled", value: "value" },
    ]);
  });
  assertEquals(reasons, ["unobserved"]);
});

test("TaskScope fails at its timeout or signal, still waits, and leaves no timer or listener", async () => {
  using time = new FakeTime();
  for (const how of ["timeout", "signal", "neither"]) {
    const { signal, listeners, abort } = watchedSignal();
    const task = manualTask();
    const options = { signal, timeout: 100, name: "page" };
    const run = track(TaskScope.run((scope) => void scope.fork(task), options));
    const outcome = run.handle((_, error) => error);
    const own = await task.started;
    if (how === "timeout") time.tick(100);
    if (how === "signal") abort("stop");
    await turn();
    assertEquals([run.isDone, own.aborted], [false, how !== "neither"]);
    task.finish("");
    assertStrictEquals(await outcome, own.reason);
    if (how === "timeout") {
      assertEquals(
        `${own.reason}`,
        'TimeoutError: Cannot finish the TaskScope "page" within 100 ms',
      );
    }
    assertFalse(listeners.size > 0 || time.next());
  }
  const body = manualTask();
  const refused = TaskScope.run((scope) => body(scope.signal), {
    signal: AbortSignal.abort("early"),
  });
  assertEquals([await errorOf(refused), body.runs], ["early", 0]);
});

test("TaskScope refuses a fork after its end, and bad arguments at the call", async () => {
  const ended = await TaskScope.run((scope) => scope, { name: "over" });
  const task = manualTask();
  await assertRejects(
    () => ended.fork(task),
    RejectedExecutionError,
    '"over" has ended',
  );
  await assertRejects(() => ended.submit(task), RejectedExecutionError);
  assertEquals(task.runs, 0);
  const bad = "bad" as never;
  assertThrows(() => TaskScope.run(bad), TypeError, "body");
  assertThrows(() => TaskScope.run(turn, { concurrency: 0 }), RangeError);
  assertThrows(() => TaskScope.run(turn, { onFailure: bad }), TypeError);
  assertThrows(() => TaskScope.run(turn, { name: 1 as never }), TypeError);
  assertThrows(() => TaskScope.run(turn, { timeout: -1 }), RangeError);
  assertThrows(() => ended.fork(bad), TypeError, "task");
  assertThrows(() => ended.fork(task, { signal: bad }), TypeError);
  assertThrows(() => Reflect.construct(TaskScope, []), TypeError, "run()");
});

test("TaskScope nests by its signal, and passes on the failures of an inner clean-up", async () => {
  const [first, cleanUp] = ["first", "clean-up"].map(Error);
  const stubborn = manualTask();
  const run = track(TaskScope.run((outer) => {
    outer.fork((signal) =>
      TaskScope.run((inner) => inner.fork(onAbortThrow(() => cleanUp)), {
        signal,
      })
    );
    TaskScope.run((inner) => inner.fork(stubborn), { signal: outer.signal })
      .catch(() => {});
    outer.fork(() => turn().then(() => Promise.reject(first)));
  }));
  const error = errorOf(run);
  await untilAborted(await stubborn.started).catch(turn);
  assertFalse(run.isDone);
  stubborn.finish("");
  assertStrictEquals(await error, first);
  assertEquals(suppressedOf(first), [cleanUp]);
});

test("TaskScope cancels scopes that are nested 10 000 deep", async () => {
  const bottom = Promise.withResolvers<void>();
  const descend = (depth: number): Task<unknown> => (signal) => {
    if (depth === 0) return bottom.resolve(), untilAborted(signal);
    return TaskScope.run((scope) => scope.fork(descend(depth - 1)), { signal });
  };
  const { signal, abort } = watchedSignal();
  const run = descend(10_000)(signal) as Promise<unknown>;
  await bottom.promise;
  abort("stop");
  assertEquals(await errorOf(run), "stop");
});

const pool = () => new TaskPool({ concurrency: 2 });
const WAYS: Record<
  string,
  (
    task: Task<string>,
    signal: AbortSignal,
    scope: TaskScope,
  ) => PromiseLike<unknown>
> = {
  "TaskPool.submit": (task, signal) => pool().submit(task, { signal }),
  "invokeAll": (task, signal) => pool().invokeAll([task], { signal }),
  "invokeAny": (task, signal) => pool().invokeAny([task], { signal }),
  "schedule": (task, signal) =>
    new ScheduledExecutor().schedule(task, 0, { signal }),
  "schedule on a pool": (task, signal) =>
    new ScheduledExecutor({ executor: pool() }).schedule(task, 0, { signal }),
  "CompletionService.submit": (task, signal) =>
    new CompletionService(pool()).submit(task, { signal }),
  "supplyAsync": (task, signal) =>
    CompletableFuture.supplyAsync(task, undefined, { signal }),
  "delayedExecutor": (task, signal) =>
    CompletableFuture.delayedExecutor(0).submit(task, { signal }),
  "the scope as an executor": (task, _, scope) =>
    CompletableFuture.supplyAsync(task, scope),
};

for (const [name, start] of Object.entries(WAYS)) {
  test(`TaskScope waits for a task given its signal through ${name}`, async () => {
    const task = manualTask();
    const run = track(
      TaskScope.run((scope) => void start(task, scope.signal, scope)),
    );
    await task.started;
    await turn();
    assertFalse(run.isDone);
    task.finish("");
    await run;
  });

  test(`TaskScope cancels and waits for what that task starts in turn, through ${name}`, async () => {
    const [first, cleanUp] = ["first", "clean-up"].map(Error);
    const [innermost, failing] = [manualTask(), manualTask()];
    const middle: Task<string> = (signal) =>
      pool().submit(innermost, { signal });
    const run = track(TaskScope.run((scope) => {
      scope.fork((signal) =>
        void start(middle, signal, scope).then(null, () => {})
      );
      scope.fork(failing);
    }));
    const error = errorOf(run);
    const signal = await innermost.started;
    failing.fail(first);
    await turn();
    assertEquals([signal.aborted, run.isDone], [true, false]);
    innermost.fail(cleanUp);
    assertStrictEquals(await error, first);
    assertEquals(suppressedOf(first), [cleanUp]);
  });

  test(`TaskScope that is cancelled starts nothing that is given a finished task's signal, through ${name}`, async () => {
    const task = manualTask();
    await TaskScope.run(async (scope) => {
      const signal = await scope.fork((signal) => signal);
      scope.cancel();
      await start(task, signal, scope).then(null, () => {});
    });
    await turn();
    assertEquals(task.runs, 0);
  });
}

test("TaskScope.fork() owns the locks of run's caller and no others, and siblings take turns", async () => {
  const [held, other] = [new ReentrantLock(), new ReentrantLock()];
  const canLock = (lock: ReentrantLock) => () => {
    using guard = lock.tryLock();
    return guard !== undefined;
  };
  let count = 0;
  const increment = () =>
    held.withLock(async () => {
      const seen = count;
      await turn();
      count = seen + 1;
    });
  await held.withLock(() =>
    TaskScope.run(async (scope) => {
      assert(await scope.fork(canLock(held)));
      assertFalse(await scope.submit(canLock(held)));
      assertFalse(await other.withLock(() => scope.fork(canLock(other))));
      for (let i = 0; i < 3; i++) scope.fork(increment);
    })
  );
  assertEquals([count, held.isLocked], [3, false]);
});

test("TaskScope.fork() runs a task later, in the async context of its caller", async () => {
  const storage = new AsyncLocalStorage<number>();
  const seen: unknown[] = [];
  await TaskScope.run((scope) => {
    for (const n of [1, 2, 3]) {
      storage.run(n, () => scope.fork(() => seen.push(storage.getStore())));
    }
    assertEquals(seen, []);
  }, { concurrency: 1 });
  assertEquals(seen, [1, 2, 3]);
});

test("TaskScope that lives on keeps nothing of a million finished tasks", async () => {
  const growth = await script(`
    const heap = () => (gc(), Deno.memoryUsage().heapUsed);
    const pool = new TaskPool({ concurrency: 8 });
    await TaskScope.run(async (scope) => {
      const before = heap();
      for (let batch = 0; batch < 1000; batch++) {
        for (let i = 0; i < 1000; i++) scope.fork(() => [i]);
        await scope.fork((signal) => pool.submit(() => new Array(1000).fill(0), { signal }));
      }
      console.log(heap() - before);
    }, { concurrency: 8 });
  `);
  assert(Number(growth) < 2e6, growth);
});

test("TaskScope asks a thenable of adopted work for its result only once", async () => {
  await using pool = new TaskPool({ concurrency: 1 });
  for (const executor of [undefined, pool]) {
    let queries = 0;
    const query = {
      then: (resolve: (n: number) => void) => resolve(++queries),
    } as PromiseLike<number>;
    const result = await TaskScope.run(({ signal }) =>
      CompletableFuture.supplyAsync(() => query, executor, { signal })
    );
    assertEquals([result, queries], [1, 1]);
  }
});

test("TaskScope keeps a failure of adopted work that its executor has yet to report", async () => {
  const [first, second] = [new Error("first"), new Error("second")];
  const failed = Promise.withResolvers<void>();
  const slow = {
    submit: <T>(task: Task<T>, options?: { signal?: AbortSignal }) =>
      CompletableFuture.from(
        (task(options!.signal!) as Promise<T>).catch(
          () => (failed.resolve(), new Promise<T>(() => {})),
        ),
      ),
  };
  const error = await errorOf(TaskScope.run(async ({ signal }) => {
    CompletableFuture.supplyAsync(() => Promise.reject(second), slow, {
      signal,
    });
    await failed.promise;
    throw first;
  }));
  assertStrictEquals(error, first);
  assertEquals(suppressedOf(error), [second]);
});

const failOnAbort = (error: Error) => (signal: AbortSignal) =>
  new Promise((_, reject) => signal.onabort = () => reject(error));

test("TaskScope lists a failure once, however many nested scopes meet it", async () => {
  const closed = new Error("closed");
  const error = await errorOf(TaskScope.run((outer) => {
    outer.fork(failOnAbort(closed));
    for (let i = 0; i < 2; i++) {
      outer.fork((signal) =>
        TaskScope.run((inner) => inner.fork(failOnAbort(closed)), { signal })
      );
    }
  }, { timeout: 1 }));
  assertInstanceOf(error, TimeoutError);
  assertEquals(suppressedOf(error), [closed]);
});

test("TaskScope keeps the failures of a nested scope whose cancellation is wrapped", async () => {
  const wrappers = [
    (cause: unknown) => new Error("Cannot load", { cause }),
    (cause: unknown) => new AggregateError([cause]),
  ];
  for (const wrap of wrappers) {
    const [first, late] = [new Error("first"), new Error("late")];
    const error = await errorOf(TaskScope.run(async (outer) => {
      outer.fork((signal) =>
        TaskScope.run((inner) => inner.fork(failOnAbort(late)), { signal })
          .catch((cause) => Promise.reject(wrap(cause)))
      );
      await turn();
      throw first;
    }));
    assertStrictEquals(error, first);
    assertEquals(suppressedOf(error), [late]);
  }
});

test("TaskScope takes from a shared signal's reason only the failures of its nested scopes", async () => {
  const shutdown = new AbortController();
  const { signal } = shutdown;
  const [foreign, own] = [new Error("foreign"), new Error("own")];
  const failing = (error: Error, signal: AbortSignal) =>
    TaskScope.run((scope) => scope.fork(failOnAbort(error)), { signal });
  const other = errorOf(failing(foreign, signal));
  const withTask = (
    task: (signal: AbortSignal) => Promise<unknown> | CompletableFuture<void>,
  ) =>
    TaskScope.run((scope) => {
      scope.fork((own) => task(own).finally(() => other), { signal });
      return "done";
    });
  const sound = withTask((signal) =>
    CompletableFuture.delay(60_000, { signal })
  );
  const broken = errorOf(withTask((signal) => failing(own, signal)));
  await turn();
  shutdown.abort();
  assertEquals(await sound, "done");
  assertStrictEquals(await broken, own);
  assertEquals(suppressedOf(own), undefined);
});
