import {
  AtomicInteger,
  WorkerPool,
  type WorkerPoolOptions,
} from "../../../mod.ts";
import tasks, { type Config } from "./service_tasks.ts";

export type Options = Omit<WorkerPoolOptions, "data">;

/** A pool of one worker, with the counts of its hooks. */
export function newService(options: Options = {}, config?: Partial<Config>) {
  const data = {
    inits: new AtomicInteger(),
    disposals: new AtomicInteger(),
    release: new AtomicInteger(),
    rate: 10,
    ...config,
  };
  const pool = new WorkerPool(tasks, { size: 1, ...options, data });
  return {
    ...data,
    data,
    pool,
    async [Symbol.asyncDispose]() {
      data.release.set(1);
      await pool[Symbol.asyncDispose]();
    },
  };
}

/** What this thread writes with a method of the console, in place of printing it. */
export function capture(method: "warn" | "error") {
  const original = console[method];
  const lines: string[] = [];
  console[method] = (...parts) => void lines.push(parts.join(" "));
  return { lines, [Symbol.dispose]: () => void (console[method] = original) };
}
