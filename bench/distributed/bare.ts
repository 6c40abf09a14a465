// The same work on pg-boss alone: store chains of jobs, run them on this thread, read the results.

import type { Job, PgBoss } from "pg-boss";

export interface Workload {
  flows: number;
  stages: number;
  concurrency: number;
}

interface Data {
  n?: number;
  parent?: string;
}

/** Gives the id of each chain's last job. */
async function store(boss: PgBoss, queue: string, { flows, stages }: Workload) {
  const chains = Array.from({ length: flows }, (_, n) => {
    const ids = Array.from({ length: stages }, () => crypto.randomUUID());
    return ids.map((id, i) => ({
      ref: id,
      name: queue,
      data: i === 0 ? { n } : { parent: ids[i - 1] },
      dependsOn: ids.slice(Math.max(i - 1, 0), i),
      options: { id },
    }));
  });
  if (stages > 1) await Promise.all(chains.map((chain) => boss.flow(chain)));
  else {await boss.insert(
      queue,
      chains.flat().map(({ ref, data }) => ({ id: ref, data })),
    );}
  return chains.map((chain) => chain.at(-1)!.ref);
}

async function read(boss: PgBoss, queue: string, ids: string[]) {
  if (ids.length === 0) return new Map<string, number>();
  const { rows } = await boss.getDb().executeSql(
    "SELECT id, output FROM pgboss.job WHERE name = $1 AND id = ANY($2::uuid[])",
    [queue, ids],
  );
  return new Map<string, number>(rows.map((row) => [row.id, row.output.n]));
}

async function compute(boss: PgBoss, queue: string, jobs: Job<Data>[]) {
  const inputs = await read(
    boss,
    queue,
    jobs.flatMap((job) => job.data.parent ?? []),
  );
  return jobs.map(({ data }) => ({
    n: (data.n ?? inputs.get(data.parent!)!) + 1,
  }));
}

/** `fetch()`, then `complete()` for each job, so that none waits for a slower one. */
export async function jobByJob(
  boss: PgBoss,
  queue: string,
  workload: Workload,
) {
  const ids = await store(boss, queue, workload);
  for (let left = workload.flows * workload.stages; left > 0;) {
    const jobs = await boss.fetch<Data>(queue, {
      batchSize: workload.concurrency,
    });
    const outputs = await compute(boss, queue, jobs);
    await Promise.all(
      jobs.map((job, i) => boss.complete(queue, job, outputs[i])),
    );
    if (workload.stages > 1) await boss.resolveFlow();
    left -= jobs.length;
  }
  const results = await read(boss, queue, ids);
  return ids.map((id) => results.get(id)!);
}

/** `work()` and `drain()`, which store a whole batch in one statement once all of it has run. */
export async function inBatches(
  boss: PgBoss,
  queue: string,
  workload: Workload,
) {
  const ids = await store(boss, queue, workload);
  const options = {
    batchSize: workload.concurrency,
    perJobResults: true,
  } as const;
  await boss.work(queue, options, async (jobs: Job<Data>[]) => {
    const outputs = await compute(boss, queue, jobs);
    return jobs.map(({ id }, i) => ({
      id,
      status: "completed" as const,
      output: outputs[i],
    }));
  });
  for (let left = workload.flows * workload.stages; left > 0;) {
    left -= (await boss.drain(queue)).processed;
    await boss.resolveFlow();
  }
  await boss.offWork(queue);
  const results = await read(boss, queue, ids);
  return ids.map((id) => results.get(id)!);
}
