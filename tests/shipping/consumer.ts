// A user's project, outside the checkout, with the scenario of `app/` in it.
import { assert, assertEquals } from "@std/assert";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { test as testWithin } from "../_support/deadline.ts";
import {
  deno,
  filesIn,
  read,
  ROOT,
  run,
  type Scratch,
  scratch,
} from "../_support/project.ts";

/** All that docs/runtimes.md asks for. */
export const PERMISSIONS = ["--allow-read", "--no-prompt"];

/** The deadline of a test here. The first to need the tarball also waits for its type check. */
export const SLOW = 180_000;

export function test(name: string, body: () => unknown) {
  testWithin(name, body, SLOW);
}

/** A runtime that `.ci/install-tools` has installed. */
export function tool(name: string) {
  const path = join(ROOT, ".ci/tools/bin", name);
  if (existsSync(path)) return path;
  throw new Error(`Cannot find ${name}: run .ci/install-tools`);
}

export function newProject() {
  const project = scratch();
  for (const name of filesIn("", join(ROOT, "tests/shipping/app"))) {
    project.write(name, read(`tests/shipping/app/${name}`));
  }
  return project;
}

export async function npmInstall(project: Scratch, source: string) {
  project.write("package.json", '{ "type": "module" }');
  await run("npm", ["install", source], {
    cwd: project.path,
    timeout: SLOW,
  });
}

/** The files of a project that has only installed the `deno pack` tarball, by their paths. */
async function installTarball() {
  using project = scratch();
  const path = join(project.path, "latchwork.tgz");
  await deno(["pack", "--allow-dirty", "--output", path], { timeout: SLOW });
  await npmInstall(project, "./latchwork.tgz");
  return filesIn("", project.path).map((name) =>
    [name, Deno.readFileSync(join(project.path, name))] as const
  );
}

let installed: ReturnType<typeof installTarball> | undefined;

/** A project that has installed the `deno pack` tarball. npm runs once, and its work is copied. */
export async function projectWithTarball() {
  const files = await (installed ??= installTarball());
  const project = newProject();
  for (const [name, bytes] of files) project.write(name, bytes);
  return project;
}

/** Minifies `args` into a directory of their own, and removes the sources. */
export async function bundled(...args: string[]) {
  using project = await projectWithTarball();
  const output = scratch();
  await deno(["bundle", "--minify", "--outdir", output.path, ...args], {
    cwd: project.path,
  });
  return output;
}

export const INLINE = { mode: "inline", canShare: false, canBlock: false };

/** `report` is the scenario's, as JSON. By default the runtime is expected to have everything. */
export function assertReport(
  report: string,
  {
    mode = "workers",
    canShare = true,
    canBlock = true,
    canReadPorts = true,
    hasAsyncContext = true,
  } = {},
) {
  assertEquals(JSON.parse(report), {
    entryPoints: true,
    futures: [42, 44, "TimeoutError"],
    locks: ["signalled", "TimeoutError", [1, 0], "once", 1, 2],
    scheduling: ["early", "late"],
    pool: {
      total: 600,
      counted: [1, 2, 3],
      echoed: [{ text: "é\u{1F512}" }, "x", 1e6],
      error: [true, "too far", 7],
    },
    mode,
    threads: mode === "workers"
      ? {
        shared: { sum: 3000, isSameBuffer: true, made: 5, pieces: 1000 },
        blocking: canBlock
          ? {
            plain: ["text", null, "RangeError", "TimeoutError"],
            shared: 200,
            posted: Array(2).fill(canReadPorts ? "ok" : "TypeError"),
          }
          : "TypeError",
        total: 40_200,
        crash: "WorkerLostError",
        orphanedLock: "OwnerDiedError",
        runaway: ["TimeoutError", "OwnerDiedError"],
        afterCrash: "alive",
      }
      : null,
    hasAsyncContext,
    canShare,
    canBlock,
  });
}

/** The program has to end by itself, and with no message from the library. */
export async function assertRuns(...command: Parameters<typeof run>) {
  const { stdout, stderr } = await run(...command);
  assertReport(stdout);
  assert(!/WorkerPool|Latchwork:/.test(stderr), stderr);
}

export async function assertRunsOnDeno(project: Scratch, ...args: string[]) {
  for (const program of [Deno.execPath(), tool("deno-oldest")]) {
    await assertRuns(program, ["run", ...PERMISSIONS, ...args], {
      cwd: project.path,
    });
  }
}
