import {
  FlowClient,
  type FlowClientOptions,
  FlowRunner,
  type FlowRunnerOptions,
  type PgBossClient,
} from "../../distributed/mod.ts";
import { jobIdOf } from "../../distributed/_flow/stage.ts";
import { until } from "../_support/deadline.ts";
import { WorkerPool } from "../../scheduling/mod.ts";
import { boss, db } from "./_database.ts";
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
  const { rows } = await db.query<{ id: string; state: string }>(
    "SELECT id, state FROM pgboss.job WHERE name = $1",
    [queue],
  );
  return rows;
}

/**
 * The real pg-boss, with `around` wrapped about the named calls. A name is a method's, or that in
 * the opening comment of one of Latchwork's statements.
 */
export function intercepted(
  names: string[],
  around: (call: () => Promise<unknown>, name: string) => Promise<unknown>,
): PgBossClient {
  const wrap = (name: string, call: () => Promise<unknown>) =>
    names.includes(name) ? around(call, name) : call();
  const executeSql = (text: string, values: unknown[]) =>
    wrap(
      text.match(/latchwork:(\w+)/)?.[1] ?? "",
      () => boss.getDb().executeSql(text, values),
    );
  return new Proxy(boss, {
    get: (target, key: keyof PgBossClient) =>
      key === "getDb"
        ? () => ({ executeSql })
        : (...args: unknown[]) =>
          wrap(key, () => Reflect.apply(target[key], target, args)),
  });
}

export type Instance = ReturnType<typeof instance>;

/** Drains until the flow has ended, without waiting out pg-boss's backoff. */
export async function drainFor(it: Instance, id: string) {
  const root = await jobIdOf(id);
  await until(async () => {
    await skipBackoff(it.queue);
    await it.runner.drain();
    return (await jobsIn(it.queue)).some((job) =>
      job.id === root && job.state === "completed"
    );
  });
  return it.flows.get(id);
}

/** Moves a queue's jobs into the past, as if this SQL interval had gone by. */
export async function elapse(queue: string, interval: string) {
  const times = ["created_on", "start_after", "started_on", "completed_on"];
  await db.query(
    `UPDATE pgboss.job SET ${
      times.map((time) => `${time} = ${time} - $2::interval`)
    } WHERE name = $1`,
    [queue, interval],
  );
}

/** Has a new runner sweep the queue. */
export async function sweep(queue: string) {
  await using it = instance({ queue });
  await it.runner.drain();
}

/** Skips pg-boss's backoff for stages that were given back, and not postponed for good. */
export async function skipBackoff(queue: string) {
  await db.query(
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

/** Fills an instance's pool with other work, until it is disposed. */
export function occupy(pool: Instance["pool"]) {
  const futures = [1, 2, 3, 4].map(() => pool.submit("gate", ["occupied"]));
  return { [Symbol.dispose]: () => futures.forEach((it) => it.cancel()) };
}
