// Each runtime clones the platform's classes in its own way, and a minifier renames the user's.

import { assertEquals, assertStringIncludes } from "@std/assert";
import { join } from "node:path";
import { deno, run, scratch } from "../_support/project.ts";
import { tool } from "./consumer.ts";

Deno.test("values arrive whole or with a warning, minified, on every runtime", async (t) => {
  using folder = scratch();
  const bundle = join(folder.path, "values.mjs");
  const program = "tests/scheduling/pool/values_program.ts";
  await deno(["bundle", "--minify", "-o", bundle, program]);
  for (
    const name of ["deno", "deno-oldest", "node-oldest", "node-newest", "bun"]
  ) {
    await t.step(name, async () => {
      const start = name.startsWith("deno") ? ["run", "-A"] : [];
      const { stdout, stderr } = await run(tool(name), [
        ...start,
        bundle,
        "workers",
      ]);
      assertStringIncludes(stdout, "URL: whole");
      if (name.startsWith("node")) {
        assertStringIncludes(stdout, "BlockList: whole");
      }
      assertEquals(stderr.match(/at result\.made/g)?.length, 1, stderr);
    });
  }
});
