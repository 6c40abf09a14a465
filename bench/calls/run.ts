// Prints one figure, from a process that has done nothing else:
//
//   deno run -A bench/calls/run.ts ROW CONTENDER
//
// For a row of loads.ts, the contender is the URL of a module that exports a `Start`.

import { loads } from "./loads.ts";

const [row, contender] = Deno.args;
const figure = row in loads
  ? await loads[row](async () => (await import(contender)).default)
  : await (await import("./methods.ts")).methods[row][contender]();
console.log(JSON.stringify(figure));
// A peer may have no way to stop its workers.
Deno.exit();
