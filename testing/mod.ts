/**
 * Finds races and deadlocks in your own code, by running a test under many schedules.
 *
 * @module
 */

export { CancellationError, DeadlockError } from "../_internal/errors.ts";
export {
  simulate,
  type SimulateOptions,
  type SimulateResult,
  type Simulation,
} from "./simulate.ts";
export { SimulationError } from "./simulation_error.ts";
