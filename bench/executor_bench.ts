// The executors of one thread: TaskPool and ScheduledExecutor.

import { CompletableFuture, ScheduledExecutor, TaskPool } from "../mod.ts";
import { group, growth, growthBeside, type Run } from "./harness/group.ts";
import { check, checkSequence, type Setup, sleep } from "./harness/row.ts";

const N = 100_000;
const CONCURRENCY = 16;

type Gather = (results: PromiseLike<number>[]) => PromiseLike<number[]>;

const futureAll: Gather = (results) => CompletableFuture.all(results);
const promiseAll: Gather = (results) => Promise.all(results);

function submitAll(
  submit: (task: () => Promise<number>) => PromiseLike<number>,
  gather: Gather,
  size: number,
): Run {
  return async () => {
    const results = [];
    for (let i = 0; i < size; i++) {
      results.push(submit(() => Promise.resolve(i + 1)));
    }
    checkSequence(await gather(results), size);
  };
}

const taskPool = (gather: Gather, size: number): Setup<Run> => (stack) => {
  const pool = stack.use(new TaskPool({ concurrency: CONCURRENCY }));
  return submitAll((task) => pool.submit(task), gather, size);
};

const pLimit = (size: number): Setup<Run> => async () => {
  const limit = (await import("p-limit")).default(CONCURRENCY);
  return submitAll((task) => limit(task), promiseAll, size);
};

const TASK_POOL_ROWS = [
  ["task-pool", futureAll, "`CompletableFuture.all`"],
  ["task-pool-adopted", promiseAll, "`Promise.all`"],
] as const;

for (const [name, gather, how] of TASK_POOL_ROWS) {
  group({
    name,
    work: `\`TaskPool\`, 100 000 tasks, 16 at once, gathered by ${how}`,
    operations: N,
    rounds: 5,
    ours: taskPool(gather, N),
    floors: { "p-limit": pLimit(N) },
    targets: [{ against: "p-limit", faster: 1 }],
  });
}

growthBeside(
  {
    name: "growth-task-pool",
    work: "`TaskPool`, from 10 000 tasks to 100 000",
    size: N,
  },
  (size) => taskPool(futureAll, size),
  ["p-limit", pLimit],
);

type Delay = (i: number) => number;

/** From one to two minutes, in no order. */
const scattered: Delay = (i) => 60_000 + i * 7919 % 60_000;
/** As with a timeout on every request. Platform timers keep equal delays in one cheap list. */
const equal: Delay = () => 60_000;

function neverRuns(): never {
  throw new Error("A cancelled task ran");
}

// Each run ends with a turn of the event loop, so that any clean-up that was put off is counted.
const scheduler = (size: number, delay: Delay): Setup<Run> => (stack) => {
  const executor = stack.use(new ScheduledExecutor());
  return async () => {
    const futures = [];
    for (let i = 0; i < size; i++) {
      futures.push(executor.schedule(neverRuns, delay(i)));
    }
    for (const future of futures) check(future.cancel(), true);
    await sleep(0);
    check(executor.stats.queued, 0);
  };
};

const timeouts = (delay: Delay): Setup<Run> => () => async () => {
  const timers = [];
  for (let i = 0; i < N; i++) timers.push(setTimeout(neverRuns, delay(i)));
  for (const timer of timers) clearTimeout(timer);
  await sleep(0);
};

group({
  name: "schedule",
  work: "Schedule and cancel, 100 000 live",
  operations: N,
  rounds: 5,
  ours: scheduler(N, scattered),
  floors: { setTimeout: timeouts(scattered) },
  targets: [{ against: "setTimeout", faster: 3.3 }],
});

group({
  name: "schedule-equal",
  work: "Schedule and cancel, 100 000 live, all of one delay",
  operations: N,
  rounds: 3,
  ours: scheduler(N, equal),
  floors: { setTimeout: timeouts(equal) },
});

growth({
  name: "growth-schedule",
  work: "Schedule and cancel, from 10 000 live to 100 000",
  size: N,
}, (size) => scheduler(size, scattered));
