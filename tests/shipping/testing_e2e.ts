// The installed `/testing` gives the same report on every runtime.
import { assertEquals } from "@std/assert";
import { read, run } from "../_support/project.ts";
import { projectWithTarball, test, tool } from "./consumer.ts";

const page = read("docs/testing.md");
const TRANSFER = page.match(/```ts no-run\n(.*?)```/s)![1]
  .replaceAll(": ReentrantLock", "");
const REPORT = page.match(/```text\n(.*?)```/s)![1]
  .replaceAll("transfer.ts", "transfer.js");

const MAIN = `
import { CompletableFuture } from "@latchwork/concurrent";
import { simulate } from "@latchwork/concurrent/testing";

await import("./transfer.js").catch((error) => console.log(error.message));
await simulate(async () => {
  await CompletableFuture.delay(3_600_000);
  await new Promise((resolve) => setTimeout(resolve, 3_600_000));
  Promise.reject(performance.now());
}).catch((error) => console.log(error.cause + ""));
`;

for (
  const [name, ...args] of [
    ["deno", "run", "--allow-read"],
    ["node-oldest"],
    ["node-newest"],
    ["bun"],
  ]
) {
  test(`${name} runs a simulation`, async () => {
    using project = await projectWithTarball();
    project.write("transfer.js", TRANSFER);
    project.write("simulate.js", MAIN);
    const { stdout } = await run(tool(name), [...args, "simulate.js"], {
      cwd: project.path,
    });
    assertEquals(stdout, `${REPORT}7200000\n`);
  });
}
