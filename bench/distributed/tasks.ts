import { type Flow, FlowBuilder } from "../../distributed/mod.ts";
import { defineTasks } from "../../mod.ts";

const tasks = defineTasks(import.meta.url, {
  increment: (n: number) => n + 1,
  count: (values: number[]) => values.length,
  loop(n: number, limit: number): number | Flow<number> {
    return n === limit ? n : flow.task("loop", [n + 1, limit]);
  },
});

export const flow = new FlowBuilder(tasks);
export default tasks;
