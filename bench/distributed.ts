// Durable flows beside bare pg-boss, on a throw-away PostgreSQL cluster.
//
//   deno run -A bench/distributed.ts [ROUNDS] [throughput | growth | latency]…

import { PgBoss } from "pg-boss";
import { type Flow, FlowClient, FlowRunner } from "../distributed/mod.ts";
import { WorkerPool } from "../mod.ts";
import { start } from "../tests/_support/project.ts";
import { startCluster } from "../tests/postgres/_cluster.ts";
import { inBatches, jobByJob, type Workload } from "./distributed/bare.ts";
import tasks, { flow } from "./distributed/tasks.ts";

const ROUNDS = Number(Deno.args[0] ?? 5);
const CONCURRENCY = 16;
const DEFAULT_POLL_MS = 250;

const median = (values: number[]) =>
  values.toSorted((a, b) => a - b)[(values.length - 1) >> 1]!;

await using cluster = await startCluster();
await using stack = new AsyncDisposableStack();
const boss = await new PgBoss(cluster.url).start();
stack.defer(() => boss.stop());
const pool = stack.use(new WorkerPool(tasks, { size: 1 }));

function chain(first: number, length: number): Flow<number> {
  let stage = flow.task("increment", [first]);
  for (let i = 1; i < length; i++) stage = stage.thenApply("increment");
  return stage;
}

async function runFlows(queue: string, work: () => Flow<number>[]) {
  await using flows = new FlowClient(boss, tasks, { queue });
  await using _runner = new FlowRunner(flows, pool, {
    concurrency: CONCURRENCY,
  }).start();
  return await Promise.all(work().map((one) => flows.submit(one)));
}

interface Contender {
  name: string;
  stages: number;
  expected: number[];
  run(queue: string): Promise<number[]>;
}

/** Milliseconds for each stage, from storing to the last result. */
async function measure({ name, stages, expected, run }: Contender) {
  const queue = crypto.randomUUID();
  await boss.createQueue(queue);
  const began = performance.now();
  const results = await run(queue);
  const elapsed = performance.now() - began;
  if (String(results) !== String(expected)) {
    throw new Error(`${name} gave a wrong result`);
  }
  await boss.deleteQueue(queue);
  await boss.getDb().executeSql("VACUUM");
  return elapsed / stages;
}

/** Round 0 warms up. The contenders take turns, so that a slow spell falls on all of them. */
async function compare(title: string, contenders: Contender[]) {
  const times = contenders.map((): number[] => []);
  for (let round = 0; round <= ROUNDS; round++) {
    for (const [i, contender] of contenders.entries()) {
      const time = await measure(contender);
      if (round > 0) times[i]!.push(time);
    }
  }
  console.log(`${title}; medians of ${ROUNDS}`);
  const medians = times.map(median);
  for (const [i, { name }] of contenders.entries()) {
    const ratio = (medians[0]! / medians[i]!).toFixed(2);
    console.log(
      `  ${name.padEnd(24)}${medians[i]!.toFixed(2)} ms a stage` +
        (i === 0 ? "" : `   the first takes ${ratio} ×`),
    );
  }
}

async function throughput() {
  for (const [flows, stages] of [[2000, 1], [300, 3]] as const) {
    const workload: Workload = { flows, stages, concurrency: CONCURRENCY };
    const expected = Array.from({ length: flows }, (_, n) => n + stages);
    const runs: Record<string, Contender["run"]> = {
      "Latchwork, on a worker": (queue) =>
        runFlows(queue, () => expected.map((_, n) => chain(n, stages))),
      "pg-boss, job by job": (queue) => jobByJob(boss, queue, workload),
      "pg-boss, in batches": (queue) => inBatches(boss, queue, workload),
    };
    await compare(
      `${flows} flows of ${stages} stage(s), ${CONCURRENCY} at once`,
      Object.entries(runs).map(([name, run]) => (
        { name, stages: flows * stages, expected, run }
      )),
    );
  }
}

async function growth() {
  const fanOut = (size: number) =>
    flow.allOf(Array.from({ length: size }, (_, n) => chain(n, 1))).thenApply(
      "count",
    );
  for (
    const [shape, build, small] of [
      ["A fan-out", fanOut, 500],
      ["A chain", (size: number) => chain(0, size), 50],
      ["A loop", (size: number) => flow.task("loop", [0, size]), 50],
    ] as const
  ) {
    await compare(
      shape,
      [10 * small, small].map((size) => ({
        name: `${size} stages`,
        stages: size,
        expected: [size],
        run: (queue) => runFlows(queue, () => [build(size)]),
      })),
    );
  }
}

async function latency() {
  console.log(
    "From submitting to the result, on an idle runner in another process",
  );
  for (const useListenNotify of [true, false]) {
    const queue = crypto.randomUUID();
    await using runner = start(
      Deno.execPath(),
      ["run", "-A", "bench/distributed/runner.ts", queue, `${useListenNotify}`],
      { env: { DATABASE_URL: cluster.url } },
    );
    await runner.printed(/(ready)/);
    await using own = new AsyncDisposableStack();
    const boss = await new PgBoss({
      connectionString: cluster.url,
      useListenNotify,
    }).start();
    own.defer(() => boss.stop());
    const flows = own.use(new FlowClient(boss, tasks, { queue }));
    const times = [];
    for (let n = 0; n < 3 * ROUNDS; n++) {
      await new Promise((resolve) =>
        setTimeout(resolve, Math.random() * DEFAULT_POLL_MS)
      );
      const began = performance.now();
      await flows.submit("increment", [n]);
      times.push(performance.now() - began);
    }
    const name = useListenNotify ? "With LISTEN" : "By polling";
    const share = (median(times) / DEFAULT_POLL_MS).toFixed(2);
    console.log(
      `  ${name.padEnd(24)}${
        median(times).toFixed(1)
      } ms   ${share} of the default poll interval`,
    );
  }
}

const parts = Deno.args.slice(1);
for (const part of [throughput, growth, latency]) {
  if (parts.length === 0 || parts.includes(part.name)) await part();
}
