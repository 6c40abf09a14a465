// How a worker tells which set of tasks it was started for.
//
// A set is known by its module's URL and its place in that module. A bundler gives the worker of a
// `createWorker` a file of its own, where both differ, so there the names of the tasks stand in.

import { workerScope } from "../../_internal/runtime/worker_scope.ts";
import type { Definition } from "./definition.ts";
import type { Setup } from "./transport/protocol.ts";

function signatureOf(names: Iterable<string>): string {
  return JSON.stringify([...names]);
}

function ancestry(): readonly string[] {
  return workerScope()?.ancestry ?? [];
}

/** The ancestry of a worker that this thread starts. */
export function ancestryFor(
  { url, names }: Pick<Setup, "url" | "names">,
  mayBeBundled: boolean,
): string[] {
  return [...ancestry(), ...mayBeBundled ? [signatureOf(names)] : [], url];
}

function isStartedForNames(names: Iterable<string>): boolean {
  return ancestry().length > 1 && ancestry().at(-2) === signatureOf(names);
}

/** Whether this thread was started to load the module at `url`, which has these tasks. */
export function isWorkerFor(url: string, names: Iterable<string>): boolean {
  return url !== undefined && ancestry().at(-1) === url ||
    isStartedForNames(names);
}

/** Whether a pool of these tasks led to this thread. */
export function descendsFrom({ url, indexes }: Definition): boolean {
  return ancestry().includes(url ?? signatureOf(indexes.keys()));
}

/** Those of this worker's sets that the pool may mean. */
export function setsMeantBy(
  setup: Setup,
  sets: readonly Definition[],
): Definition[] {
  const placed = sets.filter(({ url, ordinal }) =>
    url !== undefined && url === setup.url && ordinal === setup.ordinal
  );
  if (placed.length > 0 || !isStartedForNames(setup.names)) return placed;
  // The set may be yet to come, if its module is here under the pool's own URL.
  const isUnbundled = ({ url }: Definition) =>
    url !== undefined && url === setup.url;
  return sets.filter((set) =>
    !isUnbundled(set) && isStartedForNames(set.indexes.keys())
  );
}
