import { assertEquals, assertRejects } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno, scratch } from "../_support/project.ts";
import { violations } from "./rules.ts";

const HOST = "scheduling/_pool/host/a.ts";
const WORKER = "scheduling/_pool/worker/a.ts";
const TRANSPORT = "scheduling/_pool/transport/a.ts";

function check(imports: Record<string, string[]>) {
  return violations(new Map(Object.entries(imports)));
}

test("The import check allows imports that run downwards", () => {
  const allowed = {
    "mod.ts": ["sync/a.ts", "futures/a.ts", HOST, WORKER],
    "testing/a.ts": [HOST, "diagnostics/a.ts"],
    "diagnostics/a.ts": ["sync/a.ts"],
    "distributed/a.ts": [HOST],
    [HOST]: [TRANSPORT, "futures/a.ts"],
    [WORKER]: [TRANSPORT, "sync/a.ts"],
    "sync/a.ts": ["sync/b.ts", "_internal/a.ts"],
    "_internal/a.ts": ["node:async_hooks"],
  };
  assertEquals(check(allowed), []);
});

test("The import check refuses an import upwards, sideways or out of the library", () => {
  for (
    const [file, target] of [
      ["_internal/a.ts", "sync/a.ts"],
      ["sync/a.ts", "futures/a.ts"],
      ["futures/a.ts", "sync/a.ts"],
      ["futures/a.ts", HOST],
      [HOST, "distributed/a.ts"],
      [HOST, "diagnostics/a.ts"],
      ["sync/a.ts", "mod.ts"],
      ["mod.ts", "diagnostics/mod.ts"],
      ["mod.ts", "testing/mod.ts"],
      ["sync/a.ts", "tests/a.ts"],
      ["sync/a.ts", "node:os"],
      ["_internal/a.ts", "npm:pg"],
      ["unknown/a.ts", "_internal/a.ts"],
    ]
  ) {
    assertEquals(check({ [file]: [target] }), [
      `Against the layers: ${file} -> ${target}`,
    ]);
  }
});

test("The import check keeps host and worker apart, also through a shared file", () => {
  for (const [from, to] of [[HOST, WORKER], [WORKER, HOST]]) {
    assertEquals(check({ [from]: [to] }), [
      `Across the thread boundary: ${from} -> ${to}`,
    ]);
    assertEquals(check({ [from]: [TRANSPORT], [TRANSPORT]: [to] }), [
      `Across the thread boundary: ${from} -> ${TRANSPORT} -> ${to}`,
    ]);
  }
});

test("The import check fails on a cycle through every form of import", async () => {
  using root = scratch();
  root.write("deno.json", '{ "publish": { "include": ["sync"] } }');
  root.write("sync/a.ts", 'import "./b.ts";');
  root.write("sync/b.ts", 'import type { C } from "./c.ts";');
  root.write("sync/c.ts", 'export type C = typeof import("./d.ts");');
  root.write("sync/d.ts", 'export * from "./e.ts";');
  root.write("sync/e.ts", "export {};");
  const run = () => deno(["run", "-A", "tests/layers/main.ts", root.path]);
  assertEquals((await run()).stdout, "Checked the imports of 5 files\n");

  root.write("sync/e.ts", 'export const load = () => import("./a.ts");');
  const cycle = [..."abcdea"].map((name) => `sync/${name}.ts`).join(" -> ");
  await assertRejects(run, Error, `Cycle: ${cycle}`);
});
