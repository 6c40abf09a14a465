// Turns a row into a `deno bench` group. Given a plan, as main.ts does, it registers only the
// planned contenders, round after round, so that they take turns.

import {
  atATenth,
  contendersOf,
  OURS,
  type Row,
  type Setup,
  sleep,
} from "./row.ts";

/** Does the row's `operations`, and throws if a result is wrong. */
export type Run = () => unknown;

export interface Group extends Row<Run> {
  operations: number;
  /** Rounds for ours and the floors, of which the median counts. Default: 11. */
  rounds?: number;
  /**
   * For runs so short that one pre-emption would swamp their mean: a round is at least this many,
   * and counts as their 75th percentile. Otherwise it is the mean of at least two.
   */
  runs?: number;
  /** Untimed milliseconds before each run. */
  pause?: number;
  /** Whether it starts threads, which takes permissions. */
  threads?: boolean;
  /** Whether the contenders disturb each other, so that each has a new process for every round. */
  apart?: boolean;
}

export interface Plan {
  name: string;
  contenders: string[];
  rounds: number;
}

/** Every group that has been defined. */
export const groups: Group[] = [];

const WARM_UP_MS = 500;
const PLAN_FLAG = "--plan=";
const planArgument = Deno.args.find((arg) => arg.startsWith(PLAN_FLAG));
const plan: Plan | undefined = planArgument &&
  JSON.parse(planArgument.slice(PLAN_FLAG.length));

export function toArgument(plan: Plan): string {
  return PLAN_FLAG + JSON.stringify(plan);
}

const isPermitted = (["read", "env", "sys"] as const).every((name) =>
  Deno.permissions.querySync({ name }).state === "granted"
);
if (!isPermitted) {
  console.error("Skipping what needs threads or npm: pass -A to run it");
}

let stack = new AsyncDisposableStack();
const prepared = new Map<Setup<Run>, Run>();

/** Contenders that take turns stay up together. Otherwise each replaces the last. */
async function prepare(setup: Setup<Run>): Promise<Run> {
  if (!prepared.has(setup)) {
    if (plan === undefined) {
      await stack.disposeAsync();
      stack = new AsyncDisposableStack();
      prepared.clear();
    }
    const run = await setup(stack);
    prepared.set(setup, run);
    // Until then the compiler's threads compete for the cores, and much of the code is interpreted.
    for (const end = performance.now() + WARM_UP_MS; performance.now() < end;) {
      await run();
    }
  }
  return prepared.get(setup)!;
}

function register(
  group: Group,
  name: string,
  options: Partial<Deno.BenchDefinition>,
): void {
  const setup = contendersOf(group)[name]!;
  Deno.bench({
    name,
    group: `${group.name} (${group.operations} operations)`,
    ...options,
    async fn(timer) {
      const run = await prepare(setup);
      if (group.pause) await sleep(group.pause);
      timer.start();
      await run();
      timer.end();
    },
  });
}

export function group(group: Group): void {
  groups.push(group);
  // `deno bench` makes one untimed run more than `warmup`, and one timed run more than `n`.
  const oneRound = { n: (group.runs ?? 2) - 1, warmup: 0 };
  if (plan === undefined) {
    for (const name of Object.keys(contendersOf(group))) {
      const isPeer = name in (group.peers ?? {});
      // Importing bluebird reads the environment.
      const needsPermission = group.threads || isPeer || name === "bluebird";
      const isSlow = isPeer || (group.rounds ?? Infinity) <= 5;
      register(group, name, {
        baseline: name === OURS,
        ignore: needsPermission && !isPermitted,
        ...isSlow && oneRound,
      });
    }
  } else if (plan.name === group.name) {
    for (let round = 0; round < plan.rounds; round++) {
      for (const name of plan.contenders) {
        register(group, name, oneRound);
      }
    }
  }
}

function tenTimes(setup: Setup<Run>): Setup<Run> {
  return async (stack) => {
    const run = await setup(stack);
    return async () => {
      for (let i = 0; i < 10; i++) await run();
    };
  };
}

/** The cost of `ours` at `size` beside its cost at a tenth of that, on the same total. */
export function growth(
  row: Pick<Group, "name" | "threads"> & { work: string; size: number },
  ours: (size: number) => Setup<Run>,
  atMost?: number,
): void {
  const against = "a tenth of the size";
  group({
    ...row,
    operations: row.size,
    rounds: 5,
    ours: ours(row.size),
    floors: { [against]: tenTimes(ours(row.size / 10)) },
    targets: atMost === undefined ? [] : [{ against, atMost }],
  });
}

/** `growth`, judged by that of a reference, since the collector makes all code dearer with size. */
export function growthBeside(
  row: Pick<Group, "name"> & { work: string; size: number },
  ours: (size: number) => Setup<Run>,
  [name, reference]: [string, (size: number) => Setup<Run>],
): void {
  group({
    ...row,
    operations: row.size,
    rounds: 5,
    ours: ours(row.size),
    floors: {
      [atATenth(OURS)]: tenTimes(ours(row.size / 10)),
      [name]: reference(row.size),
      [atATenth(name)]: tenTimes(reference(row.size / 10)),
    },
    targets: [{ growsLike: name, atMost: 1.3 }],
  });
}
