// What TaskPool and ScheduledExecutor have in common.
import {
  assert,
  assertEquals,
  assertFalse,
  assertInstanceOf,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import {
  CancellationError,
  type CompletableFuture,
  type ExecutorService,
  RejectedExecutionError,
  ScheduledExecutor,
  type Task,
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
} from "../futures/support.ts";

type Submit = <T>(
  task: Task<T>,
  options?: { signal?: AbortSignal },
) => CompletableFuture<T>;

function scheduling(scheduler: ScheduledExecutor): [ExecutorService, Submit] {
  return [scheduler, (task, options) => scheduler.schedule(task, 0, options)];
}

const KINDS: Record<string, () => [ExecutorService, Submit]> = {
  "TaskPool": () => {
    const pool = new TaskPool({ concurrency: 2 });
    return [pool, (task, options) => pool.submit(task, options)];
  },
  "ScheduledExecutor": () => scheduling(new ScheduledExecutor()),
  "ScheduledExecutor on a TaskPool": () =>
    scheduling(
      new ScheduledExecutor({ executor: new TaskPool({ concurrency: 2 }) }),
    ),
};

const boom = new Error("boom");
const NONE = { queued: 0, running: 0, completed: 0, failed: 0, cancelled: 0 };

for (const [name, create] of Object.entries(KINDS)) {
  test(`${name} finishes accepted tasks after shutdown(), and refuses new ones`, async () => {
    const [executor, submit] = create();
    const task = manualTask();
    const accepted = submit(task);
    assertEquals(task.runs, 0);
    executor.shutdown();
    executor.shutdown();
    await assertRejects(
      () => submit(() => 1),
      RejectedExecutionError,
      "shut down",
    );
    const signal = await task.started;
    assert(executor.isShutdown && !executor.isTerminated);
    task.finish("done");
    await executor.awaitTermination();
    assertEquals([accepted.getNow(""), signal.aborted, executor.isTerminated], [
      "done",
      false,
      true,
    ]);
    assertEquals(executor.stats, { ...NONE, completed: 1 });
  });

  test(`${name} cancels every task on shutdownNow(), but terminates only when their bodies end`, async () => {
    const [executor, submit] = create();
    const [running, unstarted] = [manualTask(), manualTask()];
    const futures = [submit(running)];
    const signal = await running.started;
    futures.push(submit(unstarted), submit(unstarted));
    executor.shutdownNow();
    assert(futures.every((future) => future.isCancelled));
    assertInstanceOf(signal.reason, CancellationError);
    await assertRejects(
      () => executor.awaitTermination({ timeout: 5 }),
      TimeoutError,
    );
    assertEquals(executor.stats, { ...NONE, running: 1, cancelled: 2 });
    running.fail(boom);
    await executor.awaitTermination();
    assertEquals([unstarted.runs, executor.stats], [0, {
      ...NONE,
      cancelled: 3,
    }]);
  });

  test(`${name} is not terminated by being idle`, async () => {
    const [executor] = create();
    await assertRejects(
      () => executor.awaitTermination({ timeout: 0 }),
      TimeoutError,
    );
    const { signal, abort } = watchedSignal();
    const waiting = executor.awaitTermination({ signal });
    abort(boom);
    assertStrictEquals(await errorOf(waiting), boom);
    assertFalse(executor.isShutdown || executor.isTerminated);
    executor.shutdown();
    await executor.awaitTermination({ timeout: 0 });
  });

  test(`${name} waits for its tasks when it is disposed`, async () => {
    const [executor, submit] = create();
    const future = submit(turn);
    await executor[Symbol.asyncDispose]();
    assert(future.isDone && executor.isTerminated);
  });

  test(`${name} cancels a task with its signal's reason, and leaves no listener`, async () => {
    const [executor, submit] = create();
    const { signal, listeners, abort } = watchedSignal();
    await submit(() => 1, { signal });
    assertEquals(listeners.size, 0);
    const task = manualTask();
    const future = submit(task, { signal });
    const taskSignal = await task.started;
    abort(boom);
    assert(future.isCancelled && taskSignal.reason === boom);
    assertStrictEquals(await errorOf(future), boom);
    const refused = submit(task, { signal });
    assertStrictEquals(assertThrows(() => refused.getNow("")), boom);
    task.finish("ignored");
    await executor[Symbol.asyncDispose]();
    assertEquals([task.runs, executor.stats], [1, {
      ...NONE,
      completed: 1,
      cancelled: 1,
    }]);
  });

  test(`${name} reports an unobserved failure, but not a cancellation`, async () => {
    const [executor, submit] = create();
    const reasons = await unhandledDuring(async () => {
      submit(() => {
        throw "thrown";
      });
      submit(() => Promise.reject("rejected"));
      submit(() => 1).cancel();
      submit(() => 1, { signal: AbortSignal.abort() }).thenApply(() => 2);
      await executor[Symbol.asyncDispose]();
    });
    assertEquals(reasons.sort(), ["rejected", "thrown"]);
    assertEquals(executor.stats, { ...NONE, failed: 2, cancelled: 1 });
  });
}
