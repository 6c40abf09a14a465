/**
 * Executors: task scopes, pools of tasks and of workers, and a scheduler.
 *
 * @module
 */

export type {
  SyncWaitOptions,
  TaskSignal,
  WaitOptions,
} from "../_internal/types.ts";
export { CompletableFuture } from "../futures/completable_future.ts";
export type {
  CancelOptions,
  CombineOptions,
  Executor,
  Task,
} from "../futures/types.ts";
export {
  CancellationError,
  DeadlockError,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
} from "../_internal/errors.ts";
export * from "./completion_service.ts";
export * from "./define_tasks.ts";
export * from "./scheduled_executor.ts";
export * from "./task_pool.ts";
export type * from "./task_types.ts";
export * from "./task_scope.ts";
export * from "./types.ts";
export * from "./worker_pool.ts";
export type * from "./worker_pool_types.ts";
