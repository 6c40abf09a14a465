// Runs the processes of a row, and gathers their figures.

import { fileURLToPath } from "node:url";
import type { Probe } from "../probes.ts";
import { type Group, type Plan, toArgument } from "./group.ts";
import { OURS, type Result } from "./row.ts";

const DEADLINE_MS = 120_000;
const ROUNDS = 11;
const PEER_ROUNDS = 3;
/** A round in a process of its own is the mean of this many ordinary ones. */
const ROUNDS_APART = 5;

export interface Settings {
  withPeers: boolean;
  /** Replaces each group's own number. */
  rounds: number | undefined;
  /** The path of a module that adds a contender to the rows of bench/calls. */
  otherPool: string | undefined;
}

interface Time {
  avg: number;
  p75: number;
  usedExplicitTimers: boolean;
}

interface BenchReport {
  benches: {
    name: string;
    results: { ok: Time }[];
  }[];
}

export function pathOf(file: string): string {
  return fileURLToPath(new URL(`../${file}`, import.meta.url));
}

/** Runs this Deno, through `launcher` if there is one, and gives its standard output. */
export async function deno(
  args: string[],
  launcher: string[] = [],
): Promise<string> {
  const [command, ...rest] = [...launcher, Deno.execPath(), ...args];
  const { success, stdout, signal } = await new Deno.Command(command!, {
    args: rest,
    stderr: "inherit",
    signal: AbortSignal.timeout(DEADLINE_MS),
  }).output();
  const output = new TextDecoder().decode(stdout);
  if (success) return output;
  const reason = signal ?? output.match(/"exceptionMessage": (".*")/)?.[1];
  throw new Error(
    `deno ${args.join(" ")} failed: ${
      reason ?? "if no cause is shown above, run it without --json"
    }`,
    { cause: reason },
  );
}

export const canPin: boolean = Deno.build.os === "linux";

export function onOneCore(): string[] {
  const status = Deno.readTextFileSync("/proc/self/status");
  return ["taskset", "-c", status.match(/Cpus_allowed_list:\s*(\d+)/)![1]!];
}

export async function measureGroup(
  group: Group,
  file: string,
  { withPeers, rounds = group.rounds ?? ROUNDS }: Settings,
): Promise<Result> {
  const samples = new Map<string, number[]>();
  const statistic = group.runs === undefined ? "avg" : "p75";
  async function run(
    contenders: string[],
    rounds: number,
  ): Promise<number[][]> {
    const { name } = group;
    const plan: Plan = { name, contenders, rounds };
    const flags = ["-A", "--quiet", "--no-check", "--json"];
    const report: BenchReport = JSON.parse(
      await deno(
        ["bench", ...flags, pathOf(file), "--", toArgument(plan)],
      ),
    );
    return contenders.map((contender) => {
      const times = report.benches
        .filter((bench) => bench.name === contender)
        .flatMap((bench) => bench.results.map(({ ok }) => ok));
      if (times.some((time) => !time.usedExplicitTimers)) {
        throw new Error(`A run of ${contender} is too short for deno bench`);
      }
      return times.map((time) => time[statistic] / group.operations);
    });
  }
  const compared = [OURS, ...Object.keys(group.floors ?? {})];
  if (group.apart) {
    for (const name of compared) samples.set(name, []);
    for (let round = 0; round < rounds; round++) {
      for (const name of compared) {
        const [times] = await run([name], ROUNDS_APART);
        samples.get(name)!.push(times!.reduce((a, b) => a + b) / times!.length);
      }
    }
  } else {
    const times = await run(compared, rounds);
    compared.forEach((name, i) => samples.set(name, times[i]!));
  }
  const leftOut = { ...group.leftOut };
  for (const peer of Object.keys(withPeers && group.peers || {})) {
    try {
      samples.set(peer, (await run([peer], Math.min(rounds, PEER_ROUNDS)))[0]!);
    } catch (error) {
      const { message, cause } = error as Error;
      console.error(message);
      leftOut[peer] = `it failed in this run (${cause ?? "no cause given"})`;
    }
  }
  return { row: { ...group, leftOut }, unit: "ns", samples };
}

export async function measureProbe(
  probe: Probe,
  { withPeers }: Settings,
): Promise<Result> {
  const others = { ...probe.floors, ...withPeers && probe.peers };
  const samples = new Map<string, number[]>();
  for (const contender of [OURS, ...Object.keys(others)]) {
    const flags = ["-A", "--quiet", "--v8-flags=--expose-gc"];
    const args = [pathOf("probes.ts"), probe.name, contender];
    samples.set(contender, [
      JSON.parse(await deno(["run", ...flags, ...args])),
    ]);
  }
  return { row: probe, unit: probe.unit, samples };
}
