// The step of a stage that runs a task, from the arguments that describe it.

import {
  checkDuration,
  checkInteger,
  checkOptions,
  refusal,
} from "../../_internal/check.ts";
import type { TaskFunctions } from "../../scheduling/task_types.ts";
import type { StageOptions } from "../flow.ts";
import type { TaskStep } from "./plan.ts";
import { encode } from "./value/encode.ts";

const ACTION = "add a stage";

/** JSON has no `Infinity`. */
export function storable(number: number): number {
  return Math.min(number, Number.MAX_VALUE);
}

function readRetry(retry: StageOptions["retry"]): TaskStep["retry"] {
  if (retry === undefined) return undefined;
  if (typeof retry !== "object" || retry === null) {
    throw new TypeError(
      refusal(ACTION, "retry must be an object with attempts", retry),
    );
  }
  const { attempts, delay = 0, backoff = 1 } = retry;
  checkInteger(ACTION, "retry.attempts", attempts, 1, Infinity);
  checkDuration(ACTION, "retry.delay", delay);
  if (!(Number.isFinite(backoff) && backoff >= 1)) {
    const Refusal = typeof backoff === "number" ? RangeError : TypeError;
    throw new Refusal(
      refusal(
        ACTION,
        "retry.backoff must be a finite number of 1 or more",
        backoff,
      ),
    );
  }
  if (attempts === 1) return undefined;
  return { attempts: storable(attempts), delay: storable(delay), backoff };
}

/** The arguments are copied here, so that a bad one fails the call that gave it. */
export function taskStep(
  functions: TaskFunctions,
  kind: TaskStep["kind"],
  task: string,
  args: unknown,
  options: StageOptions | undefined,
): TaskStep {
  if (typeof task !== "string" || !Object.hasOwn(functions, task)) {
    throw new TypeError(refusal(ACTION, "name must be a task's name", task));
  }
  if (!Array.isArray(args)) {
    throw new TypeError(refusal(ACTION, "args must be an array", args));
  }
  checkOptions(ACTION, options);
  const { timeout = Infinity } = options ?? {};
  checkDuration(ACTION, "timeout", timeout);
  const retry = readRetry(options?.retry);
  return {
    kind,
    task,
    args: encode(`the arguments of "${task}"`, args),
    ...retry && { retry },
    ...timeout < Infinity && { timeout },
  };
}
