// Writes results into docs/performance.md and docs/performance.svg.

import { cpus } from "node:os";
import { chart } from "./chart.ts";
import { deno, pathOf } from "./measure.ts";
import type { Result } from "./row.ts";
import { omissions, TABLE_HEAD, tableLine } from "./table.ts";

const PAGE = pathOf("../docs/performance.md");
const CHART = pathOf("../docs/performance.svg");
const [START, END] = ["<!-- bench:start -->", "<!-- bench:end -->"];

export function describeMachine(): string {
  const { deno, v8 } = Deno.version;
  const cores = navigator.hardwareConcurrency;
  const gib = Math.round(Deno.systemMemoryInfo().total / 2 ** 30);
  return `Deno ${deno} (V8 ${v8}) on ${Deno.build.target}, ${cores} cores of ${
    cpus()[0]?.model.trim()
  }, ${gib} GiB`;
}

/** The page's own text, before and after the generated part. */
export function readPage(): [string, string] {
  const page = Deno.readTextFileSync(PAGE);
  const [start, end] = [page.indexOf(START), page.indexOf(END)];
  if (start < 0 || end < start) {
    throw new Error(`Cannot write to ${PAGE} as it lacks ${START} or ${END}`);
  }
  return [page.slice(0, start + START.length), page.slice(end)];
}

export async function writePage(results: Result[]): Promise<void> {
  const [before, after] = readPage();
  const command = ["deno task bench", ...Deno.args].join(" ");
  const parts = [
    before,
    "![Latchwork's speed beside each floor](performance.svg)",
    `Measured by \`${command}\` with ${describeMachine()}.`,
    [TABLE_HEAD, ...results.map(tableLine)].join("\n"),
    omissions(results),
    after,
  ];
  await Deno.writeTextFile(PAGE, parts.join("\n\n"));
  await Deno.writeTextFile(CHART, chart(results));
  await deno(["fmt", "--quiet", PAGE, CHART]);
}
