import { assertMatch } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno } from "../_support/project.ts";

test("CompletableFuture.then() passes the Promises/A+ suite", async () => {
  const { stdout } = await deno(["run", "-A", "tests/futures/aplus_runner.ts"]);
  assertMatch(stdout, /872 passing/);
});
