import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { FlowClient, FlowRunner } from "../../distributed/mod.ts";
import {
  defineTasks,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
  WorkerPool,
} from "../../mod.ts";
import { jobIdOf } from "../../distributed/_flow/stage.ts";
import { until } from "../_support/deadline.ts";
import {
  drainFor,
  expireClaims,
  type Instance,
  instance,
  intercepted,
  jobsIn,
  occupy,
  running,
  skipBackoff,
} from "./_flow_setup.ts";
import { boss, db, test } from "./_database.ts";
import tasks, { flow, runsOf, seen } from "./_tasks.ts";

test("FlowRunner.drain() runs a whole graph, and leaves what is delayed", async () => {
  await using it = instance({ pollInterval: 600_000 });
  const parts = [1, 2, 3, 4, 5, 6].map((n) => flow.task("add", [n, n]));
  const id = await it.flows.send(flow.allOf(parts).thenApply("sum"));
  await it.flows.send(flow.task("echo", [1], { delay: 600_000 }));
  assertEquals(await it.runner.drain(), 7);
  assertEquals(await it.flows.get(id, { timeout: 0 }), 42);
  assertEquals(await Promise.all([it.runner.drain(), it.runner.drain()]), [
    0,
    0,
  ]);
});

test("FlowRunner.drain() that gives up takes no more, and finishes what it took", async () => {
  await using it = instance({ concurrency: 1 });
  const first = await it.flows.send("gate", ["taken"]);
  const second = await it.flows.send("echo", [1]);
  await assertRejects(() => it.runner.drain({ timeout: 0 }), TimeoutError);
  const controller = new AbortController();
  const rejection = assertRejects(() =>
    it.runner.drain({ signal: controller.signal })
  );
  await until(() => seen.gates.has("taken"));
  controller.abort();
  await rejection;
  seen.gates.get("taken")!();
  assertEquals(await it.flows.get(first), "taken");
  await assertRejects(
    () => it.flows.get(second, { timeout: 100 }),
    TimeoutError,
  );
});

test("FlowRunner takes no more than its pool runs at once, and shutdown() finishes those", async () => {
  await using it = running();
  const labels = [1, 2, 3, 4, 5, 6].map((n) => `busy ${n}`);
  await Promise.all(labels.map((label) => it.flows.send("gate", [label])));
  await until(() =>
    labels.filter((label) => seen.gates.has(label)).length === 4
  );
  const drain = assertRejects(() => it.runner.drain(), RejectedExecutionError);
  it.runner.shutdown();
  await drain;
  await assertRejects(
    () => it.runner.awaitTermination({ timeout: 0 }),
    TimeoutError,
  );
  for (const label of labels) seen.gates.get(label)?.();
  await it.runner[Symbol.asyncDispose]();
  assert(it.runner.isShutdown && it.runner.isTerminated);
  const states = (await jobsIn(it.queue)).map((job) => job.state).sort();
  assertEquals(states, [...Array(4).fill("completed"), "created", "created"]);
  assertThrows(() => it.runner.start(), RejectedExecutionError);
});

test("FlowRunner.shutdownNow() gives a task back, to run again with the same id", async () => {
  await using first = running();
  const future = first.flows.submit("gate", ["moved"]);
  await until(() => seen.gates.has("moved"));
  first.runner.shutdownNow();
  await first.runner.awaitTermination();
  await until(() => !seen.gates.has("moved"));
  await skipBackoff(first.queue);
  await using _second = running({ queue: first.queue });
  await until(() => seen.gates.has("moved"));
  seen.gates.get("moved")!();
  assertEquals(await future, "moved");
  const root = await jobIdOf(future.id);
  assertEquals(runsOf("moved").map((run) => run.id), [root, root]);
});

for (const retry of [undefined, { attempts: 2 }]) {
  for (const moment of ["fetch", retry ? "record" : "read", "a busy pool"]) {
    test(`A stage${retry ? " with retry" : ""} that shutdownNow() stops in ${moment} uses no attempt`, async () => {
      await using first: Instance = instance({
        attempts: 1,
        boss: intercepted([moment], async (call) => {
          const result = await call();
          first.runner.shutdownNow();
          return result;
        }),
      });
      const label = crypto.randomUUID();
      const id = await first.flows.send(
        flow.task("note", [label], { retry }).thenApply("echo"),
      );
      using _busy = occupy(first.pool);
      first.runner.start();
      await until(() =>
        first.runner.isShutdown || first.runner.stats.running > 0
      );
      first.runner.shutdownNow();
      await first.runner.awaitTermination();
      await using heir = instance({ queue: first.queue, attempts: 1 });
      const attempts = async () =>
        (await heir.flows.inspect(id)).stages[0]!.attempts;
      assertEquals(await attempts(), 0);
      assertEquals(await heir.runner.drain(), 2);
      assertEquals([await heir.flows.get(id), await attempts()], [label, 1]);
      assertEquals([runsOf(label).length, first.errors], [1, []]);
    });
  }
}

test("FlowRunner aborts a task whose claim was taken from it", async () => {
  await using it = running({ concurrency: 1 });
  const future = it.flows.submit("gate", ["taken over"]);
  await until(() => seen.gates.has("taken over"));
  await expireClaims(it.queue);
  await until(() =>
    seen.aborted.includes("taken over") && runsOf("taken over").length === 2
  );
  seen.gates.get("taken over")!();
  assertEquals(await future, "taken over");
});

test("FlowRunner sends heartbeats for a task that runs long", async () => {
  await using it = running({ lease: 10_000 });
  const id = await it.flows.send("gate", ["long"]);
  await until(async () => {
    const [job] = await boss.findJobs(it.queue, { id: await jobIdOf(id) });
    return job!.heartbeatOn! > job!.startedOn;
  });
});

test("FlowRunner.drain() takes over from a runner that died, up to its attempts", async () => {
  await using it = instance({ attempts: 1 });
  const id = await it.flows.send(
    flow.task("echo", [1]).exceptionally("describe"),
  );
  await boss.fetch(it.queue);
  await db.query(
    "UPDATE pgboss.job SET heartbeat_on = now() - interval '31 s' WHERE name = $1",
    [it.queue],
  );
  assert(
    String(await drainFor(it, id)).startsWith(
      'WorkerLostError: Cannot run "echo"',
    ),
  );
});

test("FlowRunner runs a task again if its worker dies, and then fails the stage", async () => {
  await using it = instance({ mode: "workers", attempts: 2 });
  const id = await it.flows.send(
    flow.task("exit", []).exceptionally("rethrow"),
  );
  await assertRejects(() => drainFor(it, id), WorkerLostError);
  assertEquals(it.errors.length, 2);
});

test("FlowRunner leaves a task or format that it does not know to a newer runner", async () => {
  await using it = instance({ attempts: 2 });
  const newer = defineTasks(import.meta.url, { novel: () => 1 });
  const id = await new FlowClient(boss, newer, { queue: it.queue }).send(
    "novel",
    [],
  );
  const later = await boss.send(it.queue, { format: 3 }, {
    retryLimit: 99,
    retryDelay: 60,
  });
  await it.runner.drain();
  assertEquals((await jobsIn(it.queue)).map((job) => job.state), [
    "retry",
    "retry",
  ]);
  await assertRejects(() => drainFor(it, id), Error, "novel");
  assertEquals(
    await jobsIn(it.queue).then((jobs) =>
      jobs.find((job) => job.id === later)?.state
    ),
    "retry",
  );
  assert(it.errors.some((error) => String(error).includes("stored format")));
});

test("FlowRunner fails a stage whose input was deleted", async () => {
  await using it = instance();
  const id = await it.flows.send(flow.task("echo", [1]).thenApply("echo"));
  const [input] = await boss.fetch(it.queue);
  await boss.complete(it.queue, input!.id);
  await boss.resolveFlow();
  await boss.deleteJob(it.queue, input!.id);
  await assertRejects(() => drainFor(it, id), Error, "is gone");
});

test("A stage that a full pool refuses uses no attempt", async () => {
  await using it = instance();
  await using pool = new WorkerPool(tasks, {
    mode: "inline",
    concurrency: 4,
    size: 1,
    capacity: 0,
  });
  await using runner = new FlowRunner(it.flows, pool, { attempts: 1 });
  using _busy = occupy(pool);
  const id = await it.flows.send("echo", [1]);
  assertEquals(await runner.drain(), 0);
  assert(it.errors[0] instanceof RejectedExecutionError);
  assertEquals((await it.flows.inspect(id)).stages[0]!.attempts, 0);
  assertEquals(await drainFor(it, id), 1);
});

test("FlowRunner stops when its pool does", async () => {
  await using it = instance();
  await it.flows.send("echo", [1]);
  it.pool.shutdown();
  await assertRejects(() => it.runner.drain(), RejectedExecutionError, "pool");
  assert(it.runner.isShutdown);
  assertEquals((await jobsIn(it.queue))[0]!.state, "created");
});

test("FlowRunner rides out an outage, which fails a drain", async () => {
  const failures = { fetch: 2, complete: 2 } as Record<string, number>;
  await using it = instance({
    boss: intercepted(
      ["fetch", "complete"],
      (call, method) =>
        failures[method]!-- > 0 ? Promise.reject(new Error("down")) : call(),
    ),
  });
  await assertRejects(() => it.runner.drain(), Error, "down");
  it.runner.start();
  await until(() => it.errors.length > 0);
  assertEquals(await it.flows.submit("note", ["outage"]), "outage");
  assertEquals([runsOf("outage").length, it.errors.length], [1, 1]);
});

test("A flow ends with the right value whichever write its runner dies at", async () => {
  const graph = flow.anySuccessful([
    flow.task("countTo", [2]),
    flow.task("add", [0, 0], { delay: 600_000 }),
  ]).thenApply("fibonacci", { retry: { attempts: 2 } });
  const writes = [
    "store",
    "complete",
    "settle",
    "record",
    "postpone",
    "unblock",
    "release",
  ];
  for (let survived = 0;; survived++) {
    let left = Infinity;
    let hasDied = false;
    await using doomed: Instance = instance({
      boss: intercepted(writes, (call) => {
        if (left-- > 0) return call();
        hasDied = true;
        doomed.runner.shutdownNow();
        return Promise.reject(new Error("killed"));
      }),
    });
    const id = await doomed.flows.send(graph);
    left = survived;
    await doomed.runner.drain().catch(() => assert(hasDied));
    await doomed.runner[Symbol.asyncDispose]();
    await expireClaims(doomed.queue);
    await using heir = instance({ queue: doomed.queue });
    await heir.runner.drain();
    assertEquals(
      await heir.flows.get(id, { timeout: 0 }),
      1,
      `after ${survived} writes`,
    );
    assertEquals(heir.errors, []);
    if (!hasDied) return assert(survived > 12);
  }
});

test("FlowRunner counts its tasks, and ends the waits that are not given up", async () => {
  await using it = running();
  await it.flows.submit("echo", [1]);
  await assertRejects(() => it.flows.submit("fail", ["counted"]));
  await it.flows.send("gate", ["counted"]);
  await until(() => seen.gates.has("counted"));
  const stats = {
    queued: 0,
    running: 1,
    completed: 1,
    failed: 1,
    cancelled: 0,
  };
  assertEquals(it.runner.stats, stats);
  const terminated = it.runner.awaitTermination();
  await assertRejects(
    () => it.runner.awaitTermination({ timeout: 1 }),
    TimeoutError,
  );
  it.runner.shutdownNow();
  await terminated;
  assertEquals(it.runner.stats, { ...stats, running: 0, cancelled: 1 });
});

test("new FlowRunner() refuses bad arguments", async () => {
  await using it = instance();
  assertThrows(
    () => new FlowRunner(boss as never, it.pool),
    TypeError,
    "FlowClient",
  );
  assertThrows(
    () => new FlowRunner(it.flows, {} as never),
    TypeError,
    "WorkerPool",
  );
  assertThrows(
    () => new FlowRunner(it.flows, it.pool, { concurrency: 0 }),
    RangeError,
  );
  assertThrows(
    () => new FlowRunner(it.flows, it.pool, { attempts: 0.5 }),
    RangeError,
  );
});
