// What counts against a call's `hardTimeout`: the task's own time, awaits included, but not a wait
// for the reader of a stream.

import { isThenable } from "../../_internal/check.ts";
import { createTimeoutError } from "../../_internal/errors.ts";
import { isIterable } from "./task_loops.ts";

/** One stretch of a task's running time. Whoever made it acts if it reaches zero. */
export interface Countdown {
  /** Runs the stretch's synchronous part. */
  call<T>(fn: () => T): T;
  /** Gives the milliseconds that were left. */
  stop(): number;
}

export function hardTimeoutError(ms: number): Error {
  return createTimeoutError("finish the task", ms, "that is its hardTimeout");
}

type Steps = Record<string, ((argument?: unknown) => unknown) | undefined>;

/** The running time of one call of a task. */
export class TimeLimit {
  readonly #countDown: (left: number) => Countdown;
  #left: number;

  constructor(ms: number, countDown: (left: number) => Countdown) {
    this.#left = ms;
    this.#countDown = countDown;
  }

  /** Calls `fn`, and counts the time until what it returns has settled. */
  call(fn: () => unknown): unknown {
    const countdown = this.#countDown(this.#left);
    const stop = (): void => void (this.#left = countdown.stop());
    let result;
    try {
      result = countdown.call(fn);
      if (isThenable(result)) return Promise.resolve(result).finally(stop);
    } catch (error) {
      stop();
      throw error;
    }
    stop();
    return result;
  }

  /** `items`, with each step of its iterator counted. What is not iterable is left as it is. */
  iterate(items: unknown): unknown {
    if (!isIterable(items)) return items;
    const source = items as Record<symbol, () => Steps>;
    const key = source[Symbol.asyncIterator] === undefined
      ? Symbol.iterator
      : Symbol.asyncIterator;
    const iterator = source[key]();
    const steps: Steps = {};
    for (const name of ["next", "return", "throw"]) {
      steps[name] = iterator[name] &&
        ((argument) => this.#step(() => iterator[name]!(argument)));
    }
    return { [key]: () => steps };
  }

  /** A plain iterator may give a promise, which the stream then waits for. */
  #step(fn: () => unknown): unknown {
    const step = this.call(fn) as IteratorResult<unknown> | undefined;
    const value = step?.value;
    if (!isThenable(value)) return step;
    return { done: step!.done, value: this.call(() => value) };
  }
}
