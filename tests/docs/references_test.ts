import { assert, assertEquals } from "@std/assert";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { filesIn, libraryFiles, read, ROOT } from "../_support/project.ts";
import { pages } from "./blocks.ts";

const LINK = /\]\((?!https?:)([^)\s]+)\)/g;

const proseOf = (page: string) => read(page).replace(/^```.*?^```$/gms, "");

function matches(text: string, pattern: RegExp) {
  return [...text.matchAll(pattern)].map(([, name]) => name);
}

/** Each page's first groups of `pattern` that `exists` does not know. */
function missing(
  textOf: (page: string) => string,
  pattern: RegExp,
  exists: (name: string, page: string) => boolean,
) {
  return pages().flatMap((page) =>
    matches(textOf(page), pattern)
      .filter((name) => !exists(name, page))
      .map((name) => `${page}: ${name}`)
  );
}

/** As GitHub makes them from the headings. */
function anchorsOf(page: string) {
  return matches(proseOf(page), /^#+ (.*)$/gm).map((heading) =>
    heading.toLowerCase().replace(/[^\p{L}\p{N} _-]/gu, "").replaceAll(" ", "-")
  );
}

function resolves(link: string, page: string) {
  const [path, anchor] = link.split("#");
  const target = path === "" ? page : join(dirname(page), path);
  return existsSync(join(ROOT, target)) &&
    (anchor === undefined || anchorsOf(target).includes(anchor));
}

Deno.test("The docs link only to files and headings that exist", () => {
  assertEquals(
    ["#limits", "#no-such-heading", "docs/locks.md#speed", "docs/none.md"]
      .map((link) => resolves(link, "README.md")),
    [true, false, false, false],
  );
  assertEquals(missing(proseOf, LINK, resolves), []);
});

Deno.test("The docs name only tasks that exist", () => {
  const { tasks } = JSON.parse(read("deno.json"));
  const task = /deno(?:@\S+)? task (\w+(?::\w+)?)/g;
  assertEquals(missing(read, task, (name) => name in tasks), []);
});

Deno.test("The README links to every page and every example", () => {
  const linked = matches(proseOf("README.md"), LINK);
  const unlisted = [...pages(), ...filesIn("examples").map(dirname)]
    .filter((path) => path !== "README.md" && !linked.includes(path));
  assertEquals(unlisted, []);
});

Deno.test("docs/internals.md names only paths that exist", () => {
  const files = [...libraryFiles(), ...filesIn("tests")];
  const paths = matches(proseOf("docs/internals.md"), /`([\w/]+(?:\.ts|\/))`/g);
  assert(paths.length > 0);
  const exists = (path: string) =>
    files.some((file) => `/${file}`.includes(`/${path}`));
  assertEquals(paths.filter((path) => !exists(path)), []);
});
