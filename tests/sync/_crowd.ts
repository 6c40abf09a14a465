// Blocks the given number of threads on a lock of each policy, and prints how many have got through.
import { ReentrantLock } from "../../sync/mod.ts";
import { until } from "../_support/deadline.ts";

const size = Number(Deno.args[0]);
const locks = [false, true].map((fair) => new ReentrantLock({ fair }));
const guards = locks.map((lock) => lock.tryLock()!);
const total = new Int32Array(new SharedArrayBuffer(4));
const handles = locks.map((lock) => lock.toHandle());
for (let i = 0; i < size; i++) {
  new Worker(import.meta.resolve("./_crowd_main.ts"), { type: "module" })
    .postMessage({ handles, total });
}
for (const [index, policy] of ["default", "fair"].entries()) {
  await until(() => locks[index].queueLength === size, 120_000);
  guards[index].unlock();
  await until(() => total[0] === size * (index + 1));
  console.log(`${policy}: ${total[0]}`);
}
// Ending the workers one by one would take as long again.
Deno.exit();
