// Shows that the explorer can fail: plants each bug in a copy of the library, and expects a failing
// schedule that fails again in a replay, and is not a failure of the library as it is.
//
//   deno task explore:bugs [words of a bug's file or description…]

import { cpSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { LIBRARY_FOLDERS, ROOT, scratch } from "../_support/project.ts";
import { launch } from "./launch.ts";
import { plant, PLANTED_BUGS, type PlantedBug } from "./planted_bugs.ts";

const EXPLORER = "tests/explore/";
/** Failures that say nothing about the library. */
const NOT_A_FINDING = /: (Diverged|Uncaught (Reference|Syntax|Type)Error)/;

/** Gives the explorer's finding. */
async function find(bug: PlantedBug, root: string) {
  const path = join(root, bug.file);
  const folder = pathToFileURL(join(root, EXPLORER));
  const source = Deno.readTextFileSync(path);
  Deno.writeTextFileSync(path, plant(source, bug));
  let found, replayed;
  try {
    found = await launch(["--ci", "--bail", bug.foundBy], folder);
    replayed = found.replay && await launch(found.replay, folder);
  } finally {
    Deno.writeTextFileSync(path, source);
  }
  const { failure, output, replay } = found;
  if (!failure || !replay || NOT_A_FINDING.test(failure)) {
    throw new Error(`Not found\n${output}`);
  }
  if (replayed?.failure !== failure) {
    throw new Error(
      `Found "${failure}", but not in the replay\n${replayed?.output}`,
    );
  }
  const unplanted = await launch(replay, folder);
  if (unplanted.failure === failure) {
    throw new Error(`"${failure}" also happens without the bug`);
  }
  return failure;
}

async function findAll() {
  using copy = scratch();
  for (const folder of [...LIBRARY_FOLDERS, EXPLORER]) {
    cpSync(join(ROOT, folder), join(copy.path, folder), { recursive: true });
  }
  const bugs = PLANTED_BUGS.filter(({ file, what }) =>
    Deno.args.every((word) => file.includes(word) || what.includes(word))
  );
  let failed = 0;
  for (const bug of bugs) {
    try {
      console.log(`ok ${bug.what}\n     ${await find(bug, copy.path)}`);
    } catch (error) {
      console.log(`FAILED ${bug.what}\n     ${(error as Error).message}`);
      failed++;
    }
  }
  console.log(`${bugs.length - failed} passed, ${failed} failed`);
  return failed === 0 && bugs.length > 0;
}

Deno.exit(await findAll() ? 0 : 1);
