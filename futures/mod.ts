/**
 * Futures that compose, time out and cancel, after Java's `CompletableFuture`.
 *
 * @module
 */

export {
  CancellationError,
  DeadlockError,
  TimeoutError,
} from "../_internal/errors.ts";
export type { WaitOptions } from "../_internal/types.ts";
export { CompletableFuture } from "./completable_future.ts";
export { SingleFlight } from "./single_flight.ts";
export type { CancelOptions, CombineOptions, Executor, Task } from "./types.ts";
