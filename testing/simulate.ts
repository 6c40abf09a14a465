import {
  checkDuration,
  checkFunction,
  checkInteger,
  checkOptional,
  checkOptions,
} from "../_internal/check.ts";
import { simulator } from "../_internal/simulator.ts";
import { Run, type RunOptions } from "./_run.ts";
import { Sandbox } from "./_sandbox.ts";
import { Seeds } from "./_strategy.ts";

/** What {@linkcode simulate} gives each run of a test. */
export interface Simulation {
  /**
   * Stands in for I/O: resolves whenever this run's schedule chooses. The
   * `label` appears in the list of steps.
   *
   * @throws {TypeError} If `label` is not a string, or the run has ended.
   */
  pause(label?: string): Promise<void>;
}

/** Options of {@linkcode simulate}. */
export interface SimulateOptions {
  /** How many schedules to try. Default: 1000. */
  runs?: number;
  /** The seed of the first run, which decides those of the others. Default: a random one. */
  seed?: number;
  /** Most virtual milliseconds that a pause takes. A timer due within them may fire first. Default: 500. */
  maxPause?: number;
  /** A run that takes more steps fails as endless. Default: 100 000. */
  maxSteps?: number;
}

/** What {@linkcode simulate} gives when every run has passed. */
export interface SimulateResult {
  /** How many schedules were tried. */
  runs: number;
}

/** Simulations take turns, since an unhandled rejection does not say whose it is. */
let lastSimulation: Promise<unknown> | undefined;

/**
 * Runs `test` again and again on this thread, each time under another seeded
 * order of pauses and of this library's grants, tasks and timers. The clock is
 * virtual, and worker pools run inline. Create all that the test uses inside it.
 *
 * It rejects with a `SimulationError` at the first failure, unhandled rejection
 * or deadlock. That error lists the steps, and its `seed` replays them.
 *
 * @example Find a lost update
 * ```ts
 * import { simulate, SimulationError } from "@latchwork/concurrent/testing";
 * import { assertEquals, assertRejects } from "@std/assert";
 *
 * await assertRejects(() =>
 *   simulate(async (sim) => {
 *     let count = 0;
 *     async function increment() {
 *       await sim.pause("read");
 *       const before = count;
 *       await sim.pause("write");
 *       count = before + 1;
 *     }
 *     await Promise.all([increment(), increment()]);
 *     assertEquals(count, 2);
 *   }), SimulationError);
 * ```
 *
 * @throws {TypeError} If an argument has the wrong type, or the caller is itself being simulated.
 * @throws {RangeError} If an option is out of range.
 */
export function simulate(
  test: (sim: Simulation) => unknown,
  options?: SimulateOptions,
): Promise<SimulateResult> {
  const action = "simulate";
  checkFunction(action, "test", test);
  checkOptions(action, options);
  const { runs = 1000, seed, maxPause = 500, maxSteps = 100_000 } = options ??
    {};
  checkInteger(action, "runs", runs, 1);
  if (seed !== undefined) {
    checkInteger(action, "seed", seed, 0, Number.MAX_SAFE_INTEGER);
  }
  checkDuration(action, "maxPause", maxPause);
  checkInteger(action, "maxSteps", maxSteps, 1);
  if (simulator() !== undefined) {
    throw new TypeError("Cannot simulate as the caller is inside a simulation");
  }
  const body = (run: Run) =>
    test({
      pause(label) {
        checkOptional("pause", "label", label, "string");
        return run.pause(label);
      },
    });
  const result = Promise.resolve(lastSimulation).then(() =>
    search(runs, new Seeds(seed), { body, maxPause, maxSteps })
  );
  lastSimulation = result.catch(() => {});
  // A promise of its own, so that a failure that nobody awaits is still reported.
  return result.then(() => ({ runs }));
}

async function search(
  runs: number,
  seeds: Seeds,
  options: RunOptions,
): Promise<void> {
  const sandbox = new Sandbox();
  try {
    sandbox.open();
    for (let i = 0; i < runs; i++) {
      let run = new Run(sandbox, options, seeds.current, true);
      let failure = await run.execute();
      if (failure !== undefined && run.wasBlockedByDelay) {
        run = new Run(sandbox, options, seeds.current, false);
        failure = await run.execute();
      }
      if (failure !== undefined) throw failure;
      seeds.advance(run.steps, run.choices);
    }
  } finally {
    sandbox.close();
  }
}
