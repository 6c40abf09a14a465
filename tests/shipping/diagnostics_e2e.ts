// The installed package reports a deadlock, and its `/diagnostics` works, on every runtime.
import { assertEquals, assertMatch } from "@std/assert";
import { read, run } from "../_support/project.ts";
import { projectWithTarball, test, tool } from "./consumer.ts";

const page = read("docs/hangs.md");
const TRANSFER = page.match(/```ts no-run\n(.*?)```/s)![1].replaceAll(
  ": ReentrantLock",
  "",
);
const REPORT = page.match(/```text\n(.*?)```/s)![1].replaceAll(
  "transfer.ts",
  "transfer.js",
);

const TASKS = `
import { defineTasks } from "@latchwork/concurrent";
export default defineTasks(import.meta.url, { touch: (lock) => lock.withLockSync(() => {}) });
`;

const MAIN = `
import { ReentrantLock, WorkerPool } from "@latchwork/concurrent";
import { dump, watch } from "@latchwork/concurrent/diagnostics";
import tasks from "./tasks.js";

const lock = new ReentrantLock({ name: "L" });
const pool = new WorkerPool(tasks, { size: 1 });
await lock.withLock(async () => {
  pool.submit("touch", [lock]);
  await new Promise((resolve) => watch({ after: 100, onReport: resolve }));
  console.log(String(await dump()));
});
pool.shutdown();
`;

for (
  const [name, ...args] of [
    ["deno-oldest", "run", "--allow-read"],
    ["node-oldest"],
    ["node-newest"],
    ["bun"],
  ]
) {
  test(`${name} reports a deadlock, and dumps a blocked worker`, async () => {
    using project = await projectWithTarball();
    project.write("transfer.js", TRANSFER);
    project.write("tasks.js", TASKS);
    project.write("dump.js", MAIN);
    const start = (file: string) =>
      run(tool(name), [...args, file], { cwd: project.path });
    // JavaScriptCore leaves no frame of a function that ends in a call.
    const comparable = (text: string) =>
      name === "bun" ? text.replace(/ at \S+:\d+/g, "") : text;
    assertEquals(
      comparable((await start("transfer.js")).stderr),
      comparable(REPORT),
    );
    assertMatch(
      (await start("dump.js")).stdout,
      /task "touch" has blocked for .* to lock ReentrantLock "L".*\n +which is held by the main thread/,
    );
  });
}
