// A flow before it is stored. It is plain data, so that a task can return it from a worker.

/** What a stage does once its inputs are done. This is part of stored format 1. */
export type Step =
  /** Runs the task on its inputs' values and then `args`. Passes on the first failed input. */
  | { readonly kind: "task"; readonly task: string; readonly args: string }
  /** Runs the task on its input's error and then `args`. Passes on a success. */
  | { readonly kind: "recover"; readonly task: string; readonly args: string }
  | { readonly kind: "all" }
  /** Its inputs are relays. */
  | { readonly kind: "any" }
  /** Passes on its input; a success also ends the `any` stage, without waiting for the others. */
  | { readonly kind: "relay" }
  /** Passes on a success `ms` after it happened, and a failure at once. */
  | { readonly kind: "delay"; readonly ms: number }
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
