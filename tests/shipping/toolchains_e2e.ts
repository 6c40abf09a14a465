// The README's sample, from the installed package, under the tools that people run programs with.
import {
  assertEquals,
  assertMatch,
  assertRejects,
  assertStringIncludes,
} from "@std/assert";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { deno, read, run, serve, start } from "../_support/project.ts";
import { BROWSERS, ISOLATION, pageFor, visit } from "./browser.ts";
import {
  assertReport,
  INLINE,
  PERMISSIONS,
  projectWithTarball,
  SLOW,
  test,
  tool,
} from "./consumer.ts";

const TOOLS = [
  "esbuild@0.28.2",
  "vite@8.4.5",
  "vitest@5.1.2",
  "webpack@5.114.1",
];

function block(page: string, file: string) {
  return read(page).split(`\`\`\`ts\n// ${file}\n`)[1].split("```")[0];
}

const TASKS = block("README.md", "tasks.ts");
const MAIN = block("README.md", "main.ts");
const PRINTED = MAIN.match(/console\.log\(.*\); \/\/ (.*)/)![1];

/** The sample with the pool's `options`, which also refuse to do without workers. */
function mainWith(options: string) {
  return MAIN.replace(
    "WorkerPool(tasks",
    `$&, { mode: "workers", ${options} }`,
  );
}

const CREATE_WORKER =
  'createWorker: (options) => new Worker(new URL("./tasks.ts", import.meta.url), { ...options, type: "module" })';

/** `main` as a module that exports `sample`, a function that gives what it would print. */
function asFunction(main: string) {
  const [imports, body] = main.split(/(?<=tasks\.ts";\n)/);
  return `${imports}export async function sample() {${
    body.replace("console.log", "return String")
  }}`;
}

async function install() {
  const project = await projectWithTarball();
  addEventListener("unload", () => project[Symbol.dispose]());
  const bin = join(tool("node-newest"), "../../node-newest/bin");
  const options = {
    cwd: project.path,
    env: { PATH: `${bin}:${Deno.env.get("PATH")}` },
    timeout: SLOW,
  };
  await run(
    join(bin, "npm"),
    ["install", "--no-audit", "--ignore-scripts", "--no-save", ...TOOLS],
    options,
  );
  return { ...project, options };
}

let installed: ReturnType<typeof install> | undefined;

/** Writes the sample and `files` into a folder of the one project that these tests share. */
async function folderWith(name: string, files: Record<string, string>) {
  const project = await (installed ??= install());
  const all = {
    "tasks.ts": TASKS,
    "main.ts": MAIN,
    "sample.ts": asFunction(mainWith("")),
    ...files,
  };
  for (const [file, text] of Object.entries(all)) {
    project.write(`${name}/${file}`, text);
  }
  const options = { ...project.options, cwd: join(project.path, name) };
  const bin = (tool: string) => join(project.path, "node_modules/.bin", tool);
  return { project, options, bin };
}

const IMPORTS = `import { sample } from "./sample.ts";
import { equal } from "node:assert/strict";
const check = async () => equal(await sample(), ${JSON.stringify(PRINTED)});`;

test("deno serve answers with the sample", async () => {
  const { options } = await folderWith("serve", {
    "server.ts": `import { sample } from "./sample.ts";
    export default { fetch: async () => new Response(await sample()) };`,
  });
  await using server = start(
    Deno.execPath(),
    ["serve", ...PERMISSIONS, "--host=127.0.0.1", "--port=0", "server.ts"],
    options,
  );
  const url = await server.printed(/(http:\/\/127\.0\.0\.1:\d+)\//);
  const ask = async () => await (await fetch(url)).text();
  assertEquals(await Promise.all([ask(), ask()]), [PRINTED, PRINTED]);
});

for (const version of ["deno", "deno-oldest"]) {
  test(`${version} test runs the sample with sanitizers`, async () => {
    const { options } = await folderWith("deno-test", {
      "sample_test.ts": `${IMPORTS}
      for (const name of ["first", "second"]) {
        Deno.test({ name, sanitizeOps: true, sanitizeResources: true, fn: check });
      }`,
    });
    const args = ["test", "--no-check", ...PERMISSIONS];
    assertStringIncludes(
      (await run(tool(version), args, options)).stdout,
      "2 passed",
    );
  });
}

test("deno bench times the sample", async () => {
  const { options } = await folderWith("bench", {
    "sample_bench.ts":
      `${IMPORTS} Deno.bench("sample", { n: 2, warmup: 1 }, check);`,
  });
  const args = ["bench", "--no-check", "--json", ...PERMISSIONS];
  const { benches } = JSON.parse((await deno(args, options)).stdout);
  assertEquals(Object.keys(benches[0].results[0]), ["ok"]);
});

test("node --test runs the sample", async () => {
  const { options } = await folderWith("node-test", {
    "sample.test.ts":
      `${IMPORTS} import { test } from "node:test"; test("sample", check);`,
  });
  const args = ["--test", "--test-reporter=tap"];
  assertMatch(
    (await run(tool("node-newest"), args, options)).stdout,
    /^ok 1 - sample$/m,
  );
});

test("Bun runs the sample, and bun test does", async () => {
  const { options } = await folderWith("bun", {
    "own.ts": mainWith(CREATE_WORKER),
    "sample.test.ts":
      `${IMPORTS} import { test } from "bun:test"; test("sample", check, 50_000);`,
  });
  for (const file of ["main.ts", "own.ts"]) {
    assertEquals(
      (await run(tool("bun"), [file], options)).stdout,
      `${PRINTED}\n`,
    );
  }
  assertStringIncludes(
    (await run(tool("bun"), ["test"], options)).stderr,
    "1 pass",
  );
});

test("Vitest runs the sample, and names inline mode for a module that only it can load", async () => {
  const { options, bin } = await folderWith("vitest", {
    "enum.ts": `import { defineTasks } from "@latchwork/concurrent";
    enum Colour { Red = 7 }
    export default defineTasks(import.meta.url, { red: () => Colour.Red });`,
    "sample.test.ts": `${IMPORTS}
    import { expect, test } from "vitest";
    import { WorkerPool } from "@latchwork/concurrent";
    import tasks from "./enum.ts";
    test("sample", check);
    test("enum", async () => {
      await using pool = new WorkerPool(tasks);
      await expect(pool.submit("red", [])).rejects.toThrow(/enum.*Vitest.*mode: "inline"/s);
      await using inline = new WorkerPool(tasks, { mode: "inline" });
      expect(await inline.submit("red", [])).toBe(7);
    });`,
  });
  for (const pool of ["forks", "threads"]) {
    const args = ["run", "--root=.", `--pool=${pool}`, "--testTimeout=50000"];
    assertMatch(
      (await run(bin("vitest"), args, options)).stdout,
      /Tests +2 passed/,
    );
  }
});

test("A CommonJS bundle warns that it has no workers, and has them with createWorker", async () => {
  const wrap = (main: string) =>
    `${asFunction(main)} sample().then(console.log);`;
  const { options, bin } = await folderWith("commonjs", {
    "plain.ts": wrap(MAIN),
    "strict.ts": wrap(mainWith("")),
    "own.ts": wrap(mainWith(
      'createWorker: (options) => new (require("node:worker_threads").Worker)(`${__dirname}/tasks.cjs`, options)',
    )),
  });
  await run(bin("esbuild"), [
    ...[
      "plain.ts",
      "strict.ts",
      "own.ts",
      "tasks.ts",
      "--bundle",
      "--outdir=.",
    ],
    ...["--platform=node", "--target=node22", "--out-extension:.js=.cjs"],
  ], options);
  const node = (file: string) => run(tool("node-oldest"), [file], options);
  const plain = await node("plain.cjs");
  assertEquals(plain.stdout, `${PRINTED}\n`);
  assertMatch(plain.stderr, /no workers.*CommonJS.*ES module.*createWorker/);
  await assertRejects(
    () => node("strict.cjs"),
    Error,
    "bundle it as an ES module",
  );
  assertEquals(await node("own.cjs"), { stdout: `${PRINTED}\n`, stderr: "" });
});

const WEBPACK = `import webpack from "webpack";
webpack({
  mode: "production",
  entry: { plain: "./plain.ts", own: "./own.ts" },
  output: { path: import.meta.dirname + "/webpack" },
  experiments: { typescript: true },
}, (error, stats) => {
  if (error || stats.hasErrors()) throw error ?? new Error(stats.toString());
});`;

function startWorker(file: string) {
  return `new Worker("./${file}", { type: "module" }).onmessage = (event) => console.log(event.data);`;
}

/** Builds the sample with Vite and webpack, and the scenario with Deno. */
async function buildSite() {
  const folder = await folderWith("site", {
    "plain.ts": mainWith(""),
    "own.ts": mainWith(CREATE_WORKER),
    "plain.html": pageFor("./plain.ts"),
    "own.html": pageFor("./own.ts"),
    "vite.config.js": `export default ${
      JSON.stringify({ base: "./", server: { headers: ISOLATION } })
    };`,
    "build_vite.js": `import { build } from "vite";
    for (const name of ["plain", "own"]) {
      await build({ build: { outDir: "vite-" + name, rolldownOptions: { input: name + ".html" } } });
    }`,
    "build_webpack.js": WEBPACK,
    "webpack/plain.html": pageFor("./plain.js"),
    "webpack/own.html": pageFor("./own.js"),
    "deno/page.html": pageFor("./browser.js"),
    "deno/worker.html": pageFor("./worker.js"),
    "deno/cold.html": pageFor("./cold_page.js"),
    "deno/cold_page.js": startWorker("cold.js"),
    "deno/worker.js": startWorker("browser.js"),
  });
  const { options, project } = folder;
  await run(tool("node-newest"), ["build_vite.js"], options);
  await run(tool("node-newest"), ["build_webpack.js"], options);
  await deno([
    ...["bundle", "--minify", "--platform=browser", "--code-splitting"],
    ...["--outdir=site/deno", "browser.ts", "cold.ts", "tasks.ts"],
  ], project.options);
  return folder;
}

function serveFiles(root: string, headers: Record<string, string>) {
  return serve((request) => {
    const path = join(root, new URL(request.url).pathname);
    if (!existsSync(path)) return new Response(null, { status: 404 });
    const type = path.endsWith(".js") ? "text/javascript" : "text/html";
    return new Response(Deno.readTextFileSync(path), {
      headers: { ...headers, "content-type": type },
    });
  });
}

let site: ReturnType<typeof buildSite> | undefined;

for (const browser of BROWSERS) {
  test(`${browser} runs the scenario, and the sample under Vite and webpack`, async () => {
    const { options, bin } = await (site ??= buildSite());
    await using isolated = serveFiles(options.cwd, ISOLATION);
    await using open = serveFiles(options.cwd, {});
    await using vite = start(
      bin("vite"),
      ["--host=127.0.0.1", "--port=0"],
      options,
    );
    const dev = await vite.printed(/(http:\/\/127\.0\.0\.1:\d+)\//);
    const seen = await visit(browser, {
      page: `${isolated.url}/deno/page.html`,
      worker: `${isolated.url}/deno/worker.html`,
      cold: `${isolated.url}/deno/cold.html`,
      openPage: `${open.url}/deno/page.html`,
      viteDev: `${dev}/plain.html`,
      viteDevOwn: `${dev}/own.html`,
      vite: `${isolated.url}/vite-plain/plain.html`,
      viteOwn: `${isolated.url}/vite-own/own.html`,
      viteOpen: `${open.url}/vite-own/own.html`,
      webpack: `${isolated.url}/webpack/plain.html`,
      webpackOwn: `${isolated.url}/webpack/own.html`,
    });
    assertReport(seen.page, { canBlock: false, hasAsyncContext: false });
    assertReport(seen.worker, { hasAsyncContext: false, canReadPorts: false });
    assertMatch(
      seen.cold,
      browser === "Chromium"
        ? /^TypeError.*await pool.ready\(\)/
        : /^answered$/,
    );
    assertReport(seen.openPage, { ...INLINE, hasAsyncContext: false });
    assertEquals(
      [seen.viteDev, seen.viteDevOwn, seen.viteOwn, seen.webpackOwn],
      Array(4).fill(PRINTED),
    );
    assertStringIncludes(seen.vite, CREATE_WORKER);
    assertStringIncludes(seen.webpack, CREATE_WORKER);
    assertStringIncludes(seen.viteOpen, "Cross-Origin-Embedder-Policy");
  });
}
