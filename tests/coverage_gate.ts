// Fails unless the profiles in the given directory cover enough of the library's lines.
import { join, relative } from "node:path";
import { deno, libraryFiles, ROOT } from "./_support/project.ts";

const LEAST_PERCENT = 95;

// A worker writes its profile as it ends, which the end of its process can cut short.
// `deno coverage` would refuse them all for that one, and leaving it out only lowers the figure.
for (const { name } of Deno.readDirSync(Deno.args[0])) {
  if (!name.endsWith(".json")) continue;
  const path = join(Deno.args[0], name);
  try {
    JSON.parse(Deno.readTextFileSync(path));
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    console.log(`Leaving out ${name}, which is incomplete`);
    Deno.removeSync(path);
  }
}

// Programs that the tests wrote to temporary directories are gone by now.
const { stdout: lcov } = await deno(
  ["coverage", "--lcov", "--exclude=^https?:", Deno.args[0]],
  { timeout: 300_000 },
);

const library = libraryFiles();
let lines = 0;
let covered = 0;
for (const record of lcov.split("end_of_record")) {
  const path = relative(ROOT, record.match(/^SF:(.*)$/m)?.[1] ?? ROOT);
  if (!library.includes(path)) continue;
  const counts = [...record.matchAll(/^DA:(\d+),(\d+)/gm)];
  const missed = counts.filter((line) => line[2] === "0").map((line) =>
    line[1]
  );
  lines += counts.length;
  covered += counts.length - missed.length;
  if (missed.length > 0) console.log(`${path} misses ${missed.join(" ")}`);
}

const percent = 100 * covered / lines;
console.log(
  `${covered} of ${lines} lines are covered: ${
    percent.toFixed(2)
  }%, and ${LEAST_PERCENT}% must be`,
);
Deno.exit(percent >= LEAST_PERCENT ? 0 : 1);
