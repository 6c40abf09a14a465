/**
 * Executors: pools of tasks and of workers, and a scheduler.
 *
 * @module
 */

export {
  RejectedExecutionError,
  WorkerLostError,
} from "../_internal/errors.ts";
export * from "./completion_service.ts";
export * from "./define_tasks.ts";
export * from "./scheduled_executor.ts";
export * from "./task_pool.ts";
export * from "./types.ts";
export * from "./worker_pool.ts";
