// Checks of the arguments that only futures and executors take.

import {
  checkOptional,
  checkOptions,
  isThenable,
  refusal,
} from "../_internal/check.ts";
import type { CancelOptions, Executor } from "./types.ts";

export function checkExecutor(action: string, executor: unknown): void {
  if (
    executor !== undefined &&
    typeof (executor as Executor | null)?.submit !== "function"
  ) {
    throw new TypeError(
      refusal(action, "executor must have a submit method", executor),
    );
  }
}

export function checkThenable(
  action: string,
  name: string,
  value: unknown,
): void {
  if (!isThenable(value)) {
    throw new TypeError(
      refusal(action, `${name} must be a future or promise`, value),
    );
  }
}

export function toArray<T>(
  action: string,
  name: string,
  items: Iterable<T>,
): T[] {
  if (typeof items?.[Symbol.iterator] !== "function") {
    throw new TypeError(refusal(action, `${name} must be iterable`, items));
  }
  return [...items];
}

export function checkValue(value: unknown): void {
  if (isThenable(value)) {
    throw new TypeError(
      "Cannot complete a future as its value must not be a future or promise: use CompletableFuture.from()",
    );
  }
}

export function readUpstream(
  action: string,
  options: CancelOptions | undefined,
): boolean {
  if (options === undefined) return false;
  checkOptions(action, options);
  checkOptional(action, "upstream", options.upstream, "boolean");
  return options.upstream ?? false;
}

/** For a method of one argument and options, which `Array.map` may call with an index in their place. */
export function withoutIndex<O>(options: O): O | undefined {
  return typeof options === "number" ? undefined : options;
}
