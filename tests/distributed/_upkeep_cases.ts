// What runners delete.

import { assert, assertEquals, assertRejects } from "@std/assert";
import { jobIdOf } from "../../distributed/_flow/stage.ts";
import { until } from "../_support/deadline.ts";
import { boss, db, test } from "./_database.ts";
import {
  elapse,
  expireClaims,
  type Instance,
  instance,
  intercepted,
  jobsIn,
  running,
  sweep,
} from "./_flow_setup.ts";
import { flow, runsOf, seen } from "./_tasks.ts";

test("FlowRunner sweeps the stages of flows that have ended, and no others", async () => {
  await using it = instance();
  const stage = flow.task("add", [1, 2]);
  const ended = await it.flows.send(stage.thenApply("echo"));
  const cancelled = await it.flows.send(stage.delay(600_000).thenApply("echo"));
  await it.flows.send(stage.delay(600_000).thenApply("echo"));
  await it.runner.drain();
  await it.flows.cancel(cancelled);
  await sweep(it.queue);
  assertEquals((await jobsIn(it.queue)).length, 1 + 1 + 3);
  assertEquals(await it.flows.get(ended), 3);
});

test("Upkeep that is slow holds up neither work nor a drain", async () => {
  const { promise: gate, resolve } = Promise.withResolvers<void>();
  await using it = instance({
    boss: intercepted(["sweep", "supervise"], (call) => gate.then(call)),
  });
  await it.flows.send(flow.task("add", [1, 2]).thenApply("echo"));
  try {
    assertEquals(await it.runner.drain({ timeout: 20_000 }), 2);
  } finally {
    resolve();
  }
});

test("Disposing a runner does not wait out pg-boss's upkeep, nor report its late failure", async () => {
  const { promise: gate, reject } = Promise.withResolvers<void>();
  await using it = instance({ boss: intercepted(["supervise"], () => gate) });
  await it.runner.drain();
  it.runner.shutdown();
  try {
    await it.runner.awaitTermination({ timeout: 10_000 });
  } finally {
    reject(new Error("Database not opened"));
  }
  await jobsIn(it.queue);
  assertEquals(it.errors, []);
});

test("A loop that leaves stages behind in each turn does not grow", async () => {
  await using it = instance();
  const id = await it.flows.send("spin", [0, 45]);
  await it.runner.drain();
  const sizeOf = async () => (await jobsIn(it.queue)).length;
  // A turn stores 6 jobs. The first is kept whole, and so are the losers of 20 more.
  assert(await sizeOf() < 6 * 45 / 2, "pruned while it ran");
  await sweep(it.queue);
  assert(await sizeOf() <= 1 + 6 + 20 * 2 + 2);
  const edges = await db.query(
    "SELECT 1 FROM pgboss.job_dependency WHERE parent_name = $1",
    [it.queue],
  );
  assert(edges.rows.length < 2 * 45);

  assert(await it.flows.complete(id, "signal 1", "a loser goes on"));
  await assertRejects(() => it.flows.complete(id, "signal 30", 1), RangeError);
  assert(await it.flows.complete(id, "end", "done"));
  assertEquals(await it.runner.drain(), 1);
  assertEquals([await it.flows.get(id), it.errors], ["done", []]);
});

test("A loop forgets no external stage whose dependents can still run", async () => {
  await using it = instance();
  const id = await it.flows.send("outlive", [0, 11, 10]);
  await it.runner.drain();
  await sweep(it.queue);
  for (const name of ["a 9", "b 9", "c 9"]) {
    await assertRejects(() => it.flows.complete(id, name, 1), RangeError);
  }
  assert(await it.flows.complete(id, "shared", 1));
  await elapse(it.queue, "2 hours");
  await it.runner.drain();
  const labels = ["timed out", "anyOf", "sibling", "anySuccessful"];
  assertEquals(labels.map((label) => runsOf(label).length), [1, 1, 1, 1]);

  // Only a loop that has turned again is pruned again.
  assert(await it.flows.complete(id, "end", 0));
  await it.runner.drain();
  await sweep(it.queue);
  await assertRejects(() => it.flows.complete(id, "unheard", 1), RangeError);
  assertEquals(it.errors, []);
});

for (const task of ["countTo", "countWithRetry"] as const) {
  for (const wasStored of [false, true]) {
    const turn = `${wasStored ? "a stored" : "an unstored"} turn of ${task}`;
    test(`A runner that wakes with ${turn} long past does not start a second loop`, async () => {
      const { promise: gate, resolve: wake } = Promise.withResolvers<void>();
      let stores = 0;
      let isPaused = false;
      let fetching: Promise<unknown> | undefined;
      await using paused: Instance = instance({
        boss: intercepted(["store", "fetch"], async (call, name) => {
          if (name === "fetch") return fetching = call();
          if (++stores !== 4) return call();
          // Otherwise it could claim the turn that it is about to store.
          paused.runner.shutdown();
          await fetching;
          if (wasStored) await call();
          isPaused = true;
          await gate;
          throw new Error("connection reset");
        }),
      });
      await using heir = instance({ queue: paused.queue });
      try {
        const id = await paused.flows.send(
          flow.task(task, [12]).thenApply("ask", ["end"]),
        );
        paused.runner.start();
        await until(() => isPaused);
        await expireClaims(heir.queue);
        assertEquals(await heir.runner.drain(), wasStored ? 11 : 12);
        await sweep(heir.queue);
        wake();
        await paused.runner.awaitTermination();
        assertEquals([stores, await heir.runner.drain()], [5, 0]);
        assert(await heir.flows.complete(id, "end", 1));
      } finally {
        wake();
      }
    });
  }
}

for (
  const [stage, work] of Object.entries({
    "last stage": (label: string) => flow.task("gate", [label]),
    "returned stage": (label: string) => flow.task("gateLater", [label]),
    "inner stage": (label: string) =>
      flow.task("gate", [label]).thenApply("echo"),
  })
) {
  test(`The ${stage} of an expired flow leaves a new flow of that id alone`, async () => {
    const [old, fresh] = [crypto.randomUUID(), crypto.randomUUID()];
    // It looks at its claims too seldom to notice, like a process that is frozen.
    await using frozen = running({ pollInterval: 600_000, lease: 600_000 });
    const { queue } = frozen;
    await using heir = instance({ queue });
    const id = await frozen.flows.send(work(old));
    await until(() => seen.gates.has(old));
    await heir.runner.start().drain();
    frozen.runner.shutdown();
    await heir.flows.cancel(id);
    await boss.deleteJob(queue, await jobIdOf(id));

    await heir.flows.send(work(fresh), { id });
    await until(() => seen.gates.has(fresh));
    seen.gates.get(old)!();
    await frozen.runner.awaitTermination();
    const { rows: [last] } = await db.query(
      "SELECT blocked, completed_on FROM pgboss.job WHERE name = $1 AND id = $2",
      [queue, await jobIdOf(id)],
    );
    assertEquals(last, {
      blocked: stage === "inner stage",
      completed_on: null,
    });
    seen.gates.get(fresh)!();
    assertEquals(await heir.flows.get(id), fresh);
  });
}

test("A runner that gives back a stage of an expired flow leaves a new flow of that id alone", async () => {
  const [old, fresh] = [crypto.randomUUID(), crypto.randomUUID()];
  await using frozen = running({ pollInterval: 600_000, lease: 600_000 });
  const { queue } = frozen;
  const id = await frozen.flows.send("gate", [old]);
  await until(() => seen.gates.has(old));
  frozen.runner.shutdown();
  await boss.deleteJob(queue, await jobIdOf(id));
  await using heir = running({ queue, attempts: 1 });
  await heir.flows.send("gate", [fresh], { id });
  await until(() => seen.gates.has(fresh));
  frozen.runner.shutdownNow();
  await frozen.runner.awaitTermination();
  assertEquals((await jobsIn(queue)).map(({ state }) => state), ["active"]);
  seen.gates.get(fresh)!();
  assertEquals(await heir.flows.get(id), fresh);
});
