import {
  type CompletableFuture,
  type TaskContext,
  WorkerPool,
  type WorkerPoolOptions,
} from "../../mod.ts";
import tasks from "./_tasks.ts";

/** A real pool whose tasks are written in place, as for a `Thread`. */
export function startPool(options: WorkerPoolOptions = {}) {
  const pool = new WorkerPool(tasks, { size: 1, ...options });
  return {
    pool,
    run<A extends unknown[], R>(
      fn: (task: TaskContext, ...args: A) => R,
      ...args: A
    ) {
      return pool.submit("run", [`${fn}`, args]) as CompletableFuture<
        Awaited<R>
      >;
    },
    async [Symbol.asyncDispose]() {
      pool.shutdownNow();
      await pool.awaitTermination();
    },
  };
}
