// What a job's row says about its stage.

import { CancellationError } from "../../../_internal/errors.ts";
import { failure, type Outcome, timedOut } from "../outcome.ts";
import { rootOf, timeoutOf } from "../stage.ts";

export interface JobState {
  readonly flow: string;
  /** The delivery that is under way, if one is. */
  readonly activeRetry: number | undefined;
  /** Set once the job has ended. It never changes. */
  readonly outcome: Outcome | undefined;
  /** Set for a flow's last job that is past the flow's deadline and has yet to end: the outcome to write. */
  readonly overdue: Outcome | undefined;
  /** Milliseconds since it ended, by the server's clock. */
  readonly age: number;
}

/** `life` is the milliseconds from its storing until its end, or until now. */
export type TimedRow = Record<"id" | "flow" | "life", string>;
export type StateRow =
  & TimedRow
  & Record<"state" | "retry" | "output" | "age", string>;

/** The timeout of a flow that missed its deadline. It stands whatever was written afterwards. */
export function lateOutcomeOf(
  { id, flow, life }: TimedRow,
): Outcome | undefined {
  // A job that Latchwork did not store has no flow.
  const timeout = flow && id === rootOf(flow) ? timeoutOf(flow) : Infinity;
  return Number(life) >= timeout ? timedOut(timeout) : undefined;
}

export function stateOf(row: StateRow): JobState {
  const late = lateOutcomeOf(row);
  const written = writtenOutcomeOf(row.state, row.output);
  return {
    flow: row.flow,
    activeRetry: row.state === "active" ? Number(row.retry) : undefined,
    outcome: written && (late ?? written),
    overdue: written ? undefined : late,
    age: Number(row.age),
  };
}

export function writtenOutcomeOf(
  state: string,
  output: string | null,
): Outcome | undefined {
  if (state === "completed") return JSON.parse(output ?? "null") ?? {};
  if (state !== "cancelled" && state !== "failed") return undefined;
  return failure(new CancellationError(`The job was ${state} in pg-boss`));
}
