// Type-checks and runs the code blocks of the manual and of the JSDoc.
// CONTRIBUTING.md describes how blocks are marked.
import { assert, assertEquals } from "@std/assert";
import { dirname } from "node:path";
import { test } from "../_support/deadline.ts";
import {
  deno,
  filesIn,
  libraryFiles,
  read,
  type Scratch,
  scratch,
} from "../_support/project.ts";

export interface Block {
  /** `path:line`. */
  where: string;
  /** What follows the opening fence. */
  tag: string;
  name: string;
  /** The block itself, and the named blocks before it on its page. */
  files: Record<string, string>;
}

const CODE_TAGS = ["ts", "ts no-run"];
const OTHER_TAGS = ["sh", "json", "text", "sql"];
const MAIN = "main.ts";
/** A comment after `console.log` is the line that it prints. */
const PRINTED = /console\.log\(.*\); \/\/ (.*)/g;
/** Optimizing PGlite's WebAssembly would take much of a block's time, and finish too late to help it. */
const NO_WASM_OPTIMIZER =
  "--v8-flags=--no-wasm-tier-up,--no-wasm-dynamic-tiering";

export function pages() {
  const docs = filesIn("docs").filter((path) => path.endsWith(".md"));
  return ["README.md", "CONTRIBUTING.md", ...docs];
}

export function parseBlocks(path: string, text: string): Block[] {
  if (path.endsWith(".ts")) text = text.replace(/^ *\* ?/gm, "");
  const named: Record<string, string> = {};
  const fences = text.matchAll(/^ *```(.*)\n([^]*?)^ *```$/gm);
  return [...fences].map(({ 1: tag, 2: code, index }) => {
    const name = code.match(/^ *\/\/ (\w+\.ts)\n/)?.[1] ?? MAIN;
    if (name !== MAIN) named[name] = code;
    const line = text.slice(0, index).split("\n").length;
    const files = { ...named, [name]: code };
    return { where: `${path}:${line}`, tag, name, files };
  });
}

/** Arguments after `--` narrow the run to the paths that start with one of them. */
export function allBlocks() {
  const isChosen = (path: string) =>
    Deno.args.length === 0 || Deno.args.some((arg) => path.startsWith(arg));
  return [...pages(), ...libraryFiles()].filter(isChosen)
    .flatMap((path) => parseBlocks(path, read(path)));
}

export function needsStdAsync(block: Block) {
  return block.files[block.name].includes('from "@std/async');
}

const config = JSON.parse(read("deno.json"));

/** An npm package keeps its specifier: once loaded, it would resolve to a file in Deno's cache. */
function resolve(name: string) {
  const [, base, subpath] = name.match(/^((?:@[^/]+\/)?[^/]+)(.*)$/)!;
  const target: string | undefined = config.scopes["./"][base];
  return target ? target + subpath : import.meta.resolve(name);
}

const imports: Record<string, string> = {};
const visited = new Set<string>();

/** Adds to `imports` the bare names that `code` needs, also through local modules. */
function collectImports(code: string, base?: string) {
  for (
    const [, name] of code.matchAll(
      /^ *(?:import|[^"*\n]* from|export \* from) "(.+)";$/gm,
    )
  ) {
    let url = URL.parse(name, base)?.href;
    if (/^[@\w][^:]*$/.test(name)) {
      url = imports[name] = resolve(name);
    }
    if (url?.startsWith("file:") && !visited.has(url)) {
      visited.add(url);
      collectImports(Deno.readTextFileSync(new URL(url)), url);
    }
  }
}

/** A config under which the blocks see what this test sees, be it the adapters or the real @std. */
function writeConfig(directory: Scratch, blocks: Block[]) {
  for (const { files } of blocks) {
    for (const code of Object.values(files)) collectImports(code);
  }
  const { compilerOptions, unstable } = config;
  const own = { compilerOptions, unstable, imports, lock: false };
  return directory.write("deno.json", JSON.stringify(own));
}

/** Gives the path of the block's own file. */
function writeBlock(directory: Scratch, { where, name, files }: Block) {
  const folder = where.replaceAll(/\W/g, "_");
  for (const [other, code] of Object.entries(files)) {
    directory.write(`${folder}/${other}`, code);
  }
  return `${directory.path}/${folder}/${name}`;
}

export function testBlocks(title: string, all: Block[]) {
  const blocks = all.filter(({ tag }) => CODE_TAGS.includes(tag));

  test(`${title} are all tagged, and type-check`, async () => {
    const unknown = all.filter(({ tag }) =>
      ![...CODE_TAGS, ...OTHER_TAGS].includes(tag)
    );
    assertEquals(unknown.map(({ where }) => where), []);
    assert(blocks.length > 0, "No code block was found");
    using directory = scratch();
    writeConfig(directory, blocks);
    const files = blocks.map((block) => writeBlock(directory, block));
    const options = { cwd: directory.path, timeout: 170_000 };
    await deno(["check", "--quiet", ...files], options);
  }, 180_000);

  for (const block of blocks) {
    if (block.tag !== "ts" || block.name !== MAIN) continue;
    test(`The code block at ${block.where} runs`, async () => {
      using directory = scratch();
      writeConfig(directory, [block]);
      const file = writeBlock(directory, block);
      const { stdout } = await deno(["run", "-A", NO_WASM_OPTIMIZER, file], {
        cwd: dirname(file),
      });
      for (const [, line] of block.files[MAIN].matchAll(PRINTED)) {
        assert(stdout.split("\n").includes(line), `No "${line}" in\n${stdout}`);
      }
    });
  }
}
