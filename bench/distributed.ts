// Durable flows beside bare pg-boss, on a throw-away PostgreSQL cluster.
//
//   deno run -A bench/distributed.ts [ROUNDS]

import { PgBoss } from "pg-boss";
import { FlowBuilder, FlowClient, FlowRunner } from "../distributed/mod.ts";
import { WorkerPool } from "../mod.ts";
import { startCluster } from "../tests/postgres/_cluster.ts";
import { inBatches, jobByJob, type Workload } from "./distributed/bare.ts";
import tasks from "./distributed/tasks.ts";

const ROUNDS = Number(Deno.args[0] ?? 5);
const WORKLOADS: Workload[] = [
  { flows: 2000, stages: 1, concurrency: 16 },
  { flows: 300, stages: 3, concurrency: 16 },
];

const flow = new FlowBuilder(tasks);
const quantile = (values: number[], q: number) =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * q)]!;

await using cluster = await startCluster();
await using stack = new AsyncDisposableStack();
const boss = await new PgBoss(cluster.url).start();
stack.defer(() => boss.stop());
const pool = stack.use(new WorkerPool(tasks, { size: 1 }));

async function latchwork(boss: PgBoss, queue: string, workload: Workload) {
  await using flows = new FlowClient(boss, tasks, { queue });
  const { concurrency } = workload;
  await using _runner = new FlowRunner(flows, pool, { concurrency }).start();
  return await Promise.all(Array.from({ length: workload.flows }, (_, n) => {
    let stage = flow.task("increment", [n]);
    for (let i = 1; i < workload.stages; i++) {
      stage = stage.thenApply("increment");
    }
    return flows.submit(stage);
  }));
}

/** Milliseconds for each stage, from storing to the last result. */
async function measure(run: typeof latchwork, workload: Workload) {
  const queue = crypto.randomUUID();
  await boss.createQueue(queue);
  const start = performance.now();
  const results = await run(boss, queue, workload);
  const elapsed = performance.now() - start;
  if (results.some((value, n) => value !== n + workload.stages)) {
    throw new Error(`${run.name} gave a wrong result`);
  }
  await boss.deleteQueue(queue);
  await boss.getDb().executeSql("VACUUM");
  return elapsed / (workload.flows * workload.stages);
}

const contenders = [
  ["Latchwork, on a worker", latchwork],
  ["pg-boss, job by job", jobByJob],
  ["pg-boss, in batches", inBatches],
] as const;

for (const workload of WORKLOADS) {
  const times = contenders.map((): number[] => []);
  // Round 0 warms up. The contenders take turns, so that a slow spell falls on all of them.
  for (let round = 0; round <= ROUNDS; round++) {
    for (const [i, [, run]] of contenders.entries()) {
      const time = await measure(run, workload);
      if (round > 0) times[i]!.push(time);
    }
  }
  console.log(
    `${workload.flows} flows of ${workload.stages} stage(s), ${workload.concurrency} at once; medians of ${ROUNDS}`,
  );
  const medians = times.map((values) => quantile(values, 0.5));
  for (const [i, [name]] of contenders.entries()) {
    const ratio = i === 0
      ? ""
      : `   Latchwork takes ${(medians[0]! / medians[i]!).toFixed(2)} ×`;
    console.log(
      `  ${name.padEnd(24)}${medians[i]!.toFixed(2)} ms a stage${ratio}`,
    );
  }
}

// The submitter has a client of its own, so the runner hears of nothing but through the database.
await using submitter = new FlowClient(boss, tasks);
await using _runner = new FlowRunner(new FlowClient(boss, tasks), pool).start();
let chain = flow.task("stamp", [[Date.now()]]);
for (let i = 0; i < 100; i++) chain = chain.thenApply("stamp");
const stamps = await submitter.submit(chain);
const [first, ...gaps] = stamps.slice(1).map((time, i) => time - stamps[i]!);
console.log(
  `From submitting to the first stage, on an idle runner: ${first} ms`,
);
console.log(
  `From one stage to the next: median ${quantile(gaps, 0.5)} ms, longest ${
    quantile(gaps, 1)
  } ms`,
);
