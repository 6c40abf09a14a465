// How a worker comes to serve one of the sets of tasks that its module defines.

import { shareWarnings } from "../../../_internal/codec/mod.ts";
import {
  overhear,
  type WorkerScope,
  workerScope,
} from "../../../_internal/runtime/worker_scope.ts";
import type { Definition } from "../definition.ts";
import { setsMeantBy } from "../identity.ts";
import {
  AMBIGUOUS,
  asMessage,
  type Hello,
  NAMELESS,
  type Setup,
  WorkerStatus,
} from "../transport/protocol.ts";
import { WorkerLoop } from "./loop.ts";

const candidates: Definition[] = [];
let loop: WorkerLoop | undefined;
let isWatching = false;

/** On a pool's worker, tells the pool that there are tasks to serve. One that has lost its name tells it that. */
export function offerToServe(definition: Definition): void {
  const scope = workerScope();
  if (scope === undefined) return watchForPool();
  if (loop !== undefined) return;
  if (candidates.push(definition) === 1) {
    scope.listen((data) => onMessage(scope, data));
  }
  // The answer comes in a later turn, when the rest of the module has run.
  scope.post({ latchwork: "hello" } satisfies Hello);
}

function watchForPool(): void {
  if (isWatching) return;
  isWatching = true;
  overhear((data) => {
    const message = asMessage(data);
    if (message?.latchwork !== "setup") return;
    new WorkerStatus(message.status).raise(NAMELESS);
  });
}

function onMessage(scope: WorkerScope, data: unknown): void {
  const message = asMessage(data);
  if (loop !== undefined) return loop.onMessage(message);
  if (message?.latchwork === "setup") serve(scope, message);
}

/** The pool repeats its setup until the worker is ready, so one that comes too soon is dropped. */
function serve(scope: WorkerScope, setup: Setup): void {
  const [found, another] = setsMeantBy(setup, candidates);
  if (found === undefined) return;
  if (another) return new WorkerStatus(setup.status).raise(AMBIGUOUS);
  const functions = setup.names.map((name) =>
    found.functions[found.indexes.get(name) ?? -1] ?? (() => {
      throw new TypeError(
        `Cannot run the task "${name}" as ${found.url} does not define it on a worker`,
      );
    })
  );
  shareWarnings(setup.warnings);
  loop = new WorkerLoop(scope, setup, functions, found);
}
