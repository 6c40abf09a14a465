// `timeout` and `signal`, wherever a future is made.
import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertMatch,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  CompletableFuture,
  CompletionService,
  ScheduledExecutor,
  type Task,
  TaskPool,
  TimeoutError,
  type WaitOptions,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  script,
  turn,
  untilAborted,
  watchedSignal,
} from "../futures/support.ts";

type Start = (task: Task<string>, options: WaitOptions) => PromiseLike<unknown>;

const pool = () => new TaskPool({ concurrency: 1 });
const WAYS: Record<string, Start> = {
  "supplyAsync": (task, options) =>
    CompletableFuture.supplyAsync(task, undefined, options),
  "runAsync": (task, options) =>
    CompletableFuture.runAsync(task, pool(), options),
  "completeAsync": (task, options) =>
    new CompletableFuture().completeAsync(task, pool(), options),
  "delayedExecutor": (task, options) =>
    CompletableFuture.delayedExecutor(0).submit(task, options),
  "CompletionService.submit": (task, options) =>
    new CompletionService(pool()).submit(task, options),
  "TaskPool.submit": (task, options) => pool().submit(task, options),
  "TaskPool.invokeAny": (task, options) => pool().invokeAny([task], options),
  "schedule": (task, options) =>
    new ScheduledExecutor().schedule(task, 0, options),
  "schedule on a pool": (task, options) =>
    new ScheduledExecutor({ executor: pool() }).schedule(task, 0, options),
};
for (const name of ["all", "allOf", "anyOf", "anySuccessful"] as const) {
  WAYS[name] = (task, options) =>
    CompletableFuture[name as "all"]([pool().submit(task)], {
      ...options,
      cancelRemaining: true,
    });
}

for (const [name, start] of Object.entries(WAYS)) {
  test(`${name} honours timeout and signal, and leaves neither armed`, async () => {
    using time = new FakeTime();
    for (const how of ["timeout", "signal", "neither"]) {
      const { signal, listeners, abort } = watchedSignal();
      const task = manualTask();
      const outcome = start(task, { signal, timeout: 100 }).then(
        () => "value",
        (error) => error,
      );
      time.tick(0);
      const own = await task.started;
      time.tick(99);
      assertFalse(own.aborted);
      if (how === "timeout") time.tick(1);
      if (how === "signal") abort("stop");
      assertEquals(own.aborted, how !== "neither");
      task.finish("");
      const result = await outcome;
      if (how !== "timeout") {
        assertEquals(result, how === "signal" ? "stop" : "value");
      } else {assertMatch(
          `${result}`,
          /^TimeoutError: Cannot .* within 100 ms$/,
        );}
      assertFalse(listeners.size > 0 || time.next());
    }
    const task = manualTask();
    assertEquals(
      await errorOf(start(task, { signal: AbortSignal.abort("early") })),
      "early",
    );
    await turn();
    assertEquals(task.runs, 0);
    assertThrows(() => start(() => "", { timeout: -1 }), RangeError);
    assertThrows(() => start(() => "", { signal: 1 as never }), TypeError);
  });
}

test("A combinator that gives up leaves its inputs alone, and lets go of them", async () => {
  const input = new CompletableFuture();
  const { signal, abort } = watchedSignal();
  const aborted = CompletableFuture.allSettled([input, input], { signal });
  assertInstanceOf(
    await errorOf(CompletableFuture.all([input], { timeout: 0 })),
    TimeoutError,
  );
  abort("stop");
  assertEquals(
    [await errorOf(aborted), input.isDone, input.numberOfDependents],
    ["stop", false, 0],
  );
});

test("CompletableFuture.delay() fails at its signal, and then lets the process end", async () => {
  const { signal, listeners } = watchedSignal();
  await CompletableFuture.delay(1, { signal });
  assertEquals(listeners.size, 0);
  assertThrows(
    () => CompletableFuture.delay(1, signal as never),
    TypeError,
    "{ signal }",
  );
  const printed = await script(`
    for (const signal of [AbortSignal.abort(), AbortSignal.timeout(1)]) {
      await CompletableFuture.delay(3_600_000, { signal }).catch(({ name }) => console.log(name));
    }
  `);
  assertEquals(printed, "AbortError\nTimeoutError");
});

test("ScheduledExecutor counts a timeout from when the task is due", async () => {
  using time = new FakeTime();
  await using scheduler = new ScheduledExecutor();
  const future = scheduler.schedule(untilAborted, 1000, { timeout: 10 });
  const error = errorOf(future);
  time.tick(1009);
  assertEquals([future.isDone, future.delay], [false, 0]);
  time.tick(1);
  assertInstanceOf(await error, TimeoutError);
});

for (
  const method of ["scheduleAtFixedRate", "scheduleWithFixedDelay"] as const
) {
  test(`ScheduledExecutor.${method}() times each run out, and never overlaps the next with it`, async () => {
    using time = new FakeTime();
    await using scheduler = new ScheduledExecutor();
    const errors: unknown[] = [];
    const slow = manualTask();
    let runs = 0;
    scheduler[method]((signal) => runs++ === 0 ? slow(signal) : "quick", 100, {
      timeout: 10,
      onError: (error) => errors.push(error),
    });
    time.tick(1000);
    const signal = await slow.started;
    assertInstanceOf(signal.reason, TimeoutError);
    assertEquals([runs, errors], [1, [signal.reason]]);
    slow.fail(signal.reason);
    await turn();
    time.tick(1000);
    assert(runs > 10 && errors.length === 1);

    const error = errorOf(
      scheduler[method](untilAborted, 100, { timeout: 10 }),
    );
    time.tick(110);
    assertInstanceOf(await error, TimeoutError);
  });
}

for (const Executor of [TaskPool, ScheduledExecutor]) {
  test(`${Executor.name} is shut down now once a disposal has lasted its gracePeriod`, async () => {
    using time = new FakeTime();
    assertThrows(
      () => new Executor({ concurrency: 1, gracePeriod: -1 }),
      RangeError,
      "gracePeriod",
    );
    for (const isLate of [true, false]) {
      const executor = new Executor({ concurrency: 1, gracePeriod: 100 });
      const task = manualTask();
      const future = executor instanceof TaskPool
        ? executor.submit(task)
        : executor.schedule(task, 0);
      time.tick(500);
      await task.started;
      const disposal = CompletableFuture.from(executor[Symbol.asyncDispose]());
      time.tick(isLate ? 100 : 99);
      await turn();
      assertEquals([future.isCancelled, disposal.isDone], [isLate, false]);
      task.finish("");
      await disposal;
      assertFalse(time.next());
    }
  });
}

test("delay(), allOf() and CompletionService.submit() serve as callbacks of Array.map", async () => {
  const service = new CompletionService<number>();
  const delays = [1, 2].map(CompletableFuture.delay);
  const numbers = [() => 1, () => 2].map(service.submit, service);
  const groups = [numbers, numbers].map(
    CompletableFuture.allOf,
  );
  await Promise.all(delays);
  assertEquals(await Promise.all(groups), [[1, 2], [1, 2]]);
});
