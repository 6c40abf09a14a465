/**
 * Locks, periodic jobs and durable flows across machines, on PostgreSQL or Deno KV. You pass in
 * the database client.
 *
 * @module
 */

export {
  CancellationError,
  DeadlockError,
  IllegalLockStateError,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
} from "../_internal/errors.ts";
export * from "./distributed_lock.ts";
export type * from "./distributed_lock_guard.ts";
export type * from "./flow.ts";
export * from "./flow_builder.ts";
export * from "./flow_client.ts";
export type * from "./flow_inspection.ts";
export type * from "./flow_options.ts";
export * from "./flow_runner.ts";
export * from "./kv_lease_store.ts";
export * from "./lease_lost_error.ts";
export type * from "./lease_store.ts";
export * from "./once_per_tick.ts";
export type * from "./pg_boss_client.ts";
export * from "./postgres_lease_store.ts";
