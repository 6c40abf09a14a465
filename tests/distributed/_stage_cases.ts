// retry, timeout, handle, whenComplete and anyOf.

import { assert, assertEquals, assertRejects } from "@std/assert";
import {
  FlowBuilder,
  FlowClient,
  FlowRunner,
  TimeoutError,
  WorkerLostError,
} from "../../distributed/mod.ts";
import { WorkerPool } from "../../mod.ts";
import { until } from "../_support/deadline.ts";
import { boss, test } from "./_database.ts";
import slowToStart, { START_MS } from "./_slow_tasks.ts";
import {
  drainFor,
  elapse,
  expireClaims,
  instance,
  occupy,
  running,
} from "./_flow_setup.ts";
import { flow, runsOf, seen } from "./_tasks.ts";

test("A stage is retried under one id, with backoff, and holds no runner meanwhile", async () => {
  await using it = instance({ concurrency: 1, attempts: 1 });
  const retry = { attempts: 3, delay: 60_000, backoff: 10 };
  const id = await it.flows.send(flow.task("flaky", ["backoff", 3], { retry }));
  const runsAfter = async (interval: string) => {
    await elapse(it.queue, interval);
    return it.runner.drain();
  };
  assertEquals(await runsAfter("0 s"), 1);
  const [waiting] = (await it.flows.inspect(id)).stages;
  assertEquals(
    [waiting!.waitingFor, waiting!.attempts, waiting!.error?.message],
    ["retry", 1, "attempt 1"],
  );
  const counts = [];
  for (const interval of ["30 s", "31 s", "570 s", "31 s"]) {
    counts.push(await runsAfter(interval));
  }
  assertEquals(counts, [0, 1, 0, 1]);
  assertEquals(await it.flows.get(id), 3);
  assertEquals(new Set(runsOf("backoff").map((run) => run.id)).size, 1);
  assertEquals(it.errors, []);
});

test("A stage that uses up its retries fails with its last error", async () => {
  await using it = running();
  const stage = flow.task("note", ["spent"])
    .thenApply("flaky", [9], { retry: { attempts: 3 } });
  await assertRejects(() => it.flows.submit(stage), Error, "attempt 4");
  assertEquals(runsOf("spent").length, 1 + 3);
});

test("A stage's timeout aborts each attempt", async () => {
  await using it = running();
  const stage = flow.task("gate", ["slow"], {
    timeout: 20,
    retry: { attempts: 2 },
  });
  await assertRejects(() => it.flows.submit(stage), TimeoutError, "20 ms");
  await until(() =>
    seen.aborted.filter((label) => label === "slow").length === 2
  );
  const instant = flow.task("gate", ["instant"], { timeout: 0 });
  await assertRejects(() => it.flows.submit(instant), TimeoutError);
  assertEquals(it.errors, []);
});

test("A stage's timeout does not count the start of a worker", async () => {
  await using flows = new FlowClient(boss, slowToStart, {
    queue: crypto.randomUUID(),
  });
  await using pool = new WorkerPool(slowToStart, { size: 1 });
  await using _runner = new FlowRunner(flows, pool).start();
  const stage = new FlowBuilder(slowToStart).task("one", [], {
    timeout: START_MS / 2,
  });
  assertEquals(await flows.submit(stage), 1);
});

for (const mode of ["inline", "workers"] as const) {
  test(`A stage's timeout counts from the task's start, in a busy pool of ${mode}`, async () => {
    await using it = running({ mode });
    using busy = occupy(it.pool);
    const stage = flow.task("gate", [mode], { timeout: 20 });
    const future = it.flows.submit(stage.exceptionally("describe"));
    await until(() => it.runner.stats.running + it.runner.stats.failed > 0);
    await assertRejects(() => future.get({ timeout: 100 }), TimeoutError);
    assertEquals(it.runner.stats.failed, 0);
    busy[Symbol.dispose]();
    assertEquals(
      await future,
      "TimeoutError: Cannot finish the task within 20 ms",
    );
  });
}

test("A crash uses up the runner's attempts, and none of the stage's retries", async () => {
  await using it = running({ attempts: 2 });
  const id = await it.flows.send(
    flow.task("gate", ["crashed"], { retry: { attempts: 5 } }),
  );
  for (const count of [1, 2]) {
    await until(() => runsOf("crashed").length === count);
    await expireClaims(it.queue);
  }
  await assertRejects(
    () => drainFor(it, id),
    WorkerLostError,
    "all 2 attempts",
  );
  assertEquals(runsOf("crashed").length, 2);
});

test("FlowStage.handle() is given the value or the whole error, on a worker", async () => {
  await using it = running({ mode: "workers" });
  const stages = [flow.task("add", [1, 2]), flow.task("fail", ["boom"])]
    .map((stage) => stage.handle("report", ["> "]));
  assertEquals(await it.flows.submit(flow.allOf(stages)), [
    "> 3 undefined undefined",
    "> undefined PaymentError 402",
  ]);
});

test("FlowStage.whenComplete() keeps the outcome, unless only it fails", async () => {
  await using it = running();
  const [good, bad] = [flow.task("add", [1, 2]), flow.task("fail", ["work"])];
  const run = (stage: typeof good, fails: boolean) =>
    it.flows.submit(stage.whenComplete("cleanUp", [fails]));
  assertEquals(await run(good, false), 3);
  await assertRejects(() => run(good, true), Error, "cleaning");
  await assertRejects(() => run(bad, false), Error, "work");
  const error = await assertRejects(() => run(bad, true), Error, "work");
  assertEquals(Reflect.get(error, "suppressed")[0].message, "cleaning");
});

test("FlowBuilder.anyOf() takes the earliest outcome, however late a runner looks", async () => {
  await using it = instance();
  const race = flow.anyOf(["a", "b", "c"].map((name) => flow.external(name)));
  const [won, lost] = await Promise.all([
    it.flows.send(race),
    it.flows.send(race),
  ]);
  assert(await it.flows.complete(won, "c", "first"));
  assert(await it.flows.completeExceptionally(lost, "b", new Error("first")));
  await elapse(it.queue, "1 s");
  for (const id of [won, lost]) {
    assert(await it.flows.complete(id, "a", "second"));
  }
  await it.runner.drain();
  assertEquals(await it.flows.get(won), "first");
  await assertRejects(() => it.flows.get(lost), Error, "first");
});

test("A result that holds a URL is stored", async () => {
  await using it = running({ mode: "workers" });
  assertEquals((await it.flows.submit("url", [])).link.pathname, "/a");
});
