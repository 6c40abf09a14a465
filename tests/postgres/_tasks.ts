import { type Flow, FlowBuilder } from "../../distributed/mod.ts";
import { defineTasks } from "../../scheduling/mod.ts";

const tasks = defineTasks(import.meta.url, {
  async square(n: number) {
    await new Promise((resolve) => setTimeout(resolve, 20));
    return BigInt(n * n);
  },
  add: (a: bigint, b: bigint) => a + b,
  fail(n: number): bigint {
    throw new RangeError(String(n));
  },
  parse: (error: Error) => BigInt(error.message),
  double(n: bigint, times: number): bigint | Flow<bigint> {
    return times === 0 ? n : flow.task("double", [n * 2n, times - 1]);
  },
});

export const flow = new FlowBuilder(tasks);
export default tasks;
