// A durable fan-out and join, on DATABASE_URL if that is set and on embedded PGlite if not.

import { PGlite } from "@electric-sql/pglite";
import { fromPglite, PgBoss } from "pg-boss";
import { WorkerPool } from "../../mod.ts";
import { FlowClient, FlowRunner } from "../../distributed/mod.ts";
import tasks from "./tasks.ts";

const LIMIT = 1_000_000;
const url = Deno.env.get("DATABASE_URL");
console.log(url ? "Connecting to DATABASE_URL…" : "Starting PGlite…");
const pglite = url ? undefined : new PGlite();
const boss = pglite
  ? new PgBoss({ db: fromPglite(pglite), backend: "pglite" })
  : new PgBoss(url!);
boss.on("error", console.error);

try {
  await boss.start();
  await using flows = new FlowClient(boss, tasks, { queue: "latchwork-demo" });

  // Each of these three steps could be on another machine: they share only the database and an id.
  const id = await flows.send("primesBelow", [LIMIT, 8]);
  console.log(`Stored flow ${id}`);

  await using pool = new WorkerPool(tasks);
  await using _runner = new FlowRunner(flows, pool).start();

  console.log(`There are ${await flows.get(id)} primes below ${LIMIT}.`);
} finally {
  await boss.stop();
  await pglite?.close();
}
