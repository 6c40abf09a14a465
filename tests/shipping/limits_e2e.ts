// A pool's limits where workers are stopped by terminating them. The suite covers Deno.
import { assertEquals } from "@std/assert";
import { run } from "../_support/project.ts";
import { projectWithTarball, test, tool } from "./consumer.ts";

const TASKS = `
import { defineTasks } from "@latchwork/concurrent";
const hoard = [];
let kept;
const grow = () => hoard.push(new Array(2 ** 18).fill(0.5));
export default defineTasks(import.meta.url, {
  state() { return this.state; },
  async spin(lock) { lock?.lockSync(); await 0; while (true); },
  keep(lock) { kept = lock; },
  spinWithKept(held) { kept.lockSync(); held.countDown(); while (true); },
  async lockKept(held, isBlocking) {
    await held.await();
    const options = { timeout: 5000 };
    (isBlocking ? kept.lockSync(options) : await kept.lock(options)).unlock();
  },
  leak: grow,
  gorge() { while (true) grow(); },
}, { init: (data) => data, dispose() {} });`;

const PROGRAM = `
import { CountDownLatch, ReentrantLock, WorkerPool } from "@latchwork/concurrent";
import tasks from "./tasks.js";
const pool = new WorkerPool(tasks, { size: 1, data: "whole", maxHeap: 48 * 2 ** 20 });
const lock = new ReentrantLock();
const show = async (call) => console.log(await (async () => call())().catch((e) => e.name));
await show(() => pool.submit("spin", [lock], { hardTimeout: 300 }));
await show(() => lock.lock());
for (let i = 0; i < 3; i++) await show(() => pool.callSync("spin", [], { hardTimeout: 20 }));
await show(() => pool.submit("gorge", []));
await show(() => pool.callSync("gorge", []));
for (let i = 0; i < 60; i++) await pool.submit("leak", []);
await show(() => pool.callSync("state", []));
await pool[Symbol.asyncDispose]();

// A lock that only the workers still have.
const pair = new WorkerPool(tasks, { size: 2 });
for (const isBlocking of [true, false]) {
  await pair.broadcast("keep", [new ReentrantLock()]);
  for (let i = 0; i < 5; i++) await new Promise((resolve) => setTimeout(resolve, 50)).then(() => gc());
  const held = new CountDownLatch(1);
  pair.submit("spinWithKept", [held], { hardTimeout: 200 }).catch(() => {});
  await show(() => pair.submit("lockKept", [held, isBlocking]));
}
await pair[Symbol.asyncDispose]();`;

for (const runtime of ["node-oldest", "node-newest"]) {
  test(`${runtime} stops a task at its hardTimeout or maxHeap, also while the caller blocks`, async () => {
    using project = await projectWithTarball();
    project.write("tasks.js", TASKS);
    project.write("program.js", PROGRAM);
    const { stdout } = await run(tool(runtime), ["--expose-gc", "program.js"], {
      cwd: project.path,
    });
    assertEquals(stdout.trim().split("\n"), [
      "TimeoutError",
      "OwnerDiedError",
      ...Array(3).fill("TimeoutError"),
      ...Array(2).fill("WorkerLostError"),
      "whole",
      ...Array(2).fill("OwnerDiedError"),
    ]);
  });
}
