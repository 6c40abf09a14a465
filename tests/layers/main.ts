// Fails if an import of the library breaks a rule. An argument names another checkout to check.
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { filesIn, ROOT } from "../_support/project.ts";
import { importGraph } from "./graph.ts";
import { violations } from "./rules.ts";

const root = resolve(Deno.args[0] ?? ROOT);
const { publish } = JSON.parse(Deno.readTextFileSync(join(root, "deno.json")));
const files = (publish.include as string[])
  .flatMap((path) =>
    existsSync(join(root, path, "/")) ? filesIn(path, root) : path
  )
  .filter((path) => path.endsWith(".ts"));

const found = violations(await importGraph(root, files));
for (const line of found) console.error(line);
if (found.length > 0) Deno.exit(1);
console.log(`Checked the imports of ${files.length} files`);
