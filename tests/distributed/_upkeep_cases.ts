// What runners delete.

import { assert, assertEquals, assertRejects } from "@std/assert";
import { until } from "../_support/deadline.ts";
import { db, test } from "./_database.ts";
import {
  expireClaims,
  instance,
  intercepted,
  jobsIn,
  sweep,
} from "./_flow_setup.ts";
import { flow } from "./_tasks.ts";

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

test("A runner that wakes with a turn long past does not start a second loop", async () => {
  const { promise: gate, resolve: wake } = Promise.withResolvers<void>();
  let stores = 0;
  await using paused = instance({
    boss: intercepted(
      ["store"],
      (call) => ++stores === 4 ? gate.then(call) : call(),
    ),
  });
  await using heir = instance({ queue: paused.queue });
  try {
    const id = await paused.flows.send(
      flow.task("countTo", [30]).thenApply("ask", ["end"]),
    );
    paused.runner.start();
    await until(() => stores === 4);
    paused.runner.shutdown();
    await expireClaims(heir.queue);
    assertEquals(await heir.runner.drain(), 30);
    await sweep(heir.queue);
    wake();
    await paused.runner.awaitTermination();
    assertEquals(await heir.runner.drain(), 0);
    assert(await heir.flows.complete(id, "end", 1));
  } finally {
    wake();
  }
});
