// Whether a pool runs on workers or on its own thread.

import { refusal } from "../../_internal/check.ts";
import { missingForWorkers } from "../../_internal/runtime/workers.ts";
import { simulator } from "../../_internal/simulator.ts";
import type { WorkerPoolOptions } from "../worker_pool_types.ts";
import type { Definition } from "./definition.ts";
import { descendsFrom } from "./identity.ts";

const NO_URL =
  "its task module has no import.meta.url, as in a CommonJS or IIFE bundle: bundle it as an ES module, or pass createWorker";

let hasWarned = false;

export function chooseMode(
  action: string,
  options: Pick<WorkerPoolOptions, "mode" | "createWorker"> | undefined,
  definition: Definition,
): "workers" | "inline" {
  const { mode = "auto", createWorker } = options ?? {};
  if (mode === "inline") return mode;
  if (mode !== "auto" && mode !== "workers") {
    throw new TypeError(
      refusal(action, 'mode must be "auto", "workers" or "inline"', mode),
    );
  }
  if (simulator()) return "inline";
  const missing = missingForWorkers();
  if (missing !== undefined) {
    if (mode === "auto") return "inline";
    throw new TypeError(
      `Cannot ${action} with workers as this runtime has no ${missing}`,
    );
  }
  if (definition.url === undefined && createWorker === undefined) {
    if (mode === "workers") {
      throw new TypeError(`Cannot ${action} with workers as ${NO_URL}`);
    }
    if (!hasWarned) {
      console.warn(
        `Latchwork: a WorkerPool has no workers, and runs its tasks on this thread, as ${NO_URL}. To keep it so, pass mode: "inline".`,
      );
    }
    hasWarned = true;
    return "inline";
  }
  if (descendsFrom(definition)) {
    throw new TypeError(
      `Cannot ${action} for ${
        definition.url ?? "these tasks"
      } as this thread is one of its workers, and each would start more: define the tasks in a module of their own, or create the pool only if (!tasks.isWorker)`,
    );
  }
  return "workers";
}
