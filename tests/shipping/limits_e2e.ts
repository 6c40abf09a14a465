// A pool's limits where workers are stopped by terminating them. The suite covers Deno.
import { assertEquals } from "@std/assert";
import { run } from "../_support/project.ts";
import { projectWithTarball, test, tool } from "./consumer.ts";

const TASKS = `
import { defineTasks } from "@latchwork/concurrent";
const hoard = [];
const grow = () => hoard.push(new Array(2 ** 18).fill(0.5));
export default defineTasks(import.meta.url, {
  state() { return this.state; },
  async spin(lock) { lock?.lockSync(); await 0; while (true); },
  leak: grow,
  gorge() { while (true) grow(); },
}, { init: (data) => data, dispose() {} });`;

const PROGRAM = `
import { ReentrantLock, WorkerPool } from "@latchwork/concurrent";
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
await pool[Symbol.asyncDispose]();`;

for (const runtime of ["node-oldest", "node-newest"]) {
  test(`${runtime} stops a task at its hardTimeout or maxHeap, also while the caller blocks`, async () => {
    using project = await projectWithTarball();
    project.write("tasks.js", TASKS);
    project.write("program.js", PROGRAM);
    const { stdout } = await run(tool(runtime), ["program.js"], {
      cwd: project.path,
    });
    assertEquals(stdout.trim().split("\n"), [
      "TimeoutError",
      "OwnerDiedError",
      ...Array(3).fill("TimeoutError"),
      ...Array(2).fill("WorkerLostError"),
      "whole",
    ]);
  });
}
