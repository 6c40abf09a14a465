import { checkFunction, refusal } from "../_internal/check.ts";
import type { TaskSignal } from "../_internal/types.ts";
import { workerScope } from "../_internal/runtime/worker_scope.ts";
import { define } from "./_pool/definition.ts";

/** `this` inside a task. */
export interface TaskContext {
  /**
   * Aborts when the task's future is cancelled, times out or is completed by hand. It also ends
   * a blocking wait that it is passed to, such as `lockSync({ signal })`.
   */
  readonly signal: TaskSignal;
  /** For a durable task, an id that is the same on every attempt. Otherwise `undefined`. */
  readonly id: string | undefined;
  /** Throws the signal's reason if the task is cancelled. It works inside a synchronous loop. */
  throwIfCancelled(): void;
  /** Marks buffers of the result, or of the next item yielded, to be moved and not copied. */
  transfer<T>(result: T, buffers: readonly object[]): T;
}

/** Tasks, by name. */
// deno-lint-ignore no-explicit-any
export type TaskFunctions = Record<string, (...args: any[]) => unknown>;

/** What {@linkcode defineTasks} returns, and a `WorkerPool` runs. */
export interface TaskSet<F extends TaskFunctions> {
  /** The module that each worker loads. */
  readonly url: string;
  /** The tasks, as they were given. */
  readonly functions: F;
  /**
   * Whether this thread is a worker that was started to load this module. A script that both
   * defines tasks and creates their pool must create it only where this is false.
   */
  readonly isWorker: boolean;
}

/**
 * Names the functions that a `WorkerPool` can run. Call it at the top level of a module, after
 * any top-level `await`. That module is the entry of each worker.
 *
 * @example Usage
 * ```ts
 * import { defineTasks, WorkerPool } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * // Usually `export default`, in a module of its own.
 * const tasks = defineTasks(import.meta.url, {
 *   add: (a: number, b: number) => a + b,
 * });
 *
 * if (!tasks.isWorker) {
 *   await using pool = new WorkerPool(tasks);
 *   assertEquals(await pool.submit("add", [1, 2]), 3);
 * }
 * ```
 *
 * @param url The module's own `import.meta.url`.
 * @param functions The tasks. Inside each, `this` is a {@linkcode TaskContext}.
 */
export function defineTasks<F extends TaskFunctions>(
  url: string,
  functions: F & ThisType<TaskContext>,
): TaskSet<F> {
  const action = "define tasks";
  // workerd has no `import.meta.url`, and no workers to need it.
  if (url !== undefined && !(typeof url === "string" && URL.canParse(url))) {
    throw new TypeError(refusal(action, "url must be import.meta.url", url));
  }
  if (typeof functions !== "object" || functions === null) {
    throw new TypeError(
      refusal(action, "functions must be an object", functions),
    );
  }
  for (const [name, task] of Object.entries(functions)) {
    checkFunction(action, `the task "${name}"`, task);
  }
  const isWorker = workerScope()?.ancestry.at(-1) === url && url !== undefined;
  const set = Object.freeze({ url, functions, isWorker });
  define(set, url, functions);
  return set;
}
