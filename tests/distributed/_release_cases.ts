// Today's code on what release 0.1.0 stored, and that release on what today's code stores.

import { assert, assertEquals, assertRejects } from "@std/assert";
import * as distributed from "../../distributed/mod.ts";
import * as main from "../../mod.ts";
import { until } from "../_support/deadline.ts";
import { read } from "../_support/project.ts";
import { boss, db, test } from "./_database.ts";
import { elapse, expireClaims, jobsIn, skipBackoff } from "./_flow_setup.ts";
import {
  importRelease,
  type Library,
  RICH_VALUE,
  tasksFor,
} from "./released/release.ts";

const today: Library = { ...main, ...distributed };
let release: Promise<Library> | undefined;

// deno-lint-ignore no-explicit-any
function fixture(part: string): any[] {
  return read("tests/distributed/released/data.jsonl").trim().split("\n")
    .flatMap((line) => JSON.parse(line)[part] ?? []);
}

/** Inserts rows as if they had just been written. */
async function load(table: string, rows: object[]) {
  const shift = Date.now() - fixture("writtenAt")[0];
  const json = JSON.stringify(rows).replace(
    /"\d{4}-\d\d-\d\dT[^"]+"/g,
    (time) => JSON.stringify(new Date(Date.parse(JSON.parse(time)) + shift)),
  );
  await db.query(
    `INSERT INTO ${table} SELECT * FROM json_populate_recordset(NULL::${table}, $1::text::json)`,
    [json],
  );
}

function machine(library: Library, queue: string, attempts?: number) {
  const { tasks, flow } = tasksFor(library);
  const errors: unknown[] = [];
  const onError = (error: unknown) => errors.push(error);
  const stack = new AsyncDisposableStack();
  const flows = stack.use(
    new library.FlowClient(boss, tasks, { queue, onError }),
  );
  const pool = stack.use(new library.WorkerPool(tasks, { mode: "inline" }));
  const runner = stack.use(new library.FlowRunner(flows, pool, { attempts }));
  return Object.assign(stack, { flow, flows, runner, errors });
}

test("Leases and ticks of release 0.1.0 open whole", async () => {
  using kv = await Deno.openKv(":memory:");
  for (const { key, value } of fixture("kv")) {
    if (value.lease) value.lease.writtenAt = Date.now();
    await kv.set(key, value);
  }
  const postgres = new today.PostgresLeaseStore(db);
  await postgres.hasReached("set-up", 0);
  await load("latchwork_lease", fixture("leases"));
  const { tick } = fixture("leases").find((row) => row.tick);
  for (const store of [postgres, new today.KvLeaseStore(kv)]) {
    assertEquals(await store.acquire("free", "me", 1000), 4);
    assertEquals(await store.acquire("held", "me", 1000), undefined);
    assert(await store.renew("held", "holder", 1000));
    assertEquals(await store.advance("tick:job", tick), false);
    assert(await store.advance("tick:job", tick + 1));
  }
});

test("Flows of release 0.1.0, finished, half run and new, open whole and run on", async () => {
  const queue = "released";
  await boss.createQueue(queue);
  await load("pgboss.job", fixture("jobs"));
  await load("pgboss.job_dependency", fixture("dependencies"));
  await using it = machine(today, queue);
  const listed = await Array.fromAsync(it.flows.list());
  assertEquals(new Set(listed.map(({ id }) => id)), new Set([undefined]));
  assertEquals(
    Object.values(
      Object.groupBy(listed.map(({ state }) => state).sort(), String),
    )
      .map((states) => `${states![0]} ${states!.length}`),
    ["cancelled 1", "completed 2", "failed 2", "pending 8"],
  );
  assertEquals(
    (await it.flows.inspect("half joined")).stages.map((stage) =>
      stage.waitingFor ?? stage.state
    ),
    ["completed", "delay", "inputs"],
  );

  await expireClaims(queue);
  await elapse(queue, "61 s");
  await it.runner.drain();
  const get = (id: string) => it.flows.get(id, { timeout: 0 });
  for (
    const [id, value] of Object.entries({
      "finished value": RICH_VALUE,
      "finished graph": 6,
      "half joined": 10,
      "half delayed": 4,
      "half looped": 41,
      "half raced": 7,
      "half timed": 10,
      "half claimed": 5,
      "new task": 3,
      "new graph": "RangeError: no funds",
    })
  ) assertEquals(await get(id), value, id);
  const error = await assertRejects(
    () => get("failed"),
    RangeError,
    "no funds",
  );
  assertEquals(Reflect.get(error, "code"), 402);
  await assertRejects(() => get("cancelled"), today.CancellationError);
  await assertRejects(() => get("timed out"), today.TimeoutError);
  assertEquals(it.errors, []);
});

test("Release 0.1.0 runs, joins and reads flows that use nothing new", async () => {
  const queue = crypto.randomUUID();
  await using old = machine(await (release ??= importRelease()), queue);
  await using it = machine(today, queue);
  const { flow } = it;
  const work = flow.allOf([
    flow.task("echo", [RICH_VALUE], { timeout: Infinity }),
    flow.anySuccessful([flow.task("fail", ["a"]), flow.task("add", [1, 2])])
      .delay(0),
    flow.task("fail", ["b"]).exceptionally("describe"),
    flow.task("countTo", [24, 12, 0]),
  ]);
  for (const [first, second] of [[old, it], [it, old]] as const) {
    const id = await it.flows.send(work, { timeout: 600_000 });
    await old.flows.send("add", [0, 0], { id });
    await first.runner.drain();
    await elapse(queue, "61 s");
    await second.runner.drain();
    for (const { flows } of [old, it]) {
      assertEquals(await flows.get(id, { timeout: 0 }), [
        RICH_VALUE,
        3,
        "RangeError: b",
        24,
      ]);
    }
  }
  // That release writes an interval that PostgreSQL 14 cannot parse.
  const unknown = old.errors.filter((error) => Object(error).code !== "22015");
  assertEquals([unknown, it.errors], [[], []]);
});

test("Release 0.1.0 gives back the stages that it cannot read, and uses none of their attempts", async () => {
  const queue = crypto.randomUUID();
  await using old = machine(await (release ??= importRelease()), queue, 2);
  await using it = machine(today, queue, 2);
  const id = await it.flows.send(
    it.flow.task("fail", ["thrice"], { retry: { attempts: 3, delay: 60_000 } })
      .exceptionally("describe"),
  );
  for (let attempt = 1; attempt <= 3; attempt++) {
    await until(async () => {
      await skipBackoff(queue);
      assertEquals(await old.runner.drain(), 0);
      return old.errors.length >= 3 * attempt;
    });
    assert((await jobsIn(queue)).every((job) => job.state !== "completed"));
    await skipBackoff(queue);
    await it.runner.drain();
    assertEquals((await it.flows.inspect(id)).stages[0]!.attempts, attempt);
  }
  assertEquals(await old.flows.get(id), "RangeError: thrice");
  assert(old.errors.every((error) => String(error).includes("stored format")));
  assertEquals(it.errors, []);
});
