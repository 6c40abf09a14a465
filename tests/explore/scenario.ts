// What a scenario is.

import type { Thread } from "./thread.ts";

// deno-lint-ignore no-explicit-any
export interface Scenario<Shared = any> {
  /** One word, for the command line. */
  readonly name: string;
  /** Makes primitives and shared buffers, once. Each schedule gets fresh objects over fresh memory. */
  shared(): Shared;
  readonly threads: ((shared: Shared, thread: Thread) => unknown)[];
  /** Each thread starts only when those before it can do no more, which fixes their order in a line. */
  readonly startsInTurn?: boolean;
  /** Runs when every thread has ended. */
  finally?(shared: Shared, thread: Thread): void;
  /** What some schedule must pass to `Thread.reach`, or the scenario misses its point. */
  readonly reaches?: string[];
  /**
   * The thread that may be killed before any of its steps. All threads are then pool workers, and a
   * third one starts only when the victim has ended.
   */
  readonly victim?: number;
  /** How long all threads may sleep until one wakes unasked. With a victim, only after its death. */
  readonly safetyNetMs?: number;
  /** It picks its operations as it goes, which makes too many schedules for any but random ones. */
  readonly isRandomOnly?: boolean;
  /** For a scenario too large for two preemptions: how many each kind of run exhausts. */
  readonly preemptions?: { readonly ci: number; readonly deep: number };
}

export function scenario<Shared>(definition: Scenario<Shared>): Scenario {
  return definition;
}
