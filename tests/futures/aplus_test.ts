import { assertEquals } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno } from "../_support/project.ts";

// The suite mostly sleeps, so it is split among processes, by the length of each title.
const PARTS = 6;

test("CompletableFuture.then() passes the Promises/A+ suite", async () => {
  const passed = await Promise.all(
    Array.from({ length: PARTS }, async (_, part) => {
      const titles = `^(.{${PARTS}})*.{${part}}$`;
      const { stdout } = await deno([
        "run",
        "-A",
        "tests/futures/aplus_runner.ts",
        titles,
      ]);
      return Number(stdout.match(/(\d+) passing/)?.[1]);
    }),
  );
  assertEquals(passed.reduce((a, b) => a + b), 872);
});
