// Mixed locking, cancelling and worker crashes for a long time. Usage: deno task soak [SECONDS] [WORKERS]
import {
  CancellationError,
  TaskScope,
  TimeoutError,
  WorkerLostError,
  WorkerPool,
} from "../../mod.ts";
import { randomInts, sleep, words } from "../sync/_anywhere.ts";
import { describe, growth, isLevel, type Sample, sample } from "./memory.ts";
import tasks, { countedWork, keyedLock, repair, work } from "./tasks.ts";
import {
  BALANCE,
  count,
  countMessages,
  createWorld,
  DEPOSITS,
  GRANTS_PER_SECOND,
  PERMITS,
} from "./world.ts";

// Ten times the threads, the tasks of one thread and the rounds of the stress tests.
const WORKERS = Number(Deno.args[1] ?? 60);
const LOCAL_TASKS = 30;
const MOST_ROUNDS = 3000;
const CRASH_EVERY_MS = 500;
/** A `hardTimeout` that no job comes near. */
const AMPLE_MS = 3_600_000;
const SAMPLES = 60;
/** How long the work in hand may make no progress at the end before it counts as unsettled. */
const PATIENCE_MS = 30_000;

const seconds = Number(Deno.args[0] ?? 600);
if (
  !(seconds >= 1 && seconds < Infinity) ||
  !(Number.isInteger(WORKERS) && WORKERS >= 2)
) {
  console.error(
    "Usage: deno task soak [SECONDS] [WORKERS], at least 1 and 2. The defaults are 600 and 60.",
  );
  Deno.exit(2);
}

const world = createWorld();
countMessages(world);
const pool = new WorkerPool(tasks, { size: WORKERS, data: world });
const random = randomInts(Date.now());
const end = performance.now() + 1000 * seconds;
const stop = new AbortController();
const futures = {
  pending: 0,
  finished: 0,
  cancelled: 0,
  crashed: 0,
  stopped: 0,
  wrong: 0,
};

/** Counts how `future` settles. Only a task that was told to crash or to run away may lose its worker. */
async function track(
  future: PromiseLike<number>,
  expected: number | "crash" | "stop",
) {
  futures.pending++;
  const outcome = await future.then((value) => value, (error) => error);
  futures.pending--;
  const isCancelled = outcome instanceof CancellationError ||
    outcome instanceof TimeoutError;
  if (expected === "crash" && outcome instanceof WorkerLostError) {
    futures.crashed++;
  } else if (expected === "stop" && outcome instanceof TimeoutError) {
    futures.stopped++;
  } else if (outcome === expected) futures.finished++;
  else if (isCancelled && typeof expected === "number") futures.cancelled++;
  else {
    futures.wrong++;
    console.error("Expected", expected, "but got", outcome);
  }
}

/** Takes `rounds` steps, and gives `seed`. */
type Job = (
  seed: number,
  rounds: number,
  signal: AbortSignal,
) => PromiseLike<number>;

const call: Job = (seed, rounds, signal) =>
  pool.submit("work", [world, seed, rounds], {
    signal,
    timeout: random(10) === 0 ? random(200) : undefined,
    hardTimeout: random(10) === 0 ? AMPLE_MS : undefined,
  });

/** However the scope ends, neither of its tasks may still be running. */
const scoped: Job = (seed, rounds, signal) => {
  const running = words();
  return TaskScope.run((scope) => {
    scope.fork((signal) =>
      countedWork(running, world, seed, rounds >> 1, {
        signal,
        mayBlock: false,
      })
    );
    return scope.fork(pool.task("countedWork", [running, seed, rounds >> 1]));
  }, { signal }).finally(() =>
    count(world, "violations", Atomics.load(running, 0))
  );
};

const range: Job = async (seed, rounds, signal) => {
  const lengths = await pool.mapRange("piece", [0, rounds], {
    args: [seed],
    chunk: 1 + (rounds >> 2),
    signal,
  });
  return lengths.reduce((sum, length) => sum + length, seed - rounds);
};

const POOL_JOBS = [scoped, range, ...Array<Job>(8).fill(call)];

/** Half of the jobs are short, so that some finish; a third are cancelled early. */
async function client(start: Job) {
  while (!stop.signal.aborted) {
    const [seed, controller] = [random(2 ** 24), new AbortController()];
    const cancel = () =>
      controller.abort(new CancellationError("Cancelled by the soak"));
    const timer = random(3) === 0 ? setTimeout(cancel, random(200)) : undefined;
    stop.signal.addEventListener("abort", cancel);
    const rounds = random(random(10) === 0 ? MOST_ROUNDS : 30);
    await track(start(seed, rounds, controller.signal), seed);
    stop.signal.removeEventListener("abort", cancel);
    clearTimeout(timer);
  }
}

async function crasher() {
  while (!stop.signal.aborted) {
    const seed = random(2 ** 24);
    if (random(4) === 0) {
      const hardTimeout = 1 + random(200);
      await track(pool.submit("runAway", [seed], { hardTimeout }), "stop");
    } else await track(pool.submit("crash", [world, seed]), "crash");
    await sleep(CRASH_EVERY_MS);
  }
}

/** False if `work` is still pending after a long time in which no future settled. */
async function settles(work: Promise<unknown>) {
  let isDone = false;
  work.then(() => isDone = true);
  for (
    let idle = 0, pending = futures.pending;
    !isDone && idle < PATIENCE_MS;
    idle += 50
  ) {
    await sleep(50);
    if (pending !== futures.pending) [idle, pending] = [0, futures.pending];
  }
  return isDone;
}

const load = Promise.all([
  // One worker is left for the crashes.
  ...Array.from(
    { length: WORKERS - 1 },
    () => client((...args) => POOL_JOBS[random(POOL_JOBS.length)](...args)),
  ),
  ...Array.from(
    { length: LOCAL_TASKS },
    () =>
      client((seed, rounds, signal) =>
        work(world, seed, rounds, { signal, mayBlock: false })
      ),
  ),
  crasher(),
]);

const samples: Sample[] = [];
for (let left = SAMPLES; left > 0; left--) {
  await sleep(Math.max(end - performance.now(), 0) / left);
  samples.push(sample(world));
  if (left % 6 !== 1) continue;
  console.log(
    `${(performance.now() / 1000).toFixed(0).padStart(5)} s: ${
      count(world, "operations", 0)
    } operations, ${futures.crashed} crashes, ${describe(samples.at(-1)!)}`,
  );
}

stop.abort();
const hasEnded = await settles(load.then(() => pool[Symbol.asyncDispose]()));

let lostUpdates = Math.abs(
  count(world, "increments", 0) - (world.tally.get("total") ?? 0),
);
let leftovers = PERMITS - world.semaphore.availablePermits +
  world.semaphore.queueLength + world.queue.queueLength + keyedLock.size;
for (const account of world.accounts) {
  using guard = account.write.tryLock({ recover: true });
  if (guard === undefined) {
    console.error("Still held:", account.whole), leftovers++;
  } else repair(world, account, guard);
  leftovers += account.whole.queueLength + account.changed.waiterCount;
  lostUpdates += Math.abs(account.words[DEPOSITS] - account.words[BALANCE] | 0);
}
while (world.queue.size > 0) count(world, "taken", world.queue.poll());

const mostGrants = 1 + Math.ceil(GRANTS_PER_SECOND * performance.now() / 1000);
const faults = {
  "lost updates": lostUpdates,
  "unsettled futures": futures.pending,
  "futures with a wrong outcome": futures.wrong,
  "broken invariants": count(world, "violations", 0),
  "difference between the sums put and taken": count(world, "put", 0) -
    count(world, "taken", 0),
  "holds, permits and waiters left behind": leftovers,
  "grants over the rate limit": Math.max(
    count(world, "grants", 0) - mostGrants,
    0,
  ),
  "hang reports and other messages": count(world, "messages", 0),
  "pools that did not end": hasEnded ? 0 : 1,
};
const exercised = {
  operations: count(world, "operations", 0),
  "waits that timed out": count(world, "gaveUp", 0),
  "futures finished": futures.finished,
  "futures cancelled": futures.cancelled,
  "workers crashed": futures.crashed,
  "runaway tasks stopped": futures.stopped,
  "workers started": count(world, "inits", 0),
  "increments of the shared map": count(world, "increments", 0),
  "grants of the rate limiter": count(world, "grants", 0),
  "locks repaired": count(world, "repairs", 0),
};
for (const [name, value] of Object.entries({ ...exercised, ...faults })) {
  console.log(`${name}: ${value}`);
}
console.log(`growth over the last third: ${describe(growth(samples))}`);

const problems = [
  ...Object.entries(faults).filter(([, value]) => value !== 0).map(([name]) =>
    name
  ),
  ...Object.entries(exercised).filter(([, value]) => value === 0).map((
    [name],
  ) => `no ${name} (too short a run?)`),
  ...isLevel(samples) ? [] : ["memory did not level off"],
];
console.log(
  problems.length === 0 ? "passed" : `FAILED: ${problems.join(", ")}`,
);
Deno.exit(problems.length === 0 ? 0 : 1);
