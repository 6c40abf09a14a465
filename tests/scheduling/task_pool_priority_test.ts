import { assertEquals, assertThrows } from "@std/assert";
import * as fc from "fast-check";
import { type CompletableFuture, TaskPool } from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import { manualTask, microtasks } from "../futures/support.ts";

const step = fc.record({
  op: fc.constantFrom("submit", "submit", "finish", "cancel"),
  priority: fc.constantFrom(
    undefined,
    undefined,
    0,
    1,
    1,
    0.5,
    -1,
    Infinity,
    -Infinity,
  ),
  pick: fc.nat(),
});

test("TaskPool starts the highest priority first, and equals in order, as a sorted list would", async () => {
  const property = fc.asyncProperty(
    fc.array(step, { maxLength: 80, size: "max" }),
    async (steps) => {
      type Entry = {
        task: ReturnType<typeof manualTask<string>>;
        future: CompletableFuture<string>;
        priority: number;
      };
      const pool = new TaskPool({ concurrency: 1 });
      const queue: Entry[] = [];
      let running: Entry | undefined;
      for (const { op, priority, pick } of steps) {
        if (op === "submit") {
          const task = manualTask();
          const entry = {
            task,
            future: pool.submit(task, { priority }),
            priority: priority ?? 0,
          };
          queue.splice(
            queue.findLastIndex((other) => other.priority >= entry.priority) +
              1,
            0,
            entry,
          );
        } else if (op === "cancel") {
          queue.splice(pick % queue.length, 1)[0]?.future.cancel();
        } else {
          running?.task.finish("");
          running = undefined;
        }
        running ??= queue.shift();
        await microtasks();
        assertEquals([running?.task.runs ?? 1, pool.stats.queued], [
          1,
          queue.length,
        ]);
      }
    },
  );
  await fc.assert(property, {
    seed: Number(Deno.env.get("SEED") ?? 1),
    numRuns: 200,
  });
});

test("TaskPool refuses a priority that is not a number, and accepts nothing", () => {
  const pool = new TaskPool({ concurrency: 1 });
  assertThrows(
    () => pool.submit(() => 1, { priority: NaN }),
    RangeError,
    "priority",
  );
  assertThrows(
    () => pool.submit(() => 1, { priority: "1" as never }),
    TypeError,
    "priority",
  );
  assertEquals(pool.stats.running, 0);
});
