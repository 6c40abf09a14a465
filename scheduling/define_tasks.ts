import {
  checkFunction,
  checkOptional,
  checkOptions,
  refusal,
} from "../_internal/check.ts";
import { define } from "./_pool/definition.ts";
import { isWorkerFor } from "./_pool/identity.ts";
import { offerToServe } from "./_pool/worker/handshake.ts";
import type {
  DefineTasksOptions,
  TaskContext,
  TaskFunctions,
  TaskSet,
} from "./task_types.ts";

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
 * @param functions The tasks. Inside each, `this` is a {@linkcode TaskContext} with the worker's `state`.
 * @param options How a worker makes and disposes of its state, and the classes that instances keep.
 * @throws {TypeError} If `url` is not a URL, a task or a hook is not a function, or a listed class is not a class.
 */
export function defineTasks<
  F extends TaskFunctions,
  D = undefined,
  S = undefined,
>(
  url: string,
  functions: F & ThisType<TaskContext & { readonly state: S }>,
  options?: DefineTasksOptions<D, S>,
): TaskSet<F, D> {
  const action = "define tasks";
  // workerd and CommonJS bundles have no `import.meta.url`.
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
  checkOptions(action, options);
  const { init, dispose } = options ?? {};
  checkOptional(action, "init", init, "function");
  checkOptional(action, "dispose", dispose, "function");
  if (options?.classes !== undefined) checkClasses(action, options.classes);
  const isWorker = isWorkerFor(url, Object.keys(functions));
  const set = Object.freeze({ url, functions, isWorker, ...init && { init } });
  offerToServe(
    define(
      set,
      url,
      functions,
      options as DefineTasksOptions<unknown, unknown>,
    ),
  );
  return set;
}

function checkClasses(action: string, classes: unknown): void {
  if (
    typeof classes !== "object" || classes === null || Array.isArray(classes)
  ) {
    const rule = "classes must be an object, such as { Point }";
    throw new TypeError(refusal(action, rule, classes));
  }
  for (const [name, type] of Object.entries(classes)) {
    if (typeof type !== "function" || typeof type.prototype !== "object") {
      const rule = `the class "${name}" must be a constructor`;
      throw new TypeError(refusal(action, rule, type));
    }
  }
}
