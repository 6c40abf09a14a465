// The sets of tasks that this thread has defined.

import { Classes } from "../../_internal/codec/mod.ts";
import type { DefineTasksOptions, TaskFunctions } from "../task_types.ts";

export interface Definition {
  readonly url: string;
  /** Tells apart the sets of one module, which a bundle may have several of. */
  readonly ordinal: number;
  readonly indexes: ReadonlyMap<string, number>;
  readonly functions: TaskFunctions[string][];
  readonly classes: Classes | undefined;
  readonly init: ((data: unknown) => unknown) | undefined;
  readonly dispose: ((state: unknown) => unknown) | undefined;
  /** How long after its start this thread came to the definition. */
  readonly loadMs: number;
}

const definitions = new WeakMap<object, Definition>();
const counts = new Map<string, number>();

export function definitionOf(set: unknown): Definition | undefined {
  return definitions.get(set as object);
}

export function define(
  set: object,
  url: string,
  tasks: TaskFunctions,
  options: DefineTasksOptions<unknown, unknown> | undefined,
): Definition {
  const ordinal = counts.get(url) ?? 0;
  counts.set(url, ordinal + 1);
  const definition = {
    url,
    ordinal,
    indexes: new Map(Object.keys(tasks).map((name, i) => [name, i])),
    functions: Object.values(tasks),
    classes: options?.classes && new Classes(options.classes),
    init: options?.init,
    dispose: options?.dispose,
    loadMs: performance.now(),
  };
  definitions.set(set, definition);
  return definition;
}
