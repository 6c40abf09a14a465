// The calls that run a loop where the task is: a stream, the pieces of a range, and a batch of items.

import type { Classes } from "../../_internal/codec/mod.ts";
import { isThenable, refusal } from "../../_internal/check.ts";
import { LOOP_SLICE_MS, pauseLoop } from "../../_internal/event_loop/turns.ts";
import { copyValue, errorPayload } from "./transport/payload.ts";
import type { Pieces } from "./transport/protocol.ts";

/** The execution that a loop belongs to. */
export interface LoopRun {
  /** Whether nothing but what earlier tasks left behind waits for this thread's event loop. */
  readonly ownsThread: boolean;
  readonly classes: Classes | undefined;
  /** Copies an item to the caller. It throws if it cannot. */
  yield(item: unknown): void;
  /** Why the task is cancelled, if it is. */
  poll(): Error | undefined;
  /** Resolves when the reader of a stream wants another item, or the task is cancelled. */
  awaitCredit(): Promise<void> | undefined;
}

/** Short slices would cost a range a tenth of its time, and one synchronous task has none at all. */
const LONG_SLICE_MS = 100;

/** Calls the task. */
export type Invoke = (args: unknown[]) => unknown;

/** Stands for a failed item among the arrays of values that a batch yields. */
export interface FailedItem {
  readonly thrown: unknown;
}

/** Keeps a loop that never has to wait from shutting out timers, sockets and cancellation. */
class Pace {
  readonly #run: LoopRun;
  #pauses = 0;
  readonly #sliceMs: number;
  #sliceEnd: number;

  constructor(run: LoopRun, isLong: boolean = run.ownsThread) {
    this.#run = run;
    this.#sliceMs = isLong ? LONG_SLICE_MS : LOOP_SLICE_MS;
    this.#sliceEnd = performance.now() + this.#sliceMs;
  }

  /** Throws if the task is cancelled. Gives something to await if a pause is due. */
  check(): Promise<void> | undefined {
    const reason = this.#run.poll();
    if (reason !== undefined) throw reason;
    return performance.now() > this.#sliceEnd ? this.#pause() : undefined;
  }

  async #pause(): Promise<void> {
    await new Promise<void>((resolve) => pauseLoop(++this.#pauses, resolve));
    this.#sliceEnd = performance.now() + this.#sliceMs;
    this.check();
  }
}

export function isIterable(value: unknown): boolean {
  const object = value as Partial<Iterable<unknown> & AsyncIterable<unknown>>;
  return typeof object?.[Symbol.asyncIterator] === "function" ||
    typeof object?.[Symbol.iterator] === "function";
}

/** Yields the items of what the task gave, and gives the generator's own return value. */
export async function runStream(
  run: LoopRun,
  result: unknown,
): Promise<unknown> {
  const items = await result as AsyncIterable<unknown>;
  if (!isIterable(items)) {
    throw new TypeError(
      refusal("stream a task", "it must return an iterable", items),
    );
  }
  let last: unknown;
  const relay = async function* (): AsyncGenerator<unknown> {
    last = yield* items;
  };
  const pace = new Pace(run, false);
  for await (const item of relay()) {
    run.yield(item);
    for (let wait; (wait = pace.check() ?? run.awaitCredit());) await wait;
  }
  try {
    if (last !== undefined) copyValue("result", last, run.classes);
    return last;
  } catch (error) {
    // Most readers never look at it, so it does not fail a stream whose items all arrived.
    console.warn("The return value of a stream was dropped:", error);
    return undefined;
  }
}

/** Yields `[piece, result]` for each piece that it claims. */
export async function runPieces(
  run: LoopRun,
  invoke: Invoke,
  args: unknown[],
  { start, end, chunk, claimed }: Pieces,
): Promise<void> {
  const pace = new Pace(run);
  while (true) {
    const pause = pace.check();
    if (pause !== undefined) await pause;
    const piece = claimed.getAndAdd(1);
    const from = start + piece * chunk;
    if (from >= end) return;
    const result = invoke([from, Math.min(from + chunk, end), ...args]);
    run.yield([piece, isThenable(result) ? await result : result]);
  }
}

/**
 * Yields the results of the items in `args[0]`, in arrays. A failure ends it, unless it is `settled`.
 * Where an item `mayBeStopped`, the results before it are not held back.
 */
export async function runBatch(
  run: LoopRun,
  invoke: Invoke,
  args: unknown[],
  isSettled: boolean,
  mayBeStopped: boolean,
): Promise<void> {
  const pace = new Pace(run);
  let values: unknown[] = [];
  const flush = (): void => {
    if (values.length > 0) run.yield(values);
    values = [];
  };
  for (const item of args[0] as unknown[]) {
    const pause = pace.check();
    if (pause !== undefined) await pause;
    if (mayBeStopped) flush();
    try {
      args[0] = item;
      let value = invoke(args);
      if (isThenable(value)) value = await value;
      if (isPlainValue(value)) {
        values.push(value);
      } else {
        // An object is copied before the next item can change it, and fails only its own item.
        // What the task has marked to be moved goes with the next yield, so that has to be this one.
        run.yield([...values, value]);
        values = [];
      }
    } catch (error) {
      flush();
      if (!isSettled) throw error;
      run.yield(
        {
          thrown: errorPayload(error, run.classes).open(),
        } satisfies FailedItem,
      );
    }
  }
  flush();
}

/** Whether the value cannot change, and can always be copied. */
export function isPlainValue(value: unknown): boolean {
  const type = typeof value;
  return value === null ||
    type !== "object" && type !== "function" && type !== "symbol";
}
