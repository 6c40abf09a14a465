// A Cloudflare Worker whose requests share a lock and executors, and may end with work pending.
import {
  BlockingQueue,
  CompletableFuture,
  CountDownLatch,
  KeyedLock,
  RateLimiter,
  ReentrantLock,
  ScheduledExecutor,
  SingleFlight,
  TaskPool,
  TaskScope,
  WorkerPool,
} from "@latchwork/concurrent";
import { runScenario } from "./scenario.ts";
import tasks from "./tasks.ts";

interface Context {
  waitUntil(work: Promise<unknown>): void;
}

const lock = new ReentrantLock();
const mayRelease = new CountDownLatch(1);
const scheduler = new ScheduledExecutor();
const taskPool = new TaskPool({ concurrency: 1 });
const pool = new WorkerPool(tasks);
const boundedPool = new TaskPool({ concurrency: 1, capacity: 0 });
const flight = new SingleFlight<string, void>();
const keys = new KeyedLock();
const limiter = new RateLimiter({ limit: 1, period: 30 });
const queues = [0, 1].map(() => new BlockingQueue<number>(1));
let shared: CompletableFuture<void> | undefined;
let count = 0;

function increment() {
  return lock.withLock(async () => {
    const before = count;
    await CompletableFuture.delay(5);
    return count = before + 1;
  });
}

const routes: Record<string, (context: Context) => unknown> = {
  scenario: runScenario,
  increment,
  state: () => [lock.isLocked, lock.queueLength],
  hold: () => lock.withLock(() => mayRelease.await()),
  release: () => mayRelease.countDown(),
  queueTask: () => taskPool.submit(() => CompletableFuture.delay(5)),
  queueInline: () => pool.submit("pause", [5]),
  async reserve() {
    const slot = await boundedPool.reserve();
    return boundedPool.submit(() => CompletableFuture.delay(5), { slot });
  },
  shareFuture: () => (shared ??= CompletableFuture.delay(200)).get(),
  shareRun: () =>
    TaskScope.run((scope) =>
      scope.fork((signal) =>
        flight.run("short", () => CompletableFuture.delay(200), { signal })
      )
    ),
  leaveRun: () =>
    flight.run(
      "long",
      (signal) => CompletableFuture.delay(60_000, { signal }),
      { timeout: 300 },
    )
      .catch((e) => e.name),
  runs: () => flight.size,
  leaveTask: () => void taskPool.submit(() => CompletableFuture.delay(20)),
  leaveTaskSafely: (context) =>
    context.waitUntil(taskPool.submit(() => CompletableFuture.delay(20))),
  tryTask: () =>
    taskPool.submit(() => "ok", { timeout: 500 }).catch((e) => e.name),
  useTimers: () =>
    Promise.all([
      CompletableFuture.delay(60).thenApply(() => "delay"),
      new CompletableFuture().orTimeout(60).exceptionally(() => "timeout"),
      scheduler.schedule(() => "scheduled", 60),
      CompletableFuture.supplyAsync(() => "async"),
      pool.submit("echo", ["inline"]),
    ]),
  leaveTimers() {
    CompletableFuture.delay(30);
    scheduler.schedule(() => {}, 30);
    CompletableFuture.supplyAsync(() => {});
  },
  incrementKey: () =>
    keys.withLock("count", async () => {
      const before = count;
      await CompletableFuture.delay(5);
      return count = before + 1;
    }),
  limited: () => limiter.acquire().then(() => Date.now()),
  leaveLimited: () => void [1, 2].map(() => limiter.acquire()),
  takeAny: () => BlockingQueue.takeAny(queues),
  putWhenAwaited: () => queues[1].queueLength > 0 && queues[1].offer(7),
  leaveWaiter: () => void increment(),
  leaveHold: () => void lock.withLock(() => CompletableFuture.delay(20)),
  leaveHoldSafely: (context) => context.waitUntil(increment()),
  tryLock: () =>
    lock.withLock(() => "ok", { timeout: 100 }).catch((e) => e.name),
};

export default {
  async fetch(request: Request, _env: unknown, context: Context) {
    const route = routes[new URL(request.url).pathname.slice(1)];
    return Response.json(await route(context) ?? null);
  },
};
