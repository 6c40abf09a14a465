// The cases that also run on PGlite, on each server that the docs name and behind a pooler.

import { PgBoss } from "pg-boss";
import { test } from "../_support/deadline.ts";
import { BOSS_OPTIONS, runCases } from "../distributed/_cases.ts";
import { connect, startCluster, startPooler, VERSIONS } from "./_cluster.ts";

async function runOn(t: Deno.TestContext, url: string, skip?: RegExp) {
  await using db = connect(url);
  const boss = new PgBoss({ ...BOSS_OPTIONS, connectionString: url });
  await runCases(t, db, boss, skip);
}

for (const version of VERSIONS) {
  test(`On the ${version} PostgreSQL`, async (t) => {
    await using cluster = await startCluster(version);
    await runOn(t, cluster.url);
  }, 240_000);
}

test("Behind PgBouncer in transaction mode", async (t) => {
  await using cluster = await startCluster();
  await using pooler = await startPooler(cluster.url);
  // LISTEN needs a session.
  await runOn(t, pooler.url, /^With listen/);
}, 240_000);
