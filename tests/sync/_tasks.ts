import { defineTasks, type TaskContext } from "../../scheduling/mod.ts";
import * as sync from "../../sync/mod.ts";
import * as anywhere from "./_anywhere.ts";

export default defineTasks(import.meta.url, {
  /** Calls the function in `source` with the task's context and `args`. */
  run(this: TaskContext, source: string, args: unknown[]) {
    Object.assign(globalThis, sync, anywhere);
    return (0, eval)(`(${source})`)(this, ...args);
  },
});
