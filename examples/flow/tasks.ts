import { defineTasks } from "../../mod.ts";
import { type Flow, FlowBuilder } from "../../distributed/mod.ts";

function isPrime(n: number): boolean {
  for (let divisor = 2; divisor * divisor <= n; divisor++) {
    if (n % divisor === 0) return false;
  }
  return n >= 2;
}

/** Stands in for a service that is busy for two requests. The demo has one worker, which keeps this count. */
let uploads = 0;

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

  upload(count: number) {
    const isBusy = ++uploads <= 2;
    console.log(`  Upload, attempt ${uploads}: ${isBusy ? "busy" : "done"}`);
    if (isBusy) throw new Error("The archive is busy");
    return count;
  },

  announce: (count: number, approver: string, limit: number) =>
    `There are ${count} primes below ${limit}. Approved by ${approver}.`,
});

export const flow = new FlowBuilder(tasks);
export default tasks;
