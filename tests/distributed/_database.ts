// PGlite takes seconds to start, so its tests share one, as steps of the test in pglite_test.ts.

import { PGlite } from "@electric-sql/pglite";
import { fromPglite, PgBoss } from "pg-boss";

export let pglite: PGlite;
export let boss: PgBoss;

const cases = new Map<string, () => unknown>();

export function test(name: string, body: () => unknown) {
  cases.set(name, body);
}

export async function runCases(t: Deno.TestContext) {
  pglite = await PGlite.create();
  boss = new PgBoss({
    db: fromPglite(pglite),
    backend: "pglite",
    // With pg-boss's own timers off, the tests show that a runner needs none of them.
    supervise: false,
    schedule: false,
    monitorIntervalSeconds: 1,
  });
  try {
    await boss.start();
    for (const [name, body] of cases) {
      await t.step(name, async () => void await body());
    }
  } finally {
    await boss.stop();
    await pglite.close();
  }
}
