import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { join, relative } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import {
  deno,
  filesIn,
  libraryFiles,
  read,
  ROOT,
  run,
  type Scratch,
  scratch,
} from "../_support/project.ts";
import {
  assertRuns,
  assertRunsOnDeno,
  bundled,
  newProject,
  npmInstall,
  PERMISSIONS,
  projectWithTarball,
  SLOW,
  test,
  tool,
} from "./consumer.ts";
import { type Package, serveRegistry } from "./registry.ts";

const config = JSON.parse(read("deno.json"));
const PUBLISHED = ["LICENSE", "README.md", "deno.json", ...libraryFiles()]
  .sort();
const JSR_NAME = `jsr:${config.name}@${config.version}`;

const LIBRARY: Package = {
  ...config,
  files: Object.fromEntries(PUBLISHED.map((path) => [path, read(path)])),
};

/** The scenario and its task module as a package, with the full names that publishing writes. */
const DEPENDENT: Package = {
  name: "@example/app",
  version: "1.0.0",
  exports: { ".": "./main.ts" },
  files: Object.fromEntries(
    ["main.ts", "scenario.ts", "tasks.ts"].map((path) => [
      path,
      read(`tests/shipping/app/${path}`).replaceAll(config.name, JSR_NAME),
    ]),
  ),
};

/** A project that maps the library to JSR, and has a cache of its own. */
function jsrProject(registryUrl: string) {
  const project = newProject();
  const imports = { [config.name]: JSR_NAME };
  project.write("deno.json", JSON.stringify({ imports }));
  const env = { JSR_URL: registryUrl, DENO_DIR: join(project.path, ".cache") };
  return { ...project, options: { cwd: project.path, env } };
}

function assertHoldsOnlyTheLibrary(project: Scratch) {
  const root = join(project.path, "node_modules", config.name);
  const expected = ["package.json", ...PUBLISHED];
  const strays = filesIn("", root).filter((path) =>
    !expected.includes(
      path.replace("dist/", "").replace(/\.(js|d\.ts)$/, ".ts"),
    )
  );
  assertEquals(strays, []);
}

async function assertWorksFromNodeModules(project: Scratch) {
  const options = { cwd: project.path };
  assertHoldsOnlyTheLibrary(project);
  await assertRunsOnDeno(project, "main.ts");
  await assertRuns(tool("node-oldest"), ["main.ts"], options);

  project.write(
    "types.ts",
    `import { WorkerPool } from "${config.name}";
    import tasks from "./tasks.ts";
    // @ts-expect-error: types that had decayed to \`any\` would let this through.
    new WorkerPool(tasks).submit("add", [1, 2]);`,
  );
  await deno(["check", "main.ts", "types.ts"], options);
}

test("deno publish takes the library and nothing else, without slow types", async () => {
  await using registry = serveRegistry([]);
  const { stdout, stderr } = await deno(
    ["publish", "--dry-run", "--allow-dirty"],
    { env: { JSR_URL: registry.url }, timeout: SLOW },
  );
  const output = stdout + stderr;
  const files = [...output.matchAll(/^ +(file:\S+) \(/gm)]
    .map((match) => relative(ROOT, fileURLToPath(match[1])));
  assertEquals(files.sort(), PUBLISHED);
  assertStringIncludes(output, "Checking for slow types");
  assert(!/warning/i.test(output), output);
});

test("package.json and deno.json describe one package", () => {
  const npm = JSON.parse(read("package.json"));
  const summary = ({ name, version, license, exports }: typeof npm) => [
    [name, version, license],
    Object.keys(exports),
  ];
  assertEquals(summary(npm), summary(config));
});

for (const version of ["deno", "deno-oldest"]) {
  for (const entry of ["main.ts", "jsr:@example/app"]) {
    test(`${version} runs ${entry} with the library from JSR, then --cached-only`, async () => {
      const registry = serveRegistry([LIBRARY, DEPENDENT]);
      using project = jsrProject(registry.url);
      const runWith = (...flags: string[]) =>
        assertRuns(
          tool(version),
          ["run", ...PERMISSIONS, ...flags, entry],
          project.options,
        );
      {
        await using _online = registry;
        await runWith();
        // What a deployment does: fill a cache without running anything.
        Deno.removeSync(project.options.env.DENO_DIR, { recursive: true });
        await run(tool(version), ["cache", entry], project.options);
      }
      await runWith("--cached-only");
    });
  }
}

test("The deno pack tarball works on Deno and on Node, with its types", async () => {
  using project = await projectWithTarball();
  await assertWorksFromNodeModules(project);
});

test("npm install git+file:// works on Deno and on Node, with its types", async () => {
  // A repository of the files as they are now, whether or not they are committed.
  using repository = scratch();
  for (const path of [...PUBLISHED, "package.json", ".gitignore"]) {
    repository.write(path, read(path));
  }
  const identity = [
    "-c",
    "user.name=Test",
    "-c",
    "user.email=test@example.com",
  ];
  for (const args of [["init"], ["add", "."], ["commit", "-m", "Release"]]) {
    await run("git", [...identity, ...args], { cwd: repository.path });
  }
  using project = newProject();
  await npmInstall(project, `git+${pathToFileURL(repository.path)}`);
  await assertWorksFromNodeModules(project);
});

test("A minified bundle works in chunks", async () => {
  using output = await bundled("--code-splitting", "main.ts", "tasks.ts");
  await assertRunsOnDeno(output, "main.js");
});

test("A minified bundle works as one file, which its workers load too", async () => {
  using output = await bundled("one_file.ts");
  await assertRunsOnDeno(output, "one_file.js");
});

/** Compiles the scenario into `output`, and removes the sources and their cache. */
async function compile(output: Scratch, env = {}) {
  await using registry = serveRegistry([LIBRARY]);
  using project = jsrProject(registry.url);
  const binary = join(output.path, "app");
  await deno(
    ["compile", "--no-check", ...PERMISSIONS, "-o", binary, "main.ts"],
    {
      cwd: project.path,
      env: { ...project.options.env, ...env },
      timeout: SLOW,
    },
  );
  return binary;
}

test("deno compile embeds the task module and the library, with no --include", async () => {
  using output = scratch();
  // Any executable will do as the base of a binary that is only read.
  const binary = await compile(output, { DENORT_BIN: "/bin/true" });
  const contents = new TextDecoder().decode(Deno.readFileSync(binary));
  for (const text of ["addBlocking(lock", "function defineTasks("]) {
    assert(contents.includes(text), `The binary lacks ${text}`);
  }
});

// A binary that runs is built on `denort`, which Deno downloads from its own site, not from npm.
Deno.test({
  name: "A deno compile binary works with its sources removed",
  ignore: !Deno.env.get("LATCHWORK_TEST_COMPILE"),
  async fn() {
    using output = scratch();
    await assertRuns(await compile(output), [], { cwd: output.path });
  },
});
