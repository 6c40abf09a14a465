import { AsyncLocalStorage } from "node:async_hooks";
import { assertEquals } from "@std/assert";
import {
  CompletableFuture,
  CompletionService,
  type Executor,
  ReentrantLock,
  ScheduledExecutor,
  TaskPool,
  WorkerPool,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import tasks from "./context_tasks.ts";
import { turn } from "./support.ts";

const storage = new AsyncLocalStorage<number>();

/** Runs each task in the async context of whoever submitted the one before. */
function leakyExecutor(): Executor {
  let handOver: ((job: () => void) => void) | undefined;
  return {
    submit: (task) =>
      new Promise((resolve) => {
        const job = () => resolve(task(new AbortController().signal));
        (handOver ?? queueMicrotask)(job);
        new Promise<() => void>((wake) => handOver = wake).then((next) =>
          next()
        );
      }),
  };
}

test("100 callers each see only their own AsyncLocalStorage, through stages, a lock, the pools and the scheduler", async () => {
  await using pool = new TaskPool({ concurrency: 3 });
  await using workers = new WorkerPool(tasks, { size: 1 });
  await using scheduler = new ScheduledExecutor();
  await using pooledScheduler = new ScheduledExecutor({ executor: pool });
  const [lock, leaky] = [new ReentrantLock(), leakyExecutor()];
  const service = new CompletionService(pool);
  const shared = new CompletableFuture<void>();

  async function caller(id: number) {
    const seen: unknown[] = [];
    const look = () => void seen.push(storage.getStore());
    const lookAndFail = () => Promise.reject(look());
    await shared
      .thenApply(look)
      .thenCombine(turn(), look)
      .applyToEither(new CompletableFuture(), look)
      .thenRunAsync(look)
      .thenRunAsync(look, pool)
      .thenRunAsync(look, leaky)
      .thenRunAsync(look, CompletableFuture.delayedExecutor(1, pool))
      .thenCompose(() => lock.withLock(() => turn().then(look)))
      .thenCompose(() => workers.submit("echo", [id]).thenRun(look))
      .thenRun(lookAndFail)
      .exceptionally(look)
      .whenComplete(look)
      .then(look);
    await pool.submit(look);
    await service.submit(look);
    await scheduler.schedule(look, 1);
    await pooledScheduler.schedule(look, 1);
    let errors = 0;
    const periodic: CompletableFuture<never> = scheduler.scheduleAtFixedRate(
      lookAndFail,
      1,
      {
        onError() {
          look();
          if (++errors === 2) periodic.cancel();
        },
      },
    );
    await periodic.catch(look);
    assertEquals(seen, Array(22).fill(id));
  }

  const callers = Array.from(
    { length: 100 },
    (_, id) => storage.run(id, caller, id),
  );
  storage.run(-1, () => shared.complete());
  await Promise.all(callers);
});

test("A callback supplied outside any AsyncLocalStorage does not see that of the code that completes its future", async () => {
  const future = new CompletableFuture<void>();
  const stores = [
    future.thenApply(() => storage.getStore()),
    future.then(() => storage.getStore()),
  ];
  storage.run(1, () => future.complete());
  assertEquals(await Promise.all(stores), [undefined, undefined]);
});

test("Work handed to an executor inside withLock() waits for the release", async () => {
  await using pool = new TaskPool({ concurrency: 8 });
  await using scheduler = new ScheduledExecutor();
  const lock = new ReentrantLock();
  const events: string[] = [];
  let arrived = 0;
  const task = () => {
    arrived++;
    return lock.withLock(() => events.push("task"));
  };
  const futures = await lock.withLock(async () => {
    const done = CompletableFuture.completedFuture(0);
    const periodic: CompletableFuture<never> = scheduler.scheduleWithFixedDelay(
      () => task().then(() => periodic.cancel()),
      1,
    );
    const futures: PromiseLike<unknown>[] = [
      pool.submit(task),
      scheduler.schedule(task, 0),
      periodic.exceptionally(() => {}),
      new CompletionService().submit(task),
      CompletableFuture.supplyAsync(task, leakyExecutor()),
      CompletableFuture.delayedExecutor(0).submit(task),
      done.thenRunAsync(task),
      done.thenComposeAsync(task, pool),
    ];
    while (arrived < futures.length) await turn();
    await turn();
    events.push("released");
    return futures;
  });
  await Promise.all(futures);
  assertEquals(events, ["released", ...futures.map(() => "task")]);
});

test("CompletableFuture runs stages in order and in their own contexts, however many are ready", async () => {
  const storage = new AsyncLocalStorage<number>();
  const seen: (number | undefined)[] = [];
  const done = CompletableFuture.completedFuture(0);
  const last = new CompletableFuture<void>();
  const COUNT = 50_000;
  let added = 0;
  // Each stage adds two, so that the queue of ready ones grows while it is being emptied.
  function add() {
    if (added === COUNT) return;
    storage.run(added++, () =>
      done.thenRun(() => {
        if (seen.push(storage.getStore()) === COUNT) last.complete();
        add();
        add();
      }));
  }
  add();
  await last;
  assertEquals(seen, Array.from({ length: COUNT }, (_, i) => i));
});
