import { PGlite } from "@electric-sql/pglite";
import { fromPglite, PgBoss } from "pg-boss";
import { test } from "../_support/deadline.ts";
import { BOSS_OPTIONS, runCases } from "./_cases.ts";

test("On PGlite", async (t) => {
  await using pglite = await PGlite.create();
  const db = fromPglite(pglite);
  await runCases(
    t,
    pglite,
    new PgBoss({ ...BOSS_OPTIONS, db, backend: "pglite" }),
  );
}, 240_000);
