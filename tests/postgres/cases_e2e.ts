// The cases that also run on PGlite, once on each server that the docs name.

import { PgBoss } from "pg-boss";
import { test } from "../_support/deadline.ts";
import { BOSS_OPTIONS, runCases } from "../distributed/_cases.ts";
import { connect, startCluster, startPooler } from "./_cluster.ts";

async function runOn(t: Deno.TestContext, url: string, skip?: RegExp) {
  await using db = connect(url);
  const boss = new PgBoss({ ...BOSS_OPTIONS, connectionString: url });
  await runCases(t, db, boss, skip);
}

test("On the oldest PostgreSQL", async (t) => {
  await using cluster = await startCluster("oldest");
  await runOn(t, cluster.url);
}, 240_000);

test(
  "On the newest PostgreSQL, behind PgBouncer in transaction mode",
  async (t) => {
    await using cluster = await startCluster("newest");
    await using pooler = await startPooler(cluster.url);
    // LISTEN needs a session, so those cases go to the server itself.
    await runOn(t, pooler.url, /^With listen/);
    await runOn(t, cluster.url, /^(?!With listen)/);
  },
  240_000,
);
