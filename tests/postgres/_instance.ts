// One process of a fleet. Its first argument is its role, and it reports through the table `event`.

import { PgBoss } from "pg-boss";
import {
  DistributedLock,
  FlowClient,
  FlowRunner,
  KvLeaseStore,
  oncePerTick,
  PostgresLeaseStore,
} from "../../distributed/mod.ts";
import { ScheduledExecutor, WorkerPool } from "../../mod.ts";
import { until } from "../_support/deadline.ts";
import { connect } from "./_cluster.ts";
import tasks, { flow } from "./_tasks.ts";

const [role, name = "", kvPath] = Deno.args;
const url = Deno.env.get("DATABASE_URL")!;
const db = connect(url);
const store = kvPath
  ? new KvLeaseStore(await Deno.openKv(kvPath))
  : new PostgresLeaseStore(db);

const record = (what: string, value = 0) =>
  db.query(
    "INSERT INTO event (name, pid, what, value) VALUES ($1, $2, $3, $4)",
    [name, Deno.pid, what, value],
  );

const count = async (what: string) =>
  (await db.query("SELECT 1 FROM event WHERE name = $1 AND what = $2", [
    name,
    what,
  ])).rows.length;

async function meet(parties: number) {
  await record("ready");
  await until(async () => await count("ready") >= parties);
}

/** The resource that the lock guards: it refuses a token lower than one it has seen. */
async function fencedWrite(token: number) {
  const { rowCount } = await db.query(
    `INSERT INTO resource AS r VALUES ($1, $2)
    ON CONFLICT (name) DO UPDATE SET token = $2 WHERE r.token <= $2`,
    [name, token],
  );
  await record(rowCount ? "written" : "refused", token);
}

async function startFlows() {
  const boss = new PgBoss({
    connectionString: url,
    max: 5,
    superviseIntervalSeconds: 1,
    monitorIntervalSeconds: 1,
  });
  // The test takes the database away on purpose.
  boss.on("error", () => {});
  await boss.start({ attempts: 5 });
  return {
    boss,
    flows: new FlowClient(boss, tasks, { lease: 10_000, onError() {} }),
  };
}

const roles: Record<string, () => Promise<unknown>> = {
  async contend() {
    const lock = new DistributedLock(store, name);
    await meet(4);
    for (let round = 0; round < 25; round++) {
      await lock.withLock(async ({ token }) => {
        await record("enter", token);
        await record("leave", token);
      });
      await new Promise((resolve) => setTimeout(resolve, 5));
    }
  },

  async hold() {
    const lock = new DistributedLock(store, name, { lease: 3000 });
    await lock.withLock(async ({ token }) => {
      await fencedWrite(token);
      await until(async () => await count("resume") > 0, 60_000);
      // It does not look at its signal first, like a holder that is paused just after looking.
      await fencedWrite(token);
    }).catch((error) => record(error.name));
  },

  async tick() {
    await meet(3);
    const period = 500;
    const job = oncePerTick(store, (_, tick) => record("tick", tick / period), {
      name,
      period,
      fixedRate: true,
    });
    new ScheduledExecutor().scheduleAtFixedRate(job, period, {
      initialDelay: Math.random() * period,
    });
    await new Promise(() => {});
  },

  async submit() {
    const { boss, flows } = await startFlows();
    const shapes = [
      (n: number) =>
        flow.task("square", [n]).thenCombine(flow.task("square", [2]), "add"),
      (n: number) => flow.task("square", [n]).thenApply("double", [2]),
      (n: number) => flow.task("fail", [n]).exceptionally("parse"),
      (n: number) =>
        flow.anySuccessful([flow.task("fail", [n]), flow.task("square", [n])]),
      (n: number) => flow.task("square", [n]).delay(100),
    ];
    await Promise.all(
      Array.from(
        { length: 1000 },
        (_, n) => flows.send(shapes[n % 5]!(n), { id: `flow ${n}` }),
      ),
    );
    await boss.stop();
  },

  async run() {
    const { flows } = await startFlows();
    new FlowRunner(flows, new WorkerPool(tasks, { size: 1, concurrency: 16 }))
      .start();
    await new Promise(() => {});
  },
};

await roles[role!]!();
await db.end();
