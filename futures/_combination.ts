// The one mechanism behind everything that has several inputs. They differ only in their `Rule`.

import { checkOptional, checkWaitOptions } from "../_internal/check.ts";
import { createTimeoutError } from "../_internal/errors.ts";
import {
  type Cell,
  cellOf,
  doom,
  FAILED,
  FULFILLED,
  PENDING,
  type Producer,
  type State,
} from "./_cell.ts";
import { checkThenable, toArray } from "./_check.ts";
import { type Finish, keepValue, Reaction } from "./_reaction.ts";
import { armCell, cancelOnAbort, whilePendingAfter } from "./_triggers.ts";
import type { CombineOptions } from "./types.ts";

type Outcome = [state: State, value: unknown];

export interface Rule {
  /** Whether an input in this state gives the outcome at once. */
  decides(state: State): boolean;
  /** The outcome if none did; `undefined` to stay pending. */
  conclude(inputs: Cell[], timeout?: number): Outcome | undefined;
}

function valuesOrFirstFailure(inputs: Cell[]): Outcome {
  const failed = inputs.find((input) => input.state !== FULFILLED);
  return failed === undefined
    ? [FULFILLED, inputs.map((input) => input.value)]
    : [failed.relayedState, failed.value];
}

export const ALL_OF: Rule = {
  decides: () => false,
  conclude: valuesOrFirstFailure,
};

export const ALL: Rule = {
  decides: (state) => state !== FULFILLED,
  conclude: valuesOrFirstFailure,
};

export const ANY_OF: Rule = { decides: () => true, conclude: () => undefined };

export const ANY_SUCCESSFUL: Rule = {
  decides: (state) => state === FULFILLED,
  conclude: (inputs) => [
    FAILED,
    new AggregateError(
      inputs.map((input) => input.value),
      `None of the ${inputs.length} inputs succeeded`,
    ),
  ],
};

export const ALL_SETTLED: Rule = {
  decides: () => false,
  conclude(inputs, timeout) {
    let late: Error | undefined;
    const results = inputs.map(({ state, value }) => {
      if (state === FULFILLED) return { status: "fulfilled", value };
      const reason = state === PENDING
        ? late ??= createTimeoutError("settle the input", timeout!)
        : value;
      return { status: "rejected", reason };
    });
    return [FULFILLED, results];
  },
};

function arrive(_target: Cell, source: Cell, combination: Combination): void {
  combination.arrive(source);
}

export class Combination implements Producer {
  readonly #target: Cell;
  readonly #rule: Rule;
  readonly #cancelRemaining: boolean;
  readonly #finish: Finish;
  readonly #inputs: Reaction<Combination>[] = [];
  readonly #cells: Cell[] = [];
  #missing = 0;

  constructor(
    target: Cell,
    rule: Rule,
    cancelRemaining: boolean,
    finish: Finish,
  ) {
    this.#target = target;
    this.#rule = rule;
    this.#cancelRemaining = cancelRemaining;
    this.#finish = finish;
    target.attach(this);
  }

  watch(sources: PromiseLike<unknown>[]): void {
    this.#missing = sources.length;
    // A race between futures and promises is fair only if both report through the same queue.
    const mixed = sources.some((source) => cellOf(source) === undefined);
    for (const source of sources) {
      const input = new Reaction<Combination>(this.#target, arrive, this);
      this.#inputs.push(input);
      this.#cells.push(input.watch(source, mixed));
    }
    if (sources.length === 0) this.conclude();
  }

  arrive(source: Cell): void {
    if (this.#rule.decides(source.state)) {
      this.#deliver(source.relayedState, source.value);
    } else if (--this.#missing === 0) this.conclude();
  }

  /** Settles on what has arrived. */
  conclude(timeout?: number): void {
    const outcome = this.#rule.conclude(this.#cells, timeout);
    if (outcome !== undefined) this.#deliver(...outcome);
  }

  release(target: Cell, upstream: boolean): void {
    for (const input of this.#inputs) input.release(target, upstream);
    if (this.#cancelRemaining) this.#cells.forEach(doom);
  }

  #deliver(state: State, value: unknown): void {
    // A stage's callback may take long, and the other inputs should not keep it as a dependent.
    for (const input of this.#inputs) input.release(this.#target, false);
    this.#finish(this.#target, state, value);
  }
}

/** Settles `target` from `inputs` by `rule`. */
export function combine(
  target: Cell,
  rule: Rule,
  inputs: Iterable<PromiseLike<unknown>>,
  options: CombineOptions | undefined,
): void {
  const action = "combine futures";
  checkWaitOptions(action, options);
  const { cancelRemaining = false, signal, timeout = Infinity } = options ?? {};
  checkOptional(action, "cancelRemaining", cancelRemaining, "boolean");
  const sources = toArray(action, "inputs", inputs);
  for (const source of sources) checkThenable(action, "each input", source);
  const combination = new Combination(target, rule, cancelRemaining, keepValue);
  combination.watch(sources);
  if (rule !== ALL_SETTLED) return armCell(target, options, action);
  cancelOnAbort(target, signal);
  whilePendingAfter(target, timeout, () => combination.conclude(timeout));
}
