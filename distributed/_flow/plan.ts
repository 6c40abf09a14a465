// A flow before it is stored. It is plain data, so that a task can return it from a worker.

export interface TaskStep {
  /**
   * What the task is given before `args`:
   * - "task": its inputs' values. The first failed input passes through instead.
   * - "recover": its input's error. A success passes through instead.
   * - "handle": its input's value and error.
   */
  readonly kind: "task" | "recover" | "handle";
  readonly task: string;
  readonly args: string;
  readonly retry?: {
    readonly attempts: number;
    readonly delay: number;
    readonly backoff: number;
  };
  /** Of each attempt. */
  readonly timeout?: number;
}

/** What a stage does once its inputs have ended. Steps are stored as they are. */
export type Step =
  | TaskStep
  | { readonly kind: "all" }
  /** The first success. Its inputs are relays. */
  | { readonly kind: "any" }
  /** Passes on its input; a success also ends the `any` stage, without waiting for the others. */
  | { readonly kind: "relay" }
  /** Starts when one input has ended, and passes on the earliest outcome. */
  | { readonly kind: "race" }
  /** Passes on its first input, unless only the second, which cleans up after it, has failed. */
  | { readonly kind: "finally" }
  /** Passes on a success `ms` after it happened, and a failure at once. */
  | { readonly kind: "delay"; readonly ms: number }
  /** A client ends it. It is delivered only to time out. */
  | {
    readonly kind: "external";
    readonly name: string;
    readonly timeout?: number;
  }
  | { readonly kind: "timeout"; readonly ms: number }
  /** Stands in for a flow that was ended before it was stored. */
  | { readonly kind: "withdrawn" };

export interface Plan {
  readonly step: Step;
  readonly inputs: readonly Plan[];
  /** Milliseconds from storing until the stage may start. */
  readonly startAfter: number;
}

/**
 * Structured clone drops a Flow's class, so it is known by this mark. No JSON parser yields a
 * bigint, so a task that returns parsed input cannot be made to start work.
 */
const MARK = 0x6c61746368776f726b2f666c6f772f31n;
const KEY = "~plan";

export function attachPlan(flow: object, plan: Plan): void {
  Object.assign(flow, { [KEY]: [MARK, plan] });
}

/** The plan of a Flow, or of a structured clone of one. */
export function planOf(value: unknown): Plan | undefined {
  const marked = (value as { [KEY]?: [bigint, Plan] } | undefined)?.[KEY];
  return marked?.[0] === MARK ? marked[1] : undefined;
}

/** The names of a plan's external stages. Throws if two share one. */
export function externalNamesOf(last: Plan): Set<string> {
  const names = new Set<string>();
  const plans = new Set([last]);
  for (const { step, inputs } of plans) {
    for (const input of inputs) plans.add(input);
    if (step.kind !== "external") continue;
    if (names.has(step.name)) throw repeatedName([step.name]);
    names.add(step.name);
  }
  return names;
}

/** The error for a flow that already has an external stage under one of `names`. */
export function repeatedName(names: Iterable<string>): RangeError {
  const list = Array.from(names, (name) => JSON.stringify(name)).join(", ");
  return new RangeError(
    `Cannot store a flow as each external stage must have a name of its own: received ${list}`,
  );
}
