import { assertEquals } from "@std/assert";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { read, ROOT } from "../_support/project.ts";
import { pages } from "./blocks.ts";

/** Each page's first groups of `pattern` that `exists` does not know. */
function missing(
  pattern: RegExp,
  exists: (name: string, page: string) => boolean,
) {
  return pages().flatMap((page) =>
    [...read(page).matchAll(pattern)]
      .filter(([, name]) => !exists(name, page))
      .map(([, name]) => `${page}: ${name}`)
  );
}

Deno.test("The docs link only to files that exist", () => {
  const exists = (path: string, page: string) =>
    existsSync(join(ROOT, dirname(page), path));
  assertEquals(missing(/\w`?\]\(([\w./-]+)(?:#[\w-]+)?\)/g, exists), []);
});

Deno.test("The docs name only tasks that exist", () => {
  const { tasks } = JSON.parse(read("deno.json"));
  const exists = (name: string) => name in tasks;
  assertEquals(missing(/deno(?:@\S+)? task (\w+(?::\w+)?)/g, exists), []);
});
