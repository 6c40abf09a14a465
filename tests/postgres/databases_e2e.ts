// What only a real server shows: other isolation levels and clients, races, and how much is read.

import { assert, assertEquals, assertRejects } from "@std/assert";
import { PgBoss } from "pg-boss";
import postgres from "postgres";
import {
  DistributedLock,
  FlowClient,
  type FlowClientOptions,
  FlowRunner,
  PostgresLeaseStore,
  TimeoutError,
} from "../../distributed/mod.ts";
import { WorkerPool } from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { lockSuite } from "../distributed/_lock_suite.ts";
import tasks, { flow } from "../distributed/_tasks.ts";
import { connect, startCluster, VERSIONS } from "./_cluster.ts";

/** One process's pg-boss, client and runner. */
async function machine(
  url: string,
  bossOptions?: object,
  options?: FlowClientOptions,
) {
  const stack = new AsyncDisposableStack();
  const errors: unknown[] = [];
  const boss = await new PgBoss({
    connectionString: url,
    supervise: false,
    schedule: false,
    ...bossOptions,
  }).start();
  stack.defer(() => boss.stop());
  const onError = (error: unknown) => errors.push(error);
  const flows = stack.use(new FlowClient(boss, tasks, { ...options, onError }));
  const pool = stack.use(
    new WorkerPool(tasks, { mode: "inline", concurrency: 8 }),
  );
  const runner = stack.use(new FlowRunner(flows, pool));
  return Object.assign(stack, { boss, flows, runner, errors });
}

type Db = ReturnType<typeof connect>;

const cases: Record<string, (url: string, db: Db) => Promise<void>> = {
  async "with serializable isolation, each of 40 locks gets its turn"(url, db) {
    await db.query(
      "ALTER DATABASE test SET default_transaction_isolation = serializable",
    );
    await using strict = connect(url);
    const tokens = await Promise.all(Array.from(
      { length: 40 },
      () =>
        new DistributedLock(new PostgresLeaseStore(strict), "one").withLock((
          { token },
        ) => token),
    ));
    assertEquals(new Set(tokens).size, 40);
  },

  async "with serializable isolation, flows finish and report nothing"(
    url,
    db,
  ) {
    await db.query(
      "ALTER DATABASE test SET default_transaction_isolation = serializable",
    );
    await using one = await machine(url);
    await using other = await machine(url);
    one.runner.start();
    other.runner.start();
    const results = await Promise.all(
      Array.from({ length: 30 }, (_, n) =>
        (n % 2 ? one : other).flows.submit(
          flow.task("fibonacci", [4]).thenCombine(
            flow.task("countTo", [2]),
            "add",
          ),
        )),
    );
    assertEquals([results, one.errors, other.errors], [
      Array(30).fill(5),
      [],
      [],
    ]);
  },

  async "postgres.js serves as a lease store's client"(url) {
    await using stack = new AsyncDisposableStack();
    const sql = stack.adopt(postgres(url), (sql) => sql.end());
    const suite: (() => Promise<void>)[] = [];
    lockSuite(
      "postgres.js",
      (_, body) => suite.push(body),
      (body) => body(() => new PostgresLeaseStore(sql)),
    );
    for (const body of suite) await body();
  },

  async "a write that commits after the deadline shows everybody one outcome"(
    url,
    db,
  ) {
    await using it = await machine(url);
    const id = await it.flows.send("echo", [1], { timeout: 600_000 });
    await db.query(
      "UPDATE pgboss.job SET created_on = created_on - interval '1 hour'",
    );
    const writer = await db.connect();
    try {
      await writer.query(`BEGIN;
        UPDATE pgboss.job SET state = 'completed', completed_on = created_on,
          output = '{"format":1,"ok":true,"data":"1"}' WHERE data->'step'->>'kind' = 'task'`);
      let hasAnswered = false;
      const early = it.flows.get(id, { timeout: 0 }).finally(() =>
        hasAnswered = true
      );
      const answer = early.catch((error) => error);
      await until(async () =>
        hasAnswered ||
        (await db.query("SELECT FROM pg_locks WHERE NOT granted")).rows.length >
          0
      );
      await writer.query("COMMIT");
      assertEquals([await answer, await it.flows.get(id)], [1, 1]);
    } finally {
      writer.release();
    }
  },

  async "a drain goes on from a stage whose row a heartbeat has locked"(
    url,
    db,
  ) {
    const holder = await db.connect();
    let unblocks = -Infinity;
    await using it = await machine(url, {
      db: {
        async executeSql(text: string, values: unknown[]) {
          const results = [await db.query(text, values)].flat();
          if (text.includes("latchwork:complete") && unblocks < 0) {
            unblocks = 0;
            await holder.query(
              "BEGIN; SELECT FROM pgboss.job WHERE state = 'completed' FOR NO KEY UPDATE",
            );
          } else if (text.includes("latchwork:unblock") && ++unblocks === 2) {
            await holder.query("COMMIT");
          }
          return results.findLast(({ rows }) => rows.length > 0) ??
            { rows: [] };
        },
      },
    });
    try {
      await it.flows.send(flow.task("add", [1, 2]).thenApply("echo"));
      assertEquals(await it.runner.drain(), 2);
    } finally {
      holder.release(true);
    }
  },

  async "pg-boss's useListenNotify wakes a runner elsewhere, whoever sends"(
    url,
  ) {
    const listening = [{ useListenNotify: true }, {
      pollInterval: 600_000,
    }] as const;
    await using worker = await machine(url, ...listening);
    await using reader = await machine(url, ...listening);
    await using sender = await machine(url);
    await worker.runner.start().drain();
    for (let n = 0; n < 5; n++) {
      const id = await sender.flows.send(
        flow.task("add", [n, 1]).thenApply("echo"),
      );
      assertEquals(await reader.flows.get(id, { timeout: 20_000 }), n + 1);
    }
    const id = await sender.flows.send(flow.external("never"));
    await assertRejects(
      () => reader.flows.get(id, { timeout: 10 }),
      TimeoutError,
    );
  },

  async "a step reads no other queue's partition"(url, db) {
    await using it = await machine(url);
    await it.boss.createQueue("unrelated", { partition: true });
    await it.flows.submit(flow.external("set-up"), { timeout: 0 }).catch(
      () => {},
    );
    const { rows } = await db.query(
      "SELECT table_name FROM pgboss.queue WHERE name = 'unrelated'",
    );
    const holder = await db.connect();
    try {
      await holder.query(`BEGIN; LOCK TABLE pgboss.${rows[0].table_name}`);
      it.runner.start();
      const future = it.flows.submit(
        flow.task("countTo", [2]).thenApply("echo"),
      );
      assertEquals(await future.get({ timeout: 20_000 }), 2);
    } finally {
      holder.release(true);
    }
  },

  async "the first page of 100 000 flows reads a few hundred rows"(url, db) {
    const session = await db.connect();
    await using it = await machine(url, {
      db: {
        executeSql: async (text: string, values: unknown[]) =>
          [await session.query(text, values)].flat().findLast((result) =>
            result.rows.length > 0
          ) ?? { rows: [] },
      },
    });
    await using stack = new AsyncDisposableStack();
    stack.defer(async () => {
      await it.disposeAsync();
      session.release();
    });
    await it.flows.send("fail", ["rare"], { id: "rare" });
    await it.runner.drain();
    await it.runner[Symbol.asyncDispose]();
    await db.query(`
      INSERT INTO pgboss.job (id, name, singleton_key, state, created_on, completed_on, output)
      SELECT id, 'latchwork', id || '/0123abcd', 'completed', now() + n * interval '1 ms', now(), '{"ok":true}'
      FROM (SELECT gen_random_uuid() AS id, n FROM generate_series(1, 100000) AS n) AS flows`);
    const rowsRead = async () =>
      Number(
        (await session.query(
          "SELECT seq_tup_read + idx_tup_fetch AS n FROM pg_stat_xact_user_tables WHERE relname = 'job_common'",
        )).rows[0].n,
      );
    for (const isAnalyzed of [false, true]) {
      if (isAnalyzed) await db.query("ANALYZE");
      for (
        const state of [undefined, "completed", "failed", "pending"] as const
      ) {
        await session.query("BEGIN");
        const before = await rowsRead();
        const { value } = await it.flows.list({ state }).next();
        const read = await rowsRead() - before;
        await session.query("COMMIT");
        assertEquals(
          value?.state,
          state === "pending" ? undefined : state ?? "completed",
        );
        assert(read < 1000 && (read > 0 || !value), `${state}: ${read} rows`);
      }
    }
  },

  async "a role that cannot index the table is told how, and everything works"(
    url,
    db,
  ) {
    await using owner = await machine(url);
    await db.query(`
      CREATE ROLE app; GRANT ALL ON SCHEMA pgboss TO app;
      GRANT ALL ON ALL TABLES IN SCHEMA pgboss TO app`);
    await using it = await machine(url, { options: "-c role=app" });
    const id = await it.flows.send("countTo", [3]);
    await it.runner.drain();
    assertEquals((await it.flows.inspect(id)).state, "completed");
    assertEquals((await it.flows.list().next()).value.id, id);
    assertEquals(it.errors.length, 1);
    for (const statement of String(it.errors[0]).split("\n").slice(1)) {
      await db.query(statement);
    }
    await using later = await machine(url, { options: "-c role=app" });
    await later.flows.inspect(id);
    assertEquals([later.errors, owner.errors], [[], []]);
  },
};

for (const version of VERSIONS) {
  test(`On the ${version} PostgreSQL`, async (t) => {
    await using cluster = await startCluster(version);
    await using admin = connect(cluster.url);
    const url = cluster.url.replace(/postgres$/, "test");
    for (const [name, body] of Object.entries(cases)) {
      if (!name.match(Deno.env.get("CASES") ?? "")) continue;
      await admin.query("CREATE DATABASE test");
      await t.step(name, async () => {
        await using db = connect(url);
        await body(url, db);
      });
      // A pool's `end` resolves before the server has closed its sessions. One that a forced
      // drop ended would send its client an error, which pg-boss throws.
      await until(async () =>
        (await admin.query(
          "SELECT FROM pg_stat_activity WHERE datname = 'test' AND backend_type = 'client backend'",
        )).rows.length === 0
      );
      await admin.query("DROP DATABASE test");
    }
  }, 240_000);
}
