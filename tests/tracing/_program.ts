// Starts a span named "under X" in tasks that are submitted under a span X, and "alone" in others.

import { PGlite } from "@electric-sql/pglite";
import { context, propagation, trace } from "@opentelemetry/api";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { fromPglite, PgBoss } from "pg-boss";
import * as distributed from "../../distributed/mod.ts";
import * as main from "../../mod.ts";
import { BOSS_OPTIONS } from "../distributed/_database.ts";
import { importRelease, tasksFor } from "../distributed/released/release.ts";
import tasks, { flow } from "./_tasks.ts";

const { FlowClient, FlowRunner } = distributed;
const { WorkerPool } = main;

/** Deno 2.5 registers no propagator. */
const hasBaggage = !Deno.version.deno.startsWith("2.5.");

function under<T>(name: string, body: (child: string) => T): T {
  return trace.getTracer("test").startActiveSpan(name, (span) => {
    try {
      return body(`under ${name}`);
    } finally {
      span.end();
    }
  });
}

function asTenant<T>(body: () => T): T {
  const baggage = propagation.createBaggage({ tenant: { value: "a b" } });
  return context.with(propagation.setBaggage(context.active(), baggage), body);
}

async function usePool(mode: "workers" | "inline") {
  await using pool = new WorkerPool(tasks, { mode, size: 2, concurrency: 2 });
  const at = <T>(name: string, body: (child: string) => T) =>
    under(`${mode} ${name}`, body);
  await Promise.all([
    at("submit", (name) => pool.submit("markLater", [name])),
    at("rival", (name) => pool.submit("markLater", [name])),
    pool.submit("markLater", ["alone"]),
    at("limit", (name) => pool.submit("mark", [name], { hardTimeout: 30_000 })),
    at(
      "mapRange",
      (name) => pool.mapRange("markRange", [0, 3], { chunk: 1, args: [name] }),
    ),
    at("broadcast", (name) => pool.broadcast("mark", [name])),
  ]);
  const readers = [
    at("map", (name) => pool.map("mark", [name, name, name], { buffer: 1 })),
    at("batch", (name) => pool.map("mark", [name, name, name], { batch: 2 })),
    at("stream", (name) => pool.stream("markItems", [name], { buffer: 1 })),
  ];
  for (const reader of readers) {
    await at("reader", () => Array.fromAsync(reader));
  }
  at("callSync", (name) => pool.callSync("mark", [name]));
  await pool.submit("mark", ["alone"]);
  if (hasBaggage) {
    assertEquals(await asTenant(() => pool.submit("tenant", [])), "a b");
  }
  assertEquals(await pool.submit("tenant", []), undefined);
  if (mode === "inline") {
    await trace.getTracer("test").startActiveSpan("open", async (span) => {
      assert(await pool.submit("isRecording", []));
      span.end();
    });
  }
}

async function useFlows(boss: PgBoss, mode: "workers" | "inline") {
  await using flows = new FlowClient(boss, tasks, { queue: mode });
  await using pool = new WorkerPool(tasks, { mode, size: 1 });
  const at = <T>(name: string, body: (child: string) => T) =>
    under(`${mode} ${name}`, body);
  const [failing, tenant, noTenant] = await Promise.all([
    at(
      "retry",
      (name) =>
        flows.send(
          flow.task("markAndFail", [name], { retry: { attempts: 2 } }),
        ),
    ),
    asTenant(() => flows.send("tenant", [])),
    flows.send("tenant", []),
    at(
      "flow",
      (name) =>
        flows.send(flow.task("mark", [name]).thenApply("markAfter", [name])),
    ),
    at("returned", (name) => flows.send("markInReturnedFlow", [name])),
    flows.send("mark", ["alone"]),
  ]);
  await using runner = new FlowRunner(flows, pool);
  await asTenant(() => at("runner", () => runner.drain()));
  await assertRejects(
    () => flows.get(failing, { timeout: 0 }),
    Error,
    "planned",
  );
  assertEquals(await flows.get(tenant), hasBaggage ? "a b" : undefined);
  assertEquals(await flows.get(noTenant), undefined);
}

async function useReleasedRunner(boss: PgBoss) {
  const release = await importRelease();
  const old = tasksFor(release);
  const today = tasksFor({ ...main, ...distributed });
  await using flows = new FlowClient(boss, today.tasks);
  await using oldFlows = new release.FlowClient(boss, old.tasks);
  await using pool = new release.WorkerPool(old.tasks, { mode: "inline" });
  await using runner = new release.FlowRunner(oldFlows, pool);
  const id = await under("release", () => flows.send("add", [1, 2]));
  await runner.drain();
  assertEquals(await oldFlows.get(id, { timeout: 0 }), 3);
}

await using db = await PGlite.create();
const boss = new PgBoss({
  ...BOSS_OPTIONS,
  db: fromPglite(db),
  backend: "pglite",
});
await boss.start();
for (const mode of ["workers", "inline"] as const) {
  await usePool(mode);
  await useFlows(boss, mode);
}
await useReleasedRunner(boss);
await boss.stop();
