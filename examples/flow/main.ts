// A durable flow with a fan-out, a retried step and an approval. It runs on DATABASE_URL if that
// is set, and on embedded PGlite if not.

import { PGlite } from "@electric-sql/pglite";
import { fromPglite, PgBoss } from "pg-boss";
import { WorkerPool } from "../../mod.ts";
import { FlowClient, FlowRunner } from "../../distributed/mod.ts";
import tasks, { flow } from "./tasks.ts";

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

  // Each of these four parts could be on another machine: they share only the database and an id.
  const id = await flows.send(
    flow.task("primesBelow", [LIMIT, 4])
      .thenApply("upload", { retry: { attempts: 5, delay: 100, backoff: 2 } })
      .thenCombine(flow.external<string>("approval"), "announce", [LIMIT]),
  );
  console.log(`Stored flow ${id}`);

  await using pool = new WorkerPool(tasks, { size: 1 });
  await using _runner = new FlowRunner(flows, pool).start();

  const isUploaded = async () =>
    (await flows.inspect(id)).stages.some(({ task, endedAt }) =>
      task === "upload" && endedAt
    );
  while (!await isUploaded()) {
    await new Promise((resolve) => setTimeout(resolve, 100));
  }
  console.log(
    `\nThe flow waits for its approval:\n\n${
      (await flows.inspect(id)).toMermaid()
    }\n`,
  );
  await flows.complete(id, "approval", "Ada");

  console.log(await flows.get(id));
} finally {
  await boss.stop();
  await pglite?.close();
}
