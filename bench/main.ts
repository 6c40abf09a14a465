// Runs each operation beside its floor and its peers, and prints a Markdown table.

import { parseArgs } from "node:util";
import { callRows, measureCalls } from "./calls/rows.ts";
import { groups } from "./harness/group.ts";
import {
  canPin,
  measureGroup,
  measureProbe,
  type Settings,
} from "./harness/measure.ts";
import { describeMachine, readPage, writeSection } from "./harness/page.ts";
import type { Result, Row } from "./harness/row.ts";
import { others, TABLE_HEAD, tableLine } from "./harness/table.ts";
import { probes } from "./probes.ts";

const USAGE =
  `Usage: deno task bench [--no-peers] [--rounds=N] [--pool=FILE] [NAME…]
       deno task bench --write [SECTION…] | --list

NAME        a section's name, a row's name or else a part of some rows' names
--no-peers  run only Latchwork and what its ratios are taken against
--rounds    how many rounds to take the median of, in place of each row's own
--pool      also time the pool that FILE starts, as bench/calls/contender.ts describes
--write     update those sections of docs/performance.md, or all of them
--list      name the sections and their rows`;

const FILES = [...Deno.readDirSync(new URL(".", import.meta.url))]
  .map(({ name }) => name).filter((name) => name.endsWith("_bench.ts")).sort();

interface Entry {
  section: string;
  row: Row;
  measure(settings: Settings): Promise<Result>;
}

function refuse(message: string): never {
  console.error(`${message}\n\n${USAGE}`);
  Deno.exit(2);
}

function parseArguments() {
  const flag = { type: "boolean" } as const;
  const options = {
    "no-peers": flag,
    rounds: { type: "string" } as const,
    pool: { type: "string" } as const,
    write: flag,
    list: flag,
    help: flag,
  };
  try {
    return parseArgs({ args: Deno.args, options, allowPositionals: true });
  } catch (error) {
    refuse((error as Error).message);
  }
}

/** Outside `deno bench`, importing a file of groups defines them and runs nothing. */
async function loadEntries(): Promise<Entry[]> {
  const entries: Entry[] = callRows
    .filter((row) => canPin || !row.pinned)
    .map((row) => ({
      section: "calls",
      row,
      measure: (how) => measureCalls(row, how),
    }));
  for (const file of FILES) {
    await import(`./${file}`);
    for (const row of groups.splice(0)) {
      const section = file.replace("_bench.ts", "");
      entries.push({
        section,
        row,
        measure: (how) => measureGroup(row, file, how),
      });
    }
  }
  for (const row of probes) {
    entries.push({
      section: "probes",
      row,
      measure: (how) => measureProbe(row, how),
    });
  }
  return entries;
}

function select(entries: Entry[], name: string): Entry[] {
  const exact = entries.filter((it) =>
    it.section === name || it.row.name === name
  );
  const partial = entries.filter(({ row }) => row.name.includes(name));
  if (exact.length + partial.length === 0) {
    refuse(`No row has "${name}" in its name`);
  }
  return exact.length > 0 ? exact : partial;
}

const { values: flags, positionals: names } = parseArguments();
if (flags.help) {
  console.log(USAGE);
  Deno.exit();
}
const rounds = flags.rounds === undefined ? undefined : Number(flags.rounds);
if (rounds !== undefined && !(Number.isInteger(rounds) && rounds > 0)) {
  refuse(`--rounds must be a positive integer: received ${flags.rounds}`);
}
const all = await loadEntries();
const chosen = names.length > 0
  ? new Set(names.flatMap((name) => select(all, name)))
  : all;
const sections = Map.groupBy(chosen, ({ section }) => section);
if (flags.list) {
  for (const { section, row } of chosen) {
    console.log(section.padEnd(13), row.name.padEnd(19), row.work);
  }
  Deno.exit();
}
if (flags.write) {
  if (flags["no-peers"] || names.some((name) => !sections.has(name))) {
    refuse("--write replaces whole sections, so it must run all of their rows");
  }
  // Missing markers should fail now, not after the run.
  for (const section of ["machine", ...sections.keys()]) readPage(section);
}

const settings = {
  withPeers: !flags["no-peers"],
  rounds,
  otherPool: flags.pool,
};
console.log(describeMachine());
for (const [section, entries] of sections) {
  console.log(`\n${TABLE_HEAD}`);
  const results: Result[] = [];
  for (const { row, measure } of entries) {
    try {
      const result = await measure(settings);
      results.push(result);
      console.log(tableLine(result));
    } catch (error) {
      console.error(`${row.name}: ${(error as Error).message}`);
      Deno.exitCode = 1;
    }
  }
  if (others(results)) console.log(`\n${others(results)}`);
  if (!flags.write) continue;
  if (results.length === entries.length) await writeSection(section, results);
  else console.error(`The section ${section} was not written, as a row failed`);
}
