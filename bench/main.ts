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
import { describeMachine, readPage, writePage } from "./harness/page.ts";
import type { Result, Row } from "./harness/row.ts";
import { omissions, TABLE_HEAD, tableLine } from "./harness/table.ts";
import { probes } from "./probes.ts";

const USAGE =
  `Usage: deno task bench [--no-peers] [--rounds=N] [--pool=FILE] [NAME…]
       deno task bench --write | --list

NAME        a row's name or, if no row has that name, a part of some names
--no-peers  run only Latchwork and what its ratios are taken against
--rounds    how many rounds to take the median of, in place of each row's own
--pool      also time the pool that FILE starts, as bench/calls/contender.ts describes
--write     run everything, and update docs/performance.md and its chart
--list      name the rows`;

const FILES = [...Deno.readDirSync(new URL(".", import.meta.url))]
  .map(({ name }) => name).filter((name) => name.endsWith("_bench.ts")).sort();

interface Entry {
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
    .map((row) => ({ row, measure: (how) => measureCalls(row, how) }));
  for (const file of FILES) {
    await import(`./${file}`);
    for (const row of groups.splice(0)) {
      entries.push({ row, measure: (how) => measureGroup(row, file, how) });
    }
  }
  for (const row of probes) {
    entries.push({ row, measure: (how) => measureProbe(row, how) });
  }
  return entries;
}

function select(entries: Entry[], name: string): Entry[] {
  const exact = entries.filter(({ row }) => row.name === name);
  const partial = entries.filter(({ row }) => row.name.includes(name));
  if (partial.length === 0) refuse(`No row has "${name}" in its name`);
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
if (flags.write) {
  if (names.length > 0 || flags["no-peers"]) {
    refuse("--write replaces the whole table, so it must run everything");
  }
  // Missing markers should fail now, not after the run.
  readPage();
}
const all = await loadEntries();
const chosen = names.length > 0
  ? new Set(names.flatMap((name) => select(all, name)))
  : all;
if (flags.list) {
  for (const { row } of chosen) console.log(row.name.padEnd(24), row.work);
  Deno.exit();
}

console.log(`${describeMachine()}\n\n${TABLE_HEAD}`);
const results: Result[] = [];
for (const { row, measure } of chosen) {
  try {
    const result = await measure({
      withPeers: !flags["no-peers"],
      rounds,
      otherPool: flags.pool,
    });
    results.push(result);
    console.log(tableLine(result));
  } catch (error) {
    console.error(`${row.name}: ${(error as Error).message}`);
    Deno.exitCode = 1;
  }
}
if (omissions(results)) console.log(`\n${omissions(results)}`);
if (flags.write) {
  if (Deno.exitCode === 0) await writePage(results);
  else console.error("Nothing was written, as a row failed");
}
