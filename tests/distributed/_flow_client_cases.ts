import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { FlowClient } from "../../distributed/mod.ts";
import {
  CancellationError,
  CompletableFuture,
  RejectedExecutionError,
  TimeoutError,
} from "../../mod.ts";
import { jobIdOf } from "../../distributed/_flow/stage.ts";
import { until } from "../_support/deadline.ts";
import { instance, intercepted, jobsIn, running } from "./_flow_setup.ts";
import { boss, db, test } from "./_database.ts";
import tasks, { flow, runsOf, seen } from "./_tasks.ts";

test("FlowClient.get() picks up a flow that outlived its submitter", async () => {
  const submitter = instance();
  const future = submitter.flows.submit(
    flow.task("add", [1, 2]).thenApply("add", [4]),
  );
  assert(future instanceof CompletableFuture);
  await submitter[Symbol.asyncDispose]();
  await assertRejects(() => future, CancellationError, "goes on");

  await using reader = instance({ queue: submitter.queue });
  for (const timeout of [0, 30]) {
    await assertRejects(
      () => reader.flows.get(future.id, { timeout }),
      TimeoutError,
    );
  }
  const result = reader.flows.get(future.id);
  await using _worker = running({ queue: submitter.queue });
  assertEquals(await result, 7);
});

test("FlowClient.get() rejects for an id that is not stored, or no longer", async () => {
  await using it = instance();
  await assertRejects(() => it.flows.get("order-1"), RangeError, "order-1");
  const rejection = assertRejects(
    () => it.flows.submit("echo", [1]),
    RangeError,
  );
  await until(async () => (await jobsIn(it.queue)).length > 0);
  await boss.deleteAllJobs(it.queue);
  await rejection;
});

test("FlowClient.get() does not overtake the client's own submission", async () => {
  await using it = running();
  assertEquals(
    await it.flows.get(it.flows.submit(flow.task("add", [1, 2]).delay(0)).id),
    3,
  );
});

test("FlowClient starts one flow for one id", async () => {
  await using it = running();
  const id = "order 'one'";
  const graph = flow.task("note", ["graph"]).thenApply("echo");
  await it.flows.send(graph, { id });
  const again = [
    it.flows.submit(graph, { id }),
    it.flows.submit("note", ["single"], { id: "two", timeout: 60_000 }),
    it.flows.submit("note", ["single"], { id: "two" }),
  ];
  assertEquals(await Promise.all(again), ["graph", "single", "single"]);
  assertEquals(
    [again[0]!.id, runsOf("graph").length, runsOf("single").length],
    [id, 1, 1],
  );
});

test("A reused id does not revive the stages of the flow that had it", async () => {
  await using it = instance();
  const id = crypto.randomUUID();
  await it.flows.send(flow.task("note", ["stale"]).thenApply("echo"), { id });
  await it.flows.cancel(id);
  await boss.deleteJob(it.queue, await jobIdOf(id));
  await it.flows.send(flow.task("note", ["fresh"]).thenApply("echo"), { id });
  assertEquals(await it.runner.drain(), 2);
  assertEquals([await it.flows.get(id), runsOf("stale")], ["fresh", []]);
});

test("FlowClient.cancel() aborts running tasks elsewhere, and starts no more", async () => {
  await using it = running();
  await using other = instance({ queue: it.queue });
  const future = it.flows.submit(
    flow.task("gateLater", ["doomed"]).exceptionally("describe").thenApply(
      "note",
    ),
  );
  const rejection = assertRejects(() => future, CancellationError);
  await until(() => seen.gates.has("doomed"));
  assertEquals(await other.flows.cancel(future.id), true);
  await rejection;
  await until(() => seen.aborted.includes("doomed"));
  await it.runner.drain();
  assertEquals([runsOf("doomed").length, it.errors], [1, []]);
  assertEquals(await other.flows.cancel(future.id), false);
  assertEquals(await other.flows.cancel("unknown"), false);
});

test("A FlowFuture that is cancelled, even before it is stored, cancels its flow", async () => {
  await using it = instance();
  const controller = new AbortController();
  const { signal } = controller;
  const futures = [{}, {}, {}, { signal }].map((options) =>
    it.flows.submit("note", ["unwanted"], options)
  );
  futures[0]!.cancel();
  futures[1]!.thenApply(String).cancel({ upstream: true });
  const isCancelled = it.flows.cancel(futures[2]!.id);
  controller.abort("enough");
  assertEquals(await assertRejects(() => futures[3]!), "enough");
  assertEquals(await isCancelled, true);
  for (const { id } of futures) {
    await assertRejects(() => it.flows.get(id), CancellationError);
  }
  assert(it.flows.submit("note", ["unwanted"], { signal }).isCancelled);
  assertEquals(await it.runner.drain(), 0);
});

test("A job that is cancelled in pg-boss cancels its flow", async () => {
  await using it = instance();
  const id = await it.flows.send("echo", [1]);
  await boss.cancel(it.queue, await jobIdOf(id));
  await assertRejects(() => it.flows.get(id), CancellationError, "pg-boss");
});

test("A flow's timeout ends it with no runner, or with no submitter and a full pool", async () => {
  await using it = instance({ concurrency: 1 });
  const future = it.flows.submit("echo", [1], { timeout: 10 });
  await assertRejects(() => future, TimeoutError);
  await until(async () =>
    (await jobsIn(it.queue)).some((job) => job.state === "completed")
  );
  await assertRejects(() => it.flows.get(future.id), TimeoutError, "10 ms");

  await it.flows.send("gate", ["hog"]);
  it.runner.start();
  await until(() => seen.gates.has("hog"));
  const id = await it.flows.send("echo", [1], { timeout: 20 });
  await assertRejects(() => it.flows.get(id), TimeoutError, "20 ms");
});

test("A task's id names a flow of its own", async () => {
  await using it = running();
  await it.flows.submit("note", ["parent"]);
  const { id } = runsOf("parent")[0]!;
  assertEquals(await it.flows.submit("note", ["child"], { id }), "child");
});

test("A flow that is ended before it is stored never starts", async () => {
  const stored: string[] = [];
  let isDown = false;
  await using it: ReturnType<typeof running> = running({
    boss: intercepted(["store"], async (call) => {
      if (isDown) throw new Error("down");
      const result = await call();
      for (const { data } of await boss.findJobs(it.queue)) {
        stored.push(JSON.stringify(data));
      }
      return result;
    }),
  });
  const single = flow.task("note", ["withdrawn"]);
  for (const work of [single, single.thenApply("echo")]) {
    const future = it.flows.submit(work);
    assert(future.cancel());
    await assertRejects(() => it.flows.get(future.id), CancellationError);

    const id = crypto.randomUUID();
    it.flows.send(work, { id });
    assert(await it.flows.cancel(id));

    isDown = true;
    const late = it.flows.submit(work, { timeout: 5 });
    await assertRejects(() => late, TimeoutError);
    isDown = false;
    await assertRejects(() => it.flows.get(late.id), TimeoutError);
  }
  assertEquals([
    runsOf("withdrawn"),
    stored.filter((data) => data.includes('"note"')),
  ], [[], []]);
});

/** Puts the storing of a queue's flows an hour back. */
const age = (queue: string) =>
  db.query(
    "UPDATE pgboss.job SET created_on = created_on - interval '1 hour' WHERE name = $1",
    [queue],
  );

test("A flow past its deadline has timed out with no runner, and starts no task", async () => {
  await using it = instance();
  const single = flow.task("note", ["overdue"]);
  const ids = await Promise.all(
    [single, single.thenApply("echo"), single].map((work) =>
      it.flows.send(work, { timeout: 60_000 })
    ),
  );
  await age(it.queue);
  const haveTimedOut = () =>
    Promise.all(
      ids.map((id) =>
        assertRejects(
          () => it.flows.get(id, { timeout: 0 }),
          TimeoutError,
          "Cannot finish the flow within",
        )
      ),
    );
  await haveTimedOut();
  assertEquals(await it.flows.cancel(ids[2]!), false);
  assertEquals(await it.runner.drain(), 0);
  await haveTimedOut();
  const ended = (await jobsIn(it.queue)).filter((job) =>
    job.state === "completed"
  );
  assertEquals([ended.length, it.errors], [3, []]);
});

test("A result that comes after the deadline does not replace the timeout", async () => {
  await using it = running({ pollInterval: 600_000 });
  const future = it.flows.submit("gate", ["tardy"], { timeout: 60_000 });
  await until(() => seen.gates.has("tardy"));
  await age(it.queue);
  seen.gates.get("tardy")!();
  await assertRejects(() => future, TimeoutError);
  await assertRejects(() => it.flows.get(future.id), TimeoutError);
});

test("The timeout of a submission that joins a flow ends only its own future", async () => {
  await using it = instance();
  const id = await it.flows.send("echo", ["first"]);
  await using joiner = instance({ queue: it.queue });
  await assertRejects(
    () => joiner.flows.submit("echo", [2], { id, timeout: 50 }),
    TimeoutError,
  );
  await joiner.flows.close();
  await it.runner.drain();
  assertEquals(await it.flows.get(id), "first");
});

test("FlowClient.get() with a timeout of 0 asks once in an outage", async () => {
  let calls = 0;
  await using it = instance({
    boss: intercepted(
      ["createQueue"],
      () => Promise.reject(new Error(`down ${++calls}`)),
    ),
  });
  await assertRejects(() => it.flows.get("any", { timeout: 0 }), Error, "down");
  assertEquals(calls, 1);
});

test("FlowClient stores a flow once though answers are lost", async () => {
  const lost = new Set<string>();
  await using it = running({
    boss: intercepted(
      ["createQueue", "store"],
      async (call, method) => {
        const result = await call();
        if (lost.size < lost.add(method).size) {
          throw new Error("connection reset");
        }
        return result;
      },
    ),
  });
  assertEquals(await it.flows.submit("note", ["resent"]), "resent");
  assertEquals(
    await it.flows.submit(flow.task("note", ["resent"]).thenApply("echo")),
    "resent",
  );
  assertEquals([runsOf("resent").length, lost.size], [2, 2]);
});

test("FlowClient fails its futures on an error that no repeat can cure", async () => {
  const denied = Object.assign(new Error("permission denied"), {
    code: "42501",
  });
  let isDenied = true;
  await using it = instance({
    boss: intercepted(
      ["store"],
      (call) => isDenied ? Promise.reject(denied) : call(),
    ),
  });
  await assertRejects(
    () => it.flows.submit(flow.task("echo", [1]).delay(1)),
    Error,
    "denied",
  );
  isDenied = false;

  const rejection = assertRejects(
    () => it.flows.submit("echo", [1]),
    Error,
    "does not exist",
  );
  await until(async () => (await jobsIn(it.queue)).length > 0);
  await db.query("ALTER TABLE pgboss.job_common RENAME TO away");
  try {
    await rejection;
  } finally {
    await db.query("ALTER TABLE pgboss.away RENAME TO job_common");
  }
});

test("A submission that the database refuses fails alone", async () => {
  await using it = running();
  await db.query(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN RAISE 'untidy' USING ERRCODE = 'U0001'; END $$`);
  await db.query(
    `CREATE TRIGGER tidy BEFORE INSERT ON pgboss.job_common FOR EACH ROW
    WHEN (NEW.data::text LIKE '%untidy%') EXECUTE FUNCTION refuse()`,
  );
  try {
    const results = await Promise.allSettled(
      ["a", "untidy", "b", "c"].map((text) => it.flows.submit("echo", [text])),
    );
    assertEquals(
      results.map((it) =>
        it.status === "fulfilled" ? it.value : it.reason.code
      ),
      ["a", "U0001", "b", "c"],
    );
  } finally {
    await db.query("DROP FUNCTION refuse CASCADE");
  }
});

test("Joining a flow fails no statement, and stores nothing", async () => {
  const failures: unknown[] = [];
  await using it = instance({
    boss: intercepted(["store"], (call) =>
      call().catch((error) => {
        failures.push(error);
        throw error;
      })),
  });
  const graph = flow.task("add", [1, 2]).thenApply("echo");
  for (let i = 0; i < 5; i++) {
    await Promise.all([
      it.flows.send(graph, { id: "joined", timeout: 60_000 }),
      db.query("SELECT 1"),
    ]);
  }
  assertEquals([failures, (await jobsIn(it.queue)).length], [[], 3]);
});

test("A future that reaches its timeout gives an outcome that was stored in time", async () => {
  await using it = instance({ pollInterval: 600_000 });
  await it.flows.cancel("set-up");
  const future = it.flows.submit("echo", ["in time"], { timeout: 500 });
  await it.flows.inspect(future.id);
  await db.query(
    "UPDATE pgboss.job SET state = 'completed', completed_on = created_on, output = $2 WHERE id = $1",
    [await jobIdOf(future.id), { format: 1, ok: true, data: '"in time"' }],
  );
  assertEquals(await future, "in time");
});

test("FlowClient.cancel() is true though its answer is lost", async () => {
  let calls = 0;
  await using it = instance({
    boss: intercepted(["settle"], async (call) => {
      const result = await call();
      if (calls++ === 0) throw new Error("connection reset");
      return result;
    }),
  });
  const id = await it.flows.send("echo", [1]);
  assertEquals([await it.flows.cancel(id), await it.flows.cancel(id)], [
    true,
    false,
  ]);
});

test("With listen, a flow is run and its outcome seen with no poll", async () => {
  const options = { listen: true, pollInterval: 600_000 };
  await using worker = running(options);
  await using it = instance({ ...options, queue: worker.queue });
  for (let n = 0; n < 3; n++) {
    const future = it.flows.submit(
      flow.external<number>("n").thenApply("add", [1]),
    );
    assert(await it.flows.complete(future.id, "n", n));
    assertEquals([await future, await it.flows.submit("echo", [n])], [
      n + 1,
      n,
    ]);
  }
  assertEquals([it.errors, worker.errors], [[], []]);
});

test("FlowClient names a schema that is not pg-boss's", async () => {
  await using it = instance({ schema: "other" });
  await assertRejects(
    () => it.flows.send("echo", [1]),
    RangeError,
    "same schema",
  );
});

test("FlowClient.close() ends its waits, and refuses more", async () => {
  await using it = instance();
  const id = await it.flows.send("echo", [1]);
  const waiting = assertRejects(() => it.flows.get(id), CancellationError);
  await assertRejects(() => it.flows.get(id, { timeout: 30 }), TimeoutError);
  await it.flows[Symbol.asyncDispose]();
  await waiting;
  await assertRejects(
    () => it.flows.submit("echo", [1]),
    RejectedExecutionError,
  );
  await assertRejects(() => it.flows.get(id), RejectedExecutionError);
  await assertRejects(() => it.flows.cancel(id), RejectedExecutionError);
});

test("FlowClient refuses bad arguments at the call", async () => {
  assertThrows(() => new FlowClient({} as never, tasks), TypeError, "PgBoss");
  assertThrows(
    () => new FlowClient(boss, {} as never),
    TypeError,
    "defineTasks",
  );
  for (
    const options of [{ queue: "a'b" }, { schema: "a; --" }, { lease: 9999 }, {
      retention: 0,
    }, { pollInterval: NaN }]
  ) {
    assertThrows(
      () => new FlowClient(boss, tasks, options),
      RangeError,
      Object.keys(options)[0],
    );
  }
  await using it = instance();
  assertThrows(
    () => it.flows.submit("echo", [() => {}]),
    TypeError,
    'arguments of "echo"',
  );
  assertThrows(() => it.flows.submit({} as never), TypeError, "Flow");
  assertThrows(() => it.flows.send("echo", [1], { id: "" }), RangeError, "id");
  assertThrows(
    () => it.flows.send("echo", [1], { timeout: -1 }),
    RangeError,
    "timeout",
  );
  assertThrows(() => it.flows.get(1 as never), TypeError, "id");
  assertEquals(await jobsIn(it.queue), []);
});
