// Explores the schedules of the scenarios, or replays one.
//
//   deno task explore [--ci] [--seed N] [--random N] [--bail] [prefix of a name…]
//   deno task explore --replay SCHEDULE name

import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { usableCores } from "./cores.ts";
import { ScheduleFailure, Supervisor } from "./supervisor.ts";
import type { Scenario } from "./scenario.ts";

const PREEMPTIONS = 2;
const RANDOM_ONLY_FACTOR = 3;
/**
 * For each scenario: how many random schedules, the most that one search may take, and the size
 * below which it is searched with one more preemption.
 */
const CI = { random: 1000, limit: 1_000_000, smallEnoughForMore: 0 };
const DEEP = { random: 20_000, limit: 20_000_000, smallEnoughForMore: 3000 };

const { values: flags, positionals: prefixes } = parseArgs({
  args: Deno.args,
  allowPositionals: true,
  options: {
    ci: { type: "boolean" },
    bail: { type: "boolean" },
    seed: { type: "string" },
    random: { type: "string" },
    replay: { type: "string" },
    scenarios: { type: "string" },
  },
});

function refuse(message: string): never {
  console.error(message);
  Deno.exit(2);
}

function wholeNumber(flag: "seed" | "random", otherwise: number) {
  const text = flags[flag] ?? String(otherwise);
  if (/^\d{1,9}$/.test(text)) return Number(text);
  refuse(
    `Cannot explore as --${flag} must be a whole number below a billion: received "${text}"`,
  );
}

const size = flags.ci ? CI : DEEP;
const randomCount = wholeNumber("random", size.random);
// CI gives the same verdict on the same code. Each deep run looks somewhere new.
const seed = wholeNumber("seed", flags.ci ? 1 : Date.now() % 1e9);
const module = flags.scenarios === undefined
  ? import.meta.resolve("./scenarios/mod.ts")
  : pathToFileURL(flags.scenarios).href;
const all: Scenario[] = (await import(module)).default;

const count = (n: number) => n.toLocaleString("en-US");
const secondsSince = (start: number) =>
  `${((performance.now() - start) / 1000).toFixed(1)} s`;

function report(scenario: Scenario, error: unknown) {
  if (!(error instanceof ScheduleFailure)) throw error;
  console.log(`FAILED ${scenario.name}: ${error.message}`);
  if (error.schedule === undefined || flags.replay !== undefined) return;
  const source = flags.scenarios ? ` --scenarios ${flags.scenarios}` : "";
  console.log(
    `  deno task explore${source} --replay ${error.schedule} ${scenario.name}`,
  );
}

async function replay(schedule: string) {
  const scenario = all.find(({ name }) => name === prefixes[0]) ??
    refuse(`Cannot replay as no scenario has the name "${prefixes[0] ?? ""}"`);
  const supervisor = new Supervisor(undefined);
  try {
    await supervisor.assign(module, scenario, true);
    await supervisor.replay(schedule);
    console.log(`ok ${scenario.name}: this schedule passes`);
    return true;
  } catch (error) {
    if (error instanceof TypeError) refuse(error.message);
    report(scenario, error);
    return false;
  }
}

/** Raises the bound step by step, so that a failure is a simple one. Each search repeats the last. */
async function exhaust(supervisor: Supervisor, scenario: Scenario) {
  const least = scenario.preemptions?.[flags.ci ? "ci" : "deep"] ?? PREEMPTIONS;
  for (let bound = 0;; bound++) {
    const { schedules, isExhausted } = await supervisor.exhaust(
      bound,
      size.limit,
    );
    if (!isExhausted) {
      throw new ScheduleFailure({
        message: `Too large: over ${
          count(schedules)
        } schedules with ${bound} preemptions`,
      });
    }
    const goesOn = bound < least ||
      bound === PREEMPTIONS && schedules < size.smallEnoughForMore;
    if (!goesOn) return { bound, schedules };
  }
}

async function explore(supervisor: Supervisor, scenario: Scenario) {
  const start = performance.now();
  await supervisor.assign(module, scenario);
  const { bound, schedules } = scenario.isRandomOnly
    ? { bound: undefined, schedules: 0 }
    : await exhaust(supervisor, scenario);
  const random = await supervisor.sample(
    seed,
    randomCount * (scenario.isRandomOnly ? RANDOM_ONLY_FACTOR : 1),
  );
  const missed = scenario.reaches?.find((what) =>
    !supervisor.reached.has(what)
  );
  if (missed !== undefined) {
    throw new ScheduleFailure({ message: `No schedule reaches "${missed}"` });
  }
  const extent = bound === undefined
    ? "none systematic"
    : `all ${count(schedules).padStart(9)} with preemptions <= ${bound}`;
  const caveat = (bound ?? 0) < PREEMPTIONS
    ? ` (${PREEMPTIONS} NOT exhausted)`
    : "";
  console.log(
    `ok ${scenario.name.padEnd(38)} ${extent}${caveat}, ${
      count(random)
    } random, ${secondsSince(start)}`,
  );
  return { schedules, random };
}

async function exploreAll() {
  const unknown = prefixes.find((prefix) =>
    !all.some(({ name }) => name.startsWith(prefix))
  );
  if (unknown !== undefined) {
    refuse(`Cannot explore as no scenario's name starts with "${unknown}"`);
  }
  const queue = all.filter(({ name }) =>
    prefixes.length === 0 || prefixes.some((prefix) => name.startsWith(prefix))
  );
  const start = performance.now();
  const total = { passed: 0, failed: 0, systematic: 0, random: 0 };
  const { promise: bailed, resolve: bail } = Promise.withResolvers<void>();
  const supervisors = usableCores().map(async (core) => {
    const supervisor = new Supervisor(core);
    for (let scenario; (scenario = queue.shift());) {
      try {
        const { schedules, random } = await explore(supervisor, scenario);
        total.systematic += schedules;
        total.random += random;
        total.passed++;
      } catch (error) {
        report(scenario, error);
        total.failed++;
        if (flags.bail) return bail();
      }
    }
  });
  await Promise.race([Promise.all(supervisors), bailed]);
  const { passed, failed, systematic, random } = total;
  console.log(
    `${count(systematic + random)} schedules in ${secondsSince(start)}: ${
      count(systematic)
    } systematic, ${count(random)} random with --seed ${seed}`,
  );
  console.log(`${passed} passed, ${failed} failed`);
  return failed === 0;
}

const isOk =
  await (flags.replay === undefined ? exploreAll() : replay(flags.replay));
Deno.exit(isOk ? 0 : 1);
