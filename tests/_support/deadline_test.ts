import { assertMatch, assertRejects } from "@std/assert";
import { test } from "./deadline.ts";
import { deno, scratch } from "./project.ts";

/** Runs a test of `body` with a deadline of `ms`, in a process of its own. */
async function runTest(body: string, ms: number) {
  using directory = scratch();
  const file = directory.write(
    "late_test.ts",
    `import { test } from "${import.meta.resolve("./deadline.ts")}";
    test("late", async () => { ${body} }, ${ms});`,
  );
  await deno(["test", "-A", "--no-check", file], { cwd: directory.path });
}

test("A deadline fails a test that waits, or works synchronously, past it", async () => {
  for (
    const body of [
      "await new Promise(() => {})",
      "for (const end = Date.now() + 310; Date.now() < end;);",
    ]
  ) {
    const error = await assertRejects(() => runTest(body, 300));
    // On a busy machine the watchdog may come first.
    assertMatch(
      `${error}`,
      /Not finished after 300 ms|Still running after 600 ms/,
    );
  }
});

test("A deadline ends a test that never lets a timer fire", async () => {
  for (const body of ["for (;;);", "for (;;) await 0;"]) {
    await assertRejects(
      () => runTest(body, 50),
      Error,
      "Still running after 100 ms: late",
    );
  }
});
