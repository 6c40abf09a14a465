import { assertMatch } from "@std/assert";
import { test } from "../_support/deadline.ts";
import { deno } from "../_support/project.ts";

test("Futures and TaskPool behave the same where only promises carry the async context", async () => {
  const { stdout } = await deno([
    "test",
    "-A",
    "--no-check",
    "--import-map=tests/_adapters/import_map.json",
    "--preload=./tests/futures/without_context_access.ts",
    ...["cancellation", "combinators", "completable_future", "context", "jdk"]
      .map((name) => `tests/futures/${name}_test.ts`),
    "tests/scheduling/task_pool_test.ts",
    "tests/scheduling/task_scope_property_test.ts",
  ]);
  assertMatch(stdout, /\d\d+ passed \| 0 failed/);
});
