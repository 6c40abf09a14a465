import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import type { FlowState } from "../../distributed/mod.ts";
import { until } from "../_support/deadline.ts";
import { test } from "./_database.ts";
import {
  elapse,
  type Instance,
  instance,
  jobsIn,
  running,
  sweep,
} from "./_flow_setup.ts";
import { flow, seen } from "./_tasks.ts";

const idsOf = (it: Instance, state?: FlowState) =>
  Array.fromAsync(it.flows.list({ state }), ({ id }) => id);

test("FlowClient.list() gives flows by state, newest first", async () => {
  await using it = instance();
  const waiting = flow.external("never").thenApply("echo");
  await Promise.all([
    it.flows.send(flow.task("add", [1, 2]).thenApply("echo"), { id: "good" }),
    it.flows.send("fail", ["boom"], { id: "bad" }),
    it.flows.send(waiting, { id: "waiting" }),
    it.flows.send(waiting, { id: "dropped" }),
    it.flows.send(waiting, { id: "overdue", timeout: 60_000 }),
  ]);
  await it.flows.cancel("dropped");
  await it.runner.drain();
  await elapse(it.queue, "61 s");
  assertEquals(await idsOf(it, "failed"), ["overdue", "bad"]);
  assertEquals(
    await Array.fromAsync(it.flows.list(), ({ id, state }) => `${id} ${state}`),
    [
      "overdue failed",
      "dropped cancelled",
      "waiting pending",
      "bad failed",
      "good completed",
    ],
  );
  assertThrows(
    () => it.flows.list({ state: "done" as never }),
    RangeError,
    "state",
  );
  assertEquals(it.errors, []);
});

test("FlowClient.list() gives each flow once across pages", async () => {
  await using it = instance();
  const ids = Array.from({ length: 250 }, (_, n) => `flow ${n}`);
  await Promise.all(ids.map((id) => it.flows.send("echo", [1], { id })));
  await it.flows.cancel("flow 150");
  assertEquals(await idsOf(it), ids.toReversed());
});

test("FlowClient.inspect() shows what each stage waits for, and outlasts the sweep", async () => {
  await using it = running();
  const recovered = flow.task("fail", ["boom"]).thenApply("echo").exceptionally(
    "describe",
  );
  const id = await it.flows.send(
    flow.allOf([
      recovered.delay(600_000),
      flow.anySuccessful([flow.task("gateLater", ["inspected"])]),
      flow.external("approval", { timeout: 600_000 }),
    ]),
    { timeout: 600_000 },
  );
  const summary = async () =>
    (await it.flows.inspect(id)).stages.map((stage) =>
      [
        stage.task ?? stage.name ?? stage.kind,
        stage.waitingFor ?? stage.state,
        stage.attempts,
      ].join(" ")
    );
  const expected = [
    "fail failed 1",
    "echo failed 0",
    "describe completed 1",
    "delay delay 0",
    "gateLater returned work 1",
    "anySuccessful inputs 0",
    "approval completion 0",
    "allOf inputs 0",
    "gate running 1",
  ];
  await until(async () =>
    seen.gates.has("inspected") && String(await summary()) === String(expected)
  );
  const { state, stages } = await it.flows.inspect(id);
  assertEquals(state, "pending");
  assertEquals(stages[0]!.error, { name: "PaymentError", message: "boom" });
  assert(stages[0]!.startedAt! <= stages[0]!.endedAt!);
  assertEquals([stages[4]!.returned, stages[5]!.inputs], [stages[8]!.id, [
    stages[4]!.id,
  ]]);
  assert(Math.abs(+stages[6]!.dueAt! - +stages[6]!.createdAt - 600_000) <= 1);

  await it.flows.cancel(id);
  await until(() => seen.aborted.includes("inspected"));
  await it.runner[Symbol.asyncDispose]();
  const before = await summary();
  await sweep(it.queue);
  assertEquals((await jobsIn(it.queue)).length, 1);
  assertEquals([await summary(), before.at(-1)], [before, "gate cancelled 1"]);
  await assertRejects(() => it.flows.inspect("absent"), RangeError, "absent");
});

test("FlowClient.inspect() shows a returned external stage as its author wrote it", async () => {
  await using it = instance();
  const id = await it.flows.send("ask", [0, "approval"]);
  await it.runner.drain();
  const summary = async () => {
    const { stages } = await it.flows.inspect(id);
    assertEquals(stages[0]!.returned, stages[1]!.id);
    return stages.map((it) => `${it.kind} ${it.waitingFor ?? it.state}`);
  };
  assertEquals(await summary(), ["task returned work", "external completion"]);
  await it.flows.complete(id, "approval", 1);
  assertEquals(await summary(), ["task runner", "external completed"]);
});

test("In a flow's picture, names and errors stay text", async () => {
  await using it = instance();
  const text = 'a"] --> x\nclick s1 <b>`*c*` #1; %% direction LR';
  const id = await it.flows.send(
    flow.allOf([flow.task("fail", [text]), flow.external(text)]),
  );
  await it.runner.drain();
  const escaped =
    "a#34;#93; #45;#45;#62; x click s1 #60;b#62;#96;#42;c#42;#96; #35;1#59; #37;#37; direction#32;LR";
  assertEquals(
    (await it.flows.inspect(id)).toMermaid().split("\n  ").slice(0, 6),
    [
      "flowchart TD",
      `s1["fail<br>failed<br>PaymentError ${escaped}"]`,
      `s2["external ${escaped}<br>waiting for completion"]`,
      's3["allOf<br>waiting for inputs"]',
      "s1 --> s3",
      "s2 --> s3",
    ],
  );
});
