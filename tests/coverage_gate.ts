// Fails unless the profiles in the given directory cover enough of the library's lines.
import { relative } from "node:path";
import { deno, libraryFiles, ROOT } from "./_support/project.ts";

const LEAST_PERCENT = 95;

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
