import { assertEquals } from "@std/assert";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { test } from "../_support/deadline.ts";
import { deno, read, ROOT, scratch } from "../_support/project.ts";

test("docs/testing.md shows what its failing program prints", async () => {
  const page = read("docs/testing.md");
  using folder = scratch();
  const program = page.match(/```ts no-run\n(.*?)```/s)![1];
  const url = pathToFileURL(folder.write("transfer.ts", program));
  const { stdout } = await deno([
    "eval",
    `--import-map=${join(ROOT, "tests/_adapters/import_map.json")}`,
    `await import("${url}").catch((error) => console.log(error.message))`,
  ]);
  assertEquals(stdout, page.match(/```text\n(.*?)```/s)![1]);
});
