import * as fc from "fast-check";
import { assert, assertEquals } from "@std/assert";
import {
  type CompletableFuture,
  WorkerPool,
  type WorkerPoolOptions,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import tasks, { BODIES } from "./pool/mixed_tasks.ts";

const step = fc.oneof(
  {
    weight: 12,
    arbitrary: fc.record({
      body: fc.oneof(
        { weight: 15, arbitrary: fc.constantFrom(...BODIES) },
        fc.constant("crash" as const),
      ),
      isPosted: fc.boolean(),
      timeout: fc.option(fc.nat(6), { nil: undefined, freq: 2 }),
    }),
  },
  { weight: 4, arbitrary: fc.record({ cancel: fc.nat() }) },
  { weight: 3, arbitrary: fc.record({ pause: fc.nat(3) }) },
  fc.constant({ broadcast: true }),
);

const scenario = fc.record({
  size: fc.integer({ min: 1, max: 3 }),
  concurrency: fc.integer({ min: 1, max: 3 }),
  capacity: fc.constantFrom(Infinity, Infinity, 3),
  idleTimeout: fc.constantFrom(0, 10_000),
  isWarm: fc.boolean(),
  steps: fc.array(step, { maxLength: 60, size: "max" }),
  stopAt: fc.nat(90),
  stop: fc.constantFrom("shutdown" as const, "shutdownNow" as const),
});

type Scenario = typeof scenario extends fc.Arbitrary<infer T> ? T : never;

async function play(
  { steps, stop, stopAt, isWarm, ...options }: Scenario,
  mode: WorkerPoolOptions["mode"],
) {
  // Each step has a count of starts, and one of ends after it.
  const marks = new Int32Array(new SharedArrayBuffer(8 * steps.length));
  const pool = new WorkerPool(tasks, { ...options, mode });
  if (mode === "inline") tasks.functions.keep(marks);
  if (isWarm) await pool.broadcast("keep", [marks]);
  const calls: {
    index: number;
    body: string;
    future: CompletableFuture<unknown>;
    settled: number;
  }[] = [];
  const total = () => Object.values(pool.stats).reduce((a, b) => a + b);
  let accepted = total();

  for (const [index, step] of steps.entries()) {
    if (index === stopAt) pool[stop]();
    if ("pause" in step) {
      await new Promise((resolve) => setTimeout(resolve, step.pause));
    } else if ("cancel" in step) {
      calls[step.cancel % calls.length]?.future.cancel();
    } else {
      const isCall = "body" in step;
      const body = !isCall
        ? "broadcast"
        : step.body === "crash" && mode === "inline"
        ? "throw"
        : step.body;
      const future = isCall
        ? pool.submit("run", [
          body as "crash",
          index,
          step.isPosted ? marks : undefined,
        ], { timeout: step.timeout })
        : pool.broadcast("keep", [marks]);
      if (!future.isDone) accepted++;
      const call = { index, body, future, settled: 0 };
      future.handle(() => call.settled++);
      calls.push(call);
    }
    assertEquals(total(), accepted);
    assert(Object.values(pool.stats).every((count) => count >= 0));
  }
  pool[stop]();
  await pool.awaitTermination({ timeout: 30_000 });
  const marksAtEnd = [...marks];

  const crashes = calls.some(({ body }) => body === "crash");
  const counts = {
    queued: 0,
    running: 0,
    completed: isWarm ? 1 : 0,
    failed: 0,
    cancelled: 0,
  };
  for (const call of calls) {
    const { index, body, future } = call;
    assert(future.isDone);
    const [outcome] = await Promise.allSettled([future]);
    const [starts, ends] = marks.subarray(2 * index);
    assertEquals(call.settled, 1);
    assert(starts <= 1, "a task ran twice");
    if (!crashes) assertEquals(ends, starts, "a task was left running");
    if (outcome.status === "fulfilled") {
      counts.completed++;
      if (body === "broadcast") {
        assertEquals(outcome.value, new Array(options.size).fill(undefined));
      } else assertEquals(outcome.value, index);
      continue;
    }
    const { name, message } = outcome.reason;
    if (name === "RejectedExecutionError") {
      assertEquals(starts, 0);
      continue;
    }
    counts[future.isCancelled ? "cancelled" : "failed"]++;
    if (name === "RangeError") {
      assertEquals([body, message], ["throw", `${index}`]);
    } else if (name !== "WorkerLostError") {
      assert(/^(Timeout|Cancellation)Error$/.test(name), name);
    } else {assert(
        body === "crash" || crashes && options.concurrency > 1,
        message,
      );}
  }
  assertEquals(pool.stats, counts);
  assertEquals([...marks], marksAtEnd);
}

for (const [mode, numRuns] of [["workers", 15], ["inline", 60]] as const) {
  test(
    `WorkerPool settles each task once in any mix of cancel, timeout, crash and shutdown (${mode})`,
    async () => {
      const seed = Number(Deno.env.get("POOL_SEED") ?? 1);
      await fc.assert(fc.asyncProperty(scenario, (s) => play(s, mode)), {
        numRuns,
        seed,
        endOnFailure: true,
      });
    },
    120_000,
  );
}
