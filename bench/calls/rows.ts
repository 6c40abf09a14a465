// The rows in which every figure comes from a new process, and the contenders take turns.

import { basename, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { deno, onOneCore, pathOf, type Settings } from "../harness/measure.ts";
import { OURS, type Result, type Row, type Target } from "../harness/row.ts";
import { loads } from "./loads.ts";

const ROUNDS = 5;
const BASELINE = "postMessage";
const MODULES: Record<string, string> = {
  [OURS]: import.meta.resolve("./latchwork.ts"),
  [BASELINE]: import.meta.resolve("./post_message.ts"),
};

export interface CallRow extends Row {
  pinned: boolean;
}

function row(name: string, work: string, goal?: number | Target): CallRow {
  const target = typeof goal === "number"
    ? { against: BASELINE, atMost: goal }
    : goal;
  const floor = target && "against" in target ? target.against : BASELINE;
  // run.ts sets each contender up, in its own process.
  const elsewhere = () => {};
  return {
    name,
    work,
    ours: elsewhere,
    floors: { [floor]: elsewhere },
    targets: target && [target],
    pinned: name === "call-pinned",
  };
}

export const callRows: CallRow[] = [
  row("call-sample", "The README's `deposit`, 1 000 in flight", 0.25),
  row("call-sample-cold", "The README's sample, from its imports to its end"),
  row("call-lock-burst", "1 000 in flight: a lock and a shared view", 0.25),
  row("call-view-burst", "1 000 in flight: a shared view", 0.25),
  row("call-new-buffer", "1 000 in flight: a new shared buffer each"),
  row("call-burst", "1 000 in flight: numbers", 0.15),
  row("call-view", "One at a time: a shared view", 0.2),
  row("call-hot", "One at a time: a number", 0.1),
  row("call-cold", "The first 2 000 calls of a process", 0.6),
  row("call-paused", "2 000 calls after a 150 ms pause", 0.4),
  row("call-first", "From before the import to the first result", 2.5),
  row("call-records", "200 small records, there and back", 0.5),
  row("call-mixed-text", "28 000 characters of mixed scripts", 1),
  row("call-ascii", "1 MB of ASCII text", 1.1),
  row("call-sparse-cpu", "CPU time for a call, at 200 a second", 1.2),
  row("call-pinned", "One at a time, pinned to one core", 0.5),
  row("call-map", "`map` over 200 000 numbers", {
    against: "submit",
    atMost: 1.5,
  }),
  row("call-map-batch", "The same with `batch: 1000`", {
    against: "an async generator",
    atMost: 2,
  }),
  row("call-map-range", "`mapRange` over an uneven loop, two workers", {
    against: "one thread",
    faster: 1.8,
  }),
  row("call-sync", "`callSync`", { against: "synckit", atMost: 0.1 }),
];

export async function measureCalls(
  row: CallRow,
  { rounds = ROUNDS, otherPool }: Settings,
): Promise<Result> {
  const isLoad = row.name in loads;
  const contenders = [OURS, ...Object.keys(row.floors!)].map((name) => [
    name,
    isLoad ? MODULES[name] : name,
  ]);
  if (isLoad && otherPool !== undefined) {
    const name = basename(otherPool).replace(/\.\w+$/, "");
    contenders.push([name, pathToFileURL(resolve(otherPool)).href]);
  }
  const samples = new Map(contenders.map(([name]) => [name, [] as number[]]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, argument] of contenders) {
      const flags = ["-A", "--quiet", "--no-check"];
      const args = [
        "run",
        ...flags,
        pathOf("calls/run.ts"),
        row.name,
        argument,
      ];
      const output = await deno(args, row.pinned ? onOneCore() : []);
      samples.get(name)!.push(JSON.parse(output));
    }
  }
  return { row, unit: "ns", samples };
}
