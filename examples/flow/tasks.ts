import { defineTasks } from "../../mod.ts";
import { type Flow, FlowBuilder } from "../../distributed/mod.ts";

function isPrime(n: number): boolean {
  for (let divisor = 2; divisor * divisor <= n; divisor++) {
    if (n % divisor === 0) return false;
  }
  return n >= 2;
}

const tasks = defineTasks(import.meta.url, {
  countPrimes(from: number, to: number) {
    let count = 0;
    for (let n = from; n < to; n++) if (isPrime(n)) count++;
    console.log(`  ${from} to ${to}: ${count}`);
    return count;
  },

  sum: (counts: number[]) => counts.reduce((a, b) => a + b, 0),

  /** Fans out and joins. The flow that it returns supplies its result. */
  primesBelow(limit: number, parts: number): Flow<number> {
    const edge = (part: number) => Math.floor(limit * part / parts);
    const counts = Array.from(
      { length: parts },
      (_, part) => flow.task("countPrimes", [edge(part), edge(part + 1)]),
    );
    return flow.allOf(counts).thenApply("sum");
  },
});

const flow = new FlowBuilder(tasks);
export default tasks;
