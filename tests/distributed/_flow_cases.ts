// What flows compute.

import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertRejects,
} from "@std/assert";
import { until } from "../_support/deadline.ts";
import { instance, jobsIn, running, skipBackoff } from "./_flow_setup.ts";
import { boss, db, test } from "./_database.ts";
import { flow, runsOf, seen } from "./_tasks.ts";

test("A flow's values come back from a worker as they went in", async () => {
  await using it = running({ mode: "workers" });
  const value = {
    z: new Date(5),
    a: new Map([["\0'$1\\", 2n ** 70n]]),
    bytes: Uint8Array.of(0, 255),
    odd: [undefined, -0, NaN, "\ud800"],
  };
  const stage = flow.task("echo", [value]).thenApply("echo");
  for (
    const future of [it.flows.submit("echo", [value]), it.flows.submit(stage)]
  ) {
    const copy = await future as typeof value;
    assertEquals(copy, value);
    assertEquals(Object.keys(copy), Object.keys(value));
  }
  assertEquals(it.errors, []);
});

test("Stages chain and combine, and a shared one runs once", async () => {
  await using it = running();
  const shared = flow.task("note", ["shared"]);
  const three = flow.task("add", [1, 2]);
  const result: [number, unknown[], string, never[]] = await it.flows.submit(
    flow.allOf([
      three.thenApply("add", [10]).thenCombine(three, "add"),
      shared.thenCombine(shared, "list", ["!"]),
      shared,
      flow.allOf<never>([]),
    ]),
  );
  assertEquals(result, [16, ["shared", "shared", "!"], "shared", []]);
  assertEquals(runsOf("shared").length, 1);
});

test("A task's error keeps its name, message and stack, and fails its dependents", async () => {
  await using it = running({ mode: "workers" });
  const failed = flow.task("fail", ["no\0funds"]).delay(3_600_000);
  const future = it.flows.submit(
    flow.allOf([
      flow.task("add", [1, 1]),
      failed.thenApply("add", [1]),
      flow.task("fail", ["later"]),
    ])
      .thenApply("sum"),
  );
  const error = await assertRejects(() => future, Error, "no\0funds");
  assertEquals([error.name, Reflect.get(error, "code")], ["PaymentError", 402]);
  assert(error.stack!.includes("_tasks.ts"));
});

test("FlowStage.exceptionally() runs on a failure, and only then", async () => {
  await using it = running({ mode: "workers" });
  const stages = [flow.task("fail", ["boom"]), flow.task("add", [1, 2])]
    .map((stage) => stage.exceptionally("describe", ["> "]));
  assertEquals(await it.flows.submit(flow.allOf(stages)), [
    "> PaymentError: boom",
    3,
  ]);
});

test("FlowBuilder.anySuccessful() goes on at the first success, and the flow's end stops the rest", async () => {
  await using it = running();
  const future = it.flows.submit(
    flow.anySuccessful([
      flow.task("fail", ["first"]),
      flow.task("gate", ["loser"]),
      flow.task("gate", ["winner"]),
    ]).thenApply("list"),
  );
  await until(() => seen.gates.has("winner") && seen.gates.has("loser"));
  seen.gates.get("winner")!();
  assertEquals(await future, ["winner"]);
  await until(() => seen.aborted.includes("loser"));
  assertEquals(it.errors, []);
});

test("FlowBuilder.anySuccessful() gives every error, in order, if none succeeds", async () => {
  await using it = running();
  for (const messages of [["a", "b"], []]) {
    const inputs = messages.map((message, i) =>
      flow.task("fail", [message], { delay: 30 - 30 * i })
    );
    const error = await assertRejects(
      () => it.flows.submit(flow.anySuccessful(inputs)),
      AggregateError,
    );
    assertEquals(error.errors.map((error) => error.message), messages);
  }
});

test("A delay counts from the end of the stage before, or from storing", async () => {
  await using it = running();
  const start = Date.now();
  await it.flows.submit(
    flow.task("note", ["delayed"], { delay: 200 }).delay(200).thenApply("note"),
  );
  const [first, second] = runsOf("delayed");
  assert(first!.at - start >= 199 && second!.at - first!.at >= 199);
});

test("A flow outlasts pg-boss's own retention, and any delay can be stored", async () => {
  await using it = instance();
  const month = 30 * 86_400_000;
  await it.flows.send(flow.allOf([
    flow.task("add", [1, 2]).delay(Infinity),
    flow.task("add", [1, 2]).delay(month),
    flow.task("add", [1, 2], { delay: Infinity }),
    flow.task("add", [1, 2], { delay: 1e-7 }),
  ]));
  await until(
    async () => (await it.runner.drain(),
      (await jobsIn(it.queue)).filter((job) => job.state === "completed")
        .length === 3),
  );
  const { rows } = await db.query(
    `SELECT count(*) FILTER (WHERE start_after > now() + interval '29 days')::int AS waiting,
      count(*) FILTER (WHERE keep_until < now() + interval '50 years'
        OR completed_on IS NOT NULL AND deletion_seconds > 0)::int AS perishable
    FROM pgboss.job WHERE name = $1`,
    [it.queue],
  );
  assertEquals(rows, [{ waiting: 3, perishable: 0 }]);
  assertEquals(it.errors, []);
});

test("Work that a task returns from a worker gives the task its result", async () => {
  await using it = running({ mode: "workers" });
  const five: number = await it.flows.submit("fibonacci", [5]);
  assertEquals(five, 5);
  assertEquals(
    await it.flows.submit(flow.task("countTo", [3]).thenApply("add", [1])),
    4,
  );
  assertEquals(
    await it.flows.submit(
      flow.task("fail", ["first"]).exceptionally("retry", [2]),
    ),
    "gave up on try 1",
  );
  await assertRejects(
    () => it.flows.submit("failLater", ["deep"]),
    Error,
    "deep",
  );
  assertEquals(it.errors, []);
});

test("A task on a worker may return a long chain", async () => {
  await using it = instance({ mode: "workers" });
  await it.flows.send("chain", [3000]);
  await it.runner.drain();
  assertEquals((await jobsIn(it.queue)).length, 3001);
  await boss.deleteQueue(it.queue);
});

test("A loop leaves only its first stage waiting", async () => {
  await using it = instance();
  const id = await it.flows.send("countTo", [20]);
  assertEquals(await it.runner.drain(), 21);
  assertEquals(await it.flows.get(id, { timeout: 0 }), 20);
  await skipBackoff(it.queue);
  assertEquals(
    (await jobsIn(it.queue)).filter((job) => job.state !== "completed"),
    [],
  );
});

test("A returned anySuccessful does not wait for its slow input", async () => {
  await using it = running();
  assertEquals(
    await it.flows.submit(flow.task("hedge", ["never"]).thenApply("list")),
    ["fast"],
  );
});

test("A result that cannot be stored fails its stage by name", async () => {
  await using it = running();
  await assertRejects(
    () => it.flows.submit("bytes", [2 ** 20]),
    RangeError,
    'result of "bytes"',
  );
  await assertRejects(
    () => it.flows.submit("nest", []),
    TypeError,
    "a Flow inside",
  );
  const halves = [1, 2].map(() => flow.task("bytes", [500_000]));
  const error = await assertRejects(() => it.flows.submit(flow.allOf(halves)));
  assertInstanceOf(error, RangeError);
});

test("Parsed JSON that looks like a flow is only a value", async () => {
  await using it = running();
  const lookalike = JSON.parse(JSON.stringify(
    flow.task("note", ["smuggled"]),
    (_, value) => typeof value === "bigint" ? String(value) : value,
  ));
  assertEquals(await it.flows.submit("echo", [lookalike]), lookalike);
});

test("Jobs in stored format 1 are run, and their outcome is stored in it", async () => {
  await using it = instance();
  await it.runner.drain();
  const [root, first, next] = [1, 2, 3].map(() => crypto.randomUUID());
  const key = `${root}/0123abcd`;
  const job = (id: string, inputs: string[], step: object) => ({
    ref: id,
    name: it.queue,
    dependsOn: inputs,
    options: { id, singletonKey: key },
    data: { format: 1, step, inputs, flow: key, next },
  });
  await boss.flow([
    job(first!, [], { kind: "task", task: "add", args: '["array",[1,2]]' }),
    job(root!, [first!], { kind: "all" }),
  ]);
  await it.runner.drain();
  const [stored] = await boss.findJobs(it.queue, { id: root });
  assertEquals(stored!.output, { format: 1, ok: true, data: '["array",[3]]' });
});
