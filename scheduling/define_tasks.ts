import { checkFunction, refusal } from "../_internal/check.ts";
import { workerScope } from "../_internal/runtime/worker_scope.ts";
import { define } from "./_pool/definition.ts";
import { offerToServe } from "./_pool/worker/handshake.ts";
import type { TaskContext, TaskFunctions, TaskSet } from "./task_types.ts";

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
  offerToServe(define(set, url, functions));
  return set;
}
