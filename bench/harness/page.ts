// Writes results into docs/performance.md and docs/performance.svg.

import { cpus } from "node:os";
import { chart } from "./chart.ts";
import { deno, pathOf } from "./measure.ts";
import type { Result } from "./row.ts";
import { others, TABLE_HEAD, tableLine } from "./table.ts";

const PAGE = pathOf("../docs/performance.md");
const CHART = pathOf("../docs/performance.svg");
const END = "<!-- bench:end -->";
/** The section that the chart shows. */
const CHARTED = "calls";

export function describeMachine(): string {
  const { deno, v8 } = Deno.version;
  const cores = navigator.hardwareConcurrency;
  const gib = Math.round(Deno.systemMemoryInfo().total / 2 ** 30);
  return `Deno ${deno} (V8 ${v8}) on ${Deno.build.target}, ${cores} cores of ${
    cpus()[0]?.model.trim()
  }, ${gib} GiB`;
}

/** The page's own text, before and after the generated part of a section. */
export function readPage(section: string): [string, string] {
  const page = Deno.readTextFileSync(PAGE);
  const marker = `<!-- bench:${section} -->`;
  const start = page.indexOf(marker);
  const end = page.indexOf(END, start);
  if (start < 0 || end < 0) {
    throw new Error(`Cannot write to ${PAGE} as it lacks ${marker} or ${END}`);
  }
  return [page.slice(0, start + marker.length), page.slice(end)];
}

async function replace(section: string, parts: string[]): Promise<void> {
  const [before, after] = readPage(section);
  await Deno.writeTextFile(PAGE, [before, ...parts, after].join("\n\n"));
}

export async function writeSection(
  section: string,
  results: Result[],
): Promise<void> {
  const table = [TABLE_HEAD, ...results.map(tableLine)].join("\n");
  await replace(section, [table, others(results)]);
  await replace("machine", [`Measured with ${describeMachine()}.`]);
  if (section === CHARTED) await Deno.writeTextFile(CHART, chart(results));
  await deno(["fmt", "--quiet", PAGE, CHART]);
}
