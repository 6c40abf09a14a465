import { assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno, libraryFiles, read, scratch } from "../_support/project.ts";

for (const mode of ["workers", "inline"]) {
  test(`WorkerPool loses no part of a value in silence, and warns once (${mode})`, async () => {
    const program = "tests/scheduling/pool/values_program.ts";
    const { stdout, stderr } = await deno(["run", "-A", program, mode]);
    for (const line of ["URL: whole", "Headers: whole", "Request: warning"]) {
      assertStringIncludes(stdout, line);
    }
    assertEquals(stderr.match(/Returned at result\.made/g)?.length, 1, stderr);
  });
}

test("WorkerPool says so when it meets a second copy of the library", async () => {
  using folder = scratch();
  for (const file of libraryFiles()) folder.write(`copy/${file}`, read(file));
  const main = folder.write(
    "main.ts",
    `import * as one from "${import.meta.resolve("../../mod.ts")}";
    import * as other from "./copy/mod.ts";
    const functions = { take() {} };
    const pool = new one.WorkerPool(one.defineTasks(import.meta.url, functions), { mode: "inline" });
    const { readLock } = new other.ReadWriteLock();
    await pool.submit("take", [new other.ReentrantLock(), { readLock }, new other.Semaphore(1)]);
    try {
      new one.WorkerPool(other.defineTasks(import.meta.url, functions));
    } catch (error) {
      console.log(error.message);
    }`,
  );
  const { stdout, stderr } = await deno(["run", "--no-check", main]);
  assertStringIncludes(stdout, "two copies");
  assertMatch(stderr, /ReentrantLock at arguments\[0\] .* two copies/);
  assertMatch(stderr, /at arguments\[1\]\.readLock .* two copies/);
  assertMatch(stderr, /Semaphore at arguments\[2\] .* two copies/);
});
