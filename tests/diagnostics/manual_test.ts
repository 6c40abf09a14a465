import { assertEquals } from "@std/assert";
import { join } from "node:path";
import { test } from "../_support/deadline.ts";
import { read, ROOT, scratch, start } from "../_support/project.ts";

const IMPORT_MAP = join(ROOT, "tests/_adapters/import_map.json");

test("docs/hangs.md shows what its programs print", async () => {
  const page = read("docs/hangs.md");
  const examples = [
    ...page.matchAll(
      /```ts no-run\n(\/\/ (\S+)\n.*?)```.*?```text\n(.*?)```/gs,
    ),
  ];
  assertEquals(examples.length, 5);
  using folder = scratch();
  // A busy machine makes every wait longer.
  const timeless = (text: string) => text.replace(/for \d+ m?s/g, "for a time");
  const outputs = await Promise.all(examples.map(async ([, code, name]) => {
    const file = folder.write(name, code);
    await using program = start(Deno.execPath(), [
      "run",
      `--import-map=${IMPORT_MAP}`,
      file,
    ]);
    await program.status;
    return timeless(
      program.output().replace(/^error: Top-level await.*/ms, ""),
    );
  }));
  assertEquals(outputs, examples.map(([, , , shown]) => timeless(shown)));
}, 60_000);
