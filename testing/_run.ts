// One run of a test: it takes steps until the test has settled, and then clears up.

import { CancellationError, DeadlockError } from "../_internal/errors.ts";
import { setRealTimeout } from "../_internal/runtime/platform.ts";
import { describeThrown, Report } from "./_report.ts";
import type { Sandbox } from "./_sandbox.ts";
import { Scheduler } from "./_scheduler.ts";
import { SimulationError } from "./simulation_error.ts";

/** Real milliseconds to wait for real I/O, when nothing simulated can go on. */
const IO_GRACE_MS = 1000;
/** Most steps for what the test leaves running, and for a failed run to unwind. */
const CLOSING_STEPS = 200;

export interface RunOptions {
  readonly body: (run: Run) => unknown;
  readonly maxPause: number;
  readonly maxSteps: number;
}

function runEnded(): Error {
  return new CancellationError("Cannot go on waiting as the run has ended");
}

export class Run {
  readonly #sandbox: Sandbox;
  readonly #options: RunOptions;
  readonly #seed: number;
  readonly #scheduler: Scheduler;
  readonly #report = new Report();
  #isSettled = false;
  #failure: SimulationError | undefined;

  constructor(
    sandbox: Sandbox,
    options: RunOptions,
    seed: number,
    delaysGrants: boolean,
  ) {
    this.#sandbox = sandbox;
    this.#options = options;
    this.#seed = seed;
    this.#scheduler = new Scheduler(sandbox, seed, delaysGrants);
  }

  get steps(): number {
    return this.#report.count;
  }

  get choices(): number {
    return this.#scheduler.strategy.choices;
  }

  get wasBlockedByDelay(): boolean {
    return this.#scheduler.wasBlockedByDelay;
  }

  pause(label: string | undefined): Promise<void> {
    if (this.#sandbox.guest !== this.#scheduler) {
      throw new TypeError(
        "Cannot pause as this run of the simulation has ended",
      );
    }
    return this.#scheduler.pause(label, this.#options.maxPause);
  }

  /** Gives the failure, if there is one. */
  async execute(): Promise<SimulationError | undefined> {
    const sandbox = this.#sandbox;
    const { waits } = this.#scheduler;
    sandbox.guest = this.#scheduler;
    sandbox.onRejection = (reason) =>
      this.#failWith("An unhandled rejection", reason);
    this.#scheduler.nextTurn(() => this.#startTest());
    await this.#runTest();
    await this.#runLeftovers();
    if (this.#failure !== undefined) await this.#unwind();
    // Deno 2.5 reports an unhandled rejection one turn late.
    await sandbox.turn();
    sandbox.guest = undefined;
    waits.interrupt(runEnded);
    waits.forgetPools();
    return this.#failure;
  }

  async #startTest(): Promise<void> {
    try {
      await this.#options.body(this);
    } catch (error) {
      this.#failWith("The test failed", error);
    }
    this.#isSettled = true;
  }

  async #runTest(): Promise<void> {
    const { maxSteps } = this.#options;
    while (!this.#isSettled && this.#failure === undefined) {
      if (this.#report.count >= maxSteps) {
        return this.#failAsStuck(
          `it has taken ${maxSteps} steps, its maxSteps`,
        );
      }
      if (this.#step(true)) await this.#sandbox.turn();
      else if (!await this.#awaitRealIO()) return this.#failAsDeadlock();
    }
  }

  async #runLeftovers(): Promise<void> {
    const { agenda, waits } = this.#scheduler;
    for (let i = 0; i < CLOSING_STEPS && this.#failure === undefined; i++) {
      if (!this.#step(false)) {
        if (agenda.isEmpty && waits.hasLockCycle) this.#failAsDeadlock();
        return;
      }
      await this.#sandbox.turn();
    }
  }

  /** Lets `finally` blocks run, so that what outlives the run is not left locked or open. */
  async #unwind(): Promise<void> {
    const { waits } = this.#scheduler;
    for (let i = 0; i < CLOSING_STEPS; i++) {
      const mayIdle = !this.#isSettled;
      const didAnything = this.#step(false) || waits.interrupt(runEnded) ||
        this.#step(mayIdle);
      if (!didAnything) return;
      await this.#sandbox.turn();
    }
  }

  /** False if there is none to take. */
  #step(mayIdle: boolean): boolean {
    const { agenda, tasks } = this.#scheduler;
    tasks.assign();
    const step = agenda.next(mayIdle);
    if (step === undefined) return false;
    this.#report.record(step, agenda.now);
    if (step.actor.task !== undefined) tasks.wake(step.actor);
    try {
      step.take();
    } catch (error) {
      this.#failWith("A callback threw", error);
    }
    return true;
  }

  /** Whether something outside the simulation has let the run go on. */
  async #awaitRealIO(): Promise<boolean> {
    const { agenda, waits } = this.#scheduler;
    const limit = waits.hasLockCycle ? IO_GRACE_MS / 10 : IO_GRACE_MS;
    for (let ms = 1, waited = 0; waited < limit; waited += ms++) {
      await new Promise<void>((resolve) => setRealTimeout(resolve, ms));
      if (this.#isSettled || this.#failure || !agenda.isEmpty) return true;
    }
    return false;
  }

  #failAsDeadlock(): void {
    this.#failAsStuck("it is in a deadlock");
  }

  #failAsStuck(reason: string): void {
    const steps = this.#report.steps();
    const waits = this.#report.waits(this.#scheduler.waits) ||
      "\n  Nothing waits on this library. Look for a promise that nobody resolves, a loop with no end, or slow real I/O.";
    const message = `Cannot finish the run as ${reason}:${waits}`;
    this.#fail(message, steps, new DeadlockError(message));
  }

  #failWith(headline: string, cause: unknown): void {
    if (this.#failure !== undefined) return;
    const message = `${headline}: ${describeThrown(cause).trimEnd()}`;
    this.#fail(message, this.#report.steps(), cause);
  }

  #fail(problem: string, steps: string, cause: unknown): void {
    const seed = this.#seed;
    this.#failure = new SimulationError(
      `${problem}\n\n${steps}\n\nReplay it with { seed: ${seed} }.`,
      { seed, cause },
    );
  }
}
