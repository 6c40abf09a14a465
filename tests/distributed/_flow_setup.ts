import {
  FlowClient,
  type FlowClientOptions,
  FlowRunner,
  type FlowRunnerOptions,
  type PgBossClient,
} from "../../distributed/mod.ts";
import { WorkerPool } from "../../scheduling/mod.ts";
import { boss, pglite } from "./_database.ts";
import tasks from "./_tasks.ts";

type Options = FlowClientOptions & FlowRunnerOptions & {
  mode?: "inline" | "workers";
  boss?: PgBossClient;
};

/** One process's client, pool and runner, on a new queue unless one is named. */
export function instance(options: Options = {}) {
  const { mode = "inline", queue = crypto.randomUUID() } = options;
  const errors: unknown[] = [];
  const flows = new FlowClient(options.boss ?? boss, tasks, {
    pollInterval: 20,
    onError: (error) => errors.push(error),
    ...options,
    queue,
  });
  const pool = new WorkerPool(tasks, { mode, size: 1, concurrency: 4 });
  const runner = new FlowRunner(flows, pool, options);
  return {
    queue,
    errors,
    flows,
    pool,
    runner,
    async [Symbol.asyncDispose]() {
      runner.shutdownNow();
      await runner.awaitTermination();
      await flows.close();
      await pool[Symbol.asyncDispose]();
    },
  };
}

export function running(options?: Options) {
  const it = instance(options);
  it.runner.start();
  return it;
}

export async function jobsIn(queue: string) {
  const { rows } = await pglite.query<{ id: string; state: string }>(
    "SELECT id, state FROM pgboss.job WHERE name = $1",
    [queue],
  );
  return rows;
}

/** The real pg-boss, with `around` wrapped about each call of the given methods. */
export function intercepted(
  methods: (keyof PgBossClient)[],
  around: (call: () => Promise<unknown>, method: string) => Promise<unknown>,
): PgBossClient {
  return new Proxy(boss, {
    get(target, key: keyof PgBossClient) {
      const method = (...args: unknown[]) =>
        Reflect.apply(target[key], target, args);
      if (!methods.includes(key)) return method;
      return (...args: unknown[]) => around(() => method(...args), key);
    },
  });
}

/** Skips pg-boss's backoff for stages that were given back, and not postponed for good. */
export async function skipBackoff(queue: string) {
  await pglite.query(
    `UPDATE pgboss.job SET start_after = now()
    WHERE name = $1 AND state = 'retry' AND start_after < now() + interval '1 day'`,
    [queue],
  );
}

/** Has pg-boss retry every claimed stage, as it does once their heartbeats have stopped. */
export async function expireClaims(queue: string) {
  const active = (await jobsIn(queue)).filter((job) => job.state === "active");
  if (active.length > 0) await boss.fail(queue, active.map((job) => job.id));
  await skipBackoff(queue);
}
