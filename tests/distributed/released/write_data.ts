// Writes data.jsonl, one row to a line: what release 0.1.0 leaves in its stores.
//
//   deno run -A tests/distributed/released/write_data.ts

import { PGlite } from "@electric-sql/pglite";
import { fromPglite, PgBoss } from "pg-boss";
import type { Flow } from "../../../distributed/mod.ts";
import { importRelease, RICH_VALUE, tasksFor } from "./release.ts";

const HOUR = 3_600_000;
const queue = "released";
const release = await importRelease();
const { tasks, flow } = tasksFor(release);
const db = new PGlite();
const boss = await new PgBoss({ db: fromPglite(db), backend: "pglite" })
  .start();
using kv = await Deno.openKv(":memory:");

for (
  const store of [
    new release.PostgresLeaseStore(db),
    new release.KvLeaseStore(kv),
  ]
) {
  const lock = new release.DistributedLock(store, "free");
  for (let i = 0; i < 3; i++) await lock.withLock(() => {});
  await store.acquire("held", "holder", HOUR);
  await release.oncePerTick(store, () => {}, { name: "job", period: HOUR })();
}

const flows = new release.FlowClient(boss, tasks, { queue });
const pool = new release.WorkerPool(tasks, { mode: "inline" });
const runner = new release.FlowRunner(flows, pool);
const three = flow.task("add", [1, 2]);
const late = flow.task("add", [3, 4], { delay: 60_000 });
const failed = flow.task("fail", ["no funds"]);
async function send(all: Record<string, Flow<unknown>>, timeout?: number) {
  for (const [id, work] of Object.entries(all)) {
    await flows.send(work, { id, timeout });
  }
}

await send({ "timed out": late }, 1);
await send({
  "finished value": flow.task("echo", [RICH_VALUE]),
  "finished graph": flow.allOf([three, three]).thenApply("sum"),
  "failed": failed.thenApply("add", [1]),
  "cancelled": late.thenApply("add", [1]),
  "half joined": three.thenCombine(late, "add"),
  "half delayed": three.delay(60_000).thenApply("add", [1]),
  "half looped": flow.task("countTo", [40, 15, 0]).thenApply("add", [1]),
  "half raced": flow.anySuccessful([failed, late]),
});
await send({ "half timed": three.thenCombine(late, "add") }, HOUR);
await flows.cancel("cancelled");
await runner.drain();
await send({ "half claimed": three.thenApply("add", [2]) });
await boss.fetch(queue);
await send({
  "new task": three,
  "new graph": failed.exceptionally("describe"),
});

const rowsOf = async (table: string) =>
  (await db.query<{ row: object }>(`SELECT to_json(t) AS row FROM ${table} t`))
    .rows.map(({ row }) => row);
const parts = {
  writtenAt: [Date.now()],
  jobs: await rowsOf("pgboss.job"),
  dependencies: await rowsOf("pgboss.job_dependency"),
  leases: await rowsOf("latchwork_lease"),
  kv: (await Array.fromAsync(kv.list({ prefix: [] })))
    .map(({ key, value }) => ({ key, value })),
};
const lines = Object.entries(parts).flatMap(([part, rows]) =>
  rows.map((row) => JSON.stringify({ [part]: row }) + "\n")
);
await Deno.writeTextFile(
  new URL("data.jsonl", import.meta.url),
  // Stacks name this machine's folders.
  lines.join("").replaceAll(/file:\/\/[^\s)]*\//g, "file:///"),
);
await runner[Symbol.asyncDispose]();
await pool[Symbol.asyncDispose]();
await boss.stop();
await db.close();
