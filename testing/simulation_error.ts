/**
 * A run of `simulate` failed. The message lists its steps. The `cause` is what
 * the run threw, or a `DeadlockError` if it could not go on.
 *
 * @example Usage
 * ```ts
 * import { simulate, SimulationError } from "@latchwork/concurrent/testing";
 * import { assertEquals, assertRejects } from "@std/assert";
 *
 * const error = await assertRejects(
 *   () => simulate(() => assertEquals(1, 2), { seed: 7 }),
 *   SimulationError,
 * );
 * assertEquals(error.seed, 7);
 * ```
 */
export class SimulationError extends Error {
  /** Always `"SimulationError"`. */
  override readonly name: string = "SimulationError";
  /** Given to `simulate`, it makes the failed run the first. */
  readonly seed: number;

  /** `simulate` creates these. */
  constructor(message: string, options: { seed: number; cause?: unknown }) {
    super(message, options);
    this.seed = options.seed;
  }
}
