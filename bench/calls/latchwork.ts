import { ReentrantLock, WorkerPool } from "../../mod.ts";
import type { Contender } from "./contender.ts";
import tasks from "./latchwork_tasks.ts";

export default function start(size: number | undefined): Contender {
  const pool = new WorkerPool(tasks, { size });
  return {
    call: (name, args) => pool.submit(name as "echo", args as [never]),
    newLock: () => new ReentrantLock(),
    close: () => pool[Symbol.asyncDispose](),
  };
}
