// The sets of tasks that this thread has defined, and how a worker comes to serve one of them.

import {
  type WorkerScope,
  workerScope,
} from "../../_internal/runtime/worker_scope.ts";
import { asMessage, type Hello, type Setup } from "./transport/protocol.ts";
import { WorkerLoop } from "./worker/loop.ts";
import type { TaskFunctions } from "../define_tasks.ts";

export interface Definition {
  readonly url: string;
  /** Tells apart the sets of one module, which a bundle may have several of. */
  readonly ordinal: number;
  readonly indexes: ReadonlyMap<string, number>;
  readonly functions: TaskFunctions[string][];
  /** How long after its start this thread came to the definition. */
  readonly loadMs: number;
}

const definitions = new WeakMap<object, Definition>();
const counts = new Map<string, number>();

// The rest is used only on a worker.
const candidates: Definition[] = [];
let loop: WorkerLoop | undefined;

export function definitionOf(set: unknown): Definition | undefined {
  return definitions.get(set as object);
}

export function define(set: object, url: string, tasks: TaskFunctions): void {
  const ordinal = counts.get(url) ?? 0;
  counts.set(url, ordinal + 1);
  const definition = {
    url,
    ordinal,
    indexes: new Map(Object.keys(tasks).map((name, i) => [name, i])),
    functions: Object.values(tasks),
    loadMs: performance.now(),
  };
  definitions.set(set, definition);
  const scope = workerScope();
  if (scope === undefined || loop !== undefined) return;
  if (candidates.push(definition) === 1) {
    scope.listen((data) => onMessage(scope, data));
  }
  // The answer comes in a later turn, when the rest of the module has run.
  scope.post({ latchwork: "hello" } satisfies Hello);
}

function onMessage(scope: WorkerScope, data: unknown): void {
  const message = asMessage(data);
  if (loop !== undefined) {
    return loop.onMessage(message?.latchwork === "call" ? message : undefined);
  }
  if (message?.latchwork === "setup") serve(scope, message);
}

/** The pool repeats its setup until the worker is ready, so one that comes too soon is dropped. */
function serve(scope: WorkerScope, setup: Setup): void {
  const found = candidates.find(({ url, ordinal }) =>
    url === setup.url && ordinal === setup.ordinal
  );
  if (found === undefined) return;
  const functions = setup.names.map((name) =>
    found.functions[found.indexes.get(name) ?? -1] ?? (() => {
      throw new TypeError(
        `Cannot run the task "${name}" as ${found.url} does not define it on a worker`,
      );
    })
  );
  loop = new WorkerLoop(scope, setup, functions);
}
