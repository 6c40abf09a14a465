// The cases that need PostgreSQL. They share one database, as steps of one test: PGlite in
// pglite_test.ts, and real servers in tests/postgres/.

import type { PgBoss } from "pg-boss";
import { seen } from "./_tasks.ts";

interface Database {
  // deno-lint-ignore no-explicit-any
  query<Row = any>(text: string, values?: unknown[]): Promise<{ rows: Row[] }>;
}

export let db: Database;
export let boss: PgBoss;

/** With pg-boss's own timers off, the cases show that a runner needs none of them. */
export const BOSS_OPTIONS = {
  supervise: false,
  schedule: false,
  monitorIntervalSeconds: 1,
};

const cases = new Map<string, () => unknown>();

export function test(name: string, body: () => unknown) {
  cases.set(name, body);
}

/** Starts and stops `newBoss`. `CASES=word` runs only the cases that have the word in their name. */
export async function runCases(
  t: Deno.TestContext,
  database: Database,
  newBoss: PgBoss,
  skip?: RegExp,
) {
  db = database;
  boss = newBoss;
  seen.runs.length = seen.aborted.length = 0;
  const pattern = new RegExp(Deno.env.get("CASES") ?? "");
  try {
    await boss.start();
    for (const [name, body] of cases) {
      if (!pattern.test(name) || skip?.test(name)) continue;
      await t.step(name, async () => void await body());
    }
  } finally {
    await boss.stop();
  }
}
