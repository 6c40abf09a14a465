import { assertEquals } from "@std/assert";
import {
  CompletionService,
  ScheduledExecutor,
  TaskPool,
} from "../../scheduling/mod.ts";
import type { Workloads } from "../_support/scale/mod.ts";

const numbers = (size: number) => Array.from({ length: size }, (_, i) => i);

/** Newest first, which is the worst order for a queue that searches from its head. */
function cancelOdd(futures: { cancel(): unknown }[]) {
  for (let i = futures.length - 1; i >= 0; i -= 2) futures[i].cancel();
}

export default {
  async "TaskPool runs the half of its queue that is not cancelled"(size) {
    await using pool = new TaskPool({ concurrency: 4 });
    const options = { signal: new AbortController().signal, timeout: 600_000 };
    const futures = numbers(size).map((i) => pool.submit(() => i, options));
    cancelOdd(futures);
    const even = await Promise.all(futures.filter((_, i) => i % 2 === 0));
    assertEquals(even.findIndex((value, i) => value !== 2 * i), -1);
  },

  async "ScheduledExecutor runs the half of its tasks that is not cancelled"(
    size,
  ) {
    await using executor = new ScheduledExecutor();
    let runs = 0;
    const futures = numbers(size).map((i) =>
      executor.schedule(() => runs++, i % 5)
    );
    cancelOdd(futures);
    await Promise.allSettled(futures);
    assertEquals(runs, size / 2);
  },

  async "CompletionService hands over completions and serves takers"(size) {
    const service = new CompletionService<number>();
    const early = numbers(size / 2).map(() => service.take());
    await Promise.all(numbers(size).map((i) => service.submit(() => i)));
    let taken = (await Promise.all(early)).length;
    for await (const _ of service) taken++;
    assertEquals(taken, size);
  },
} satisfies Workloads;
