// The one mechanism behind everything that has several inputs. They differ only in their `Rule`.

import { checkOptional, checkWaitOptions } from "../_internal/check.ts";
import { createTimeoutError } from "../_internal/errors.ts";
import {
  AT_ONCE,
  type Continuation,
  resume,
  suspend,
  suspendAmongPromises,
  type Suspension,
} from "../_internal/event_loop/continuation.ts";
import {
  type Cell,
  cellOf,
  type Dependent,
  FAILED,
  FULFILLED,
  PENDING,
  type Producer,
  queueCancel,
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
  const values = new Array<unknown>(inputs.length);
  for (let i = 0; i < inputs.length; i++) {
    const input = inputs[i]!;
    if (input.state !== FULFILLED) return [input.relayedState, input.value];
    values[i] = input.value;
  }
  return [FULFILLED, values];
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
  combination.notify(source);
}

/**
 * It counts its inputs as they settle, and proceeds once, after the one that decides. It is itself
 * the dependent of each input that has no other, so most inputs cost no object and no microtask.
 */
export class Combination implements Continuation, Dependent, Producer {
  previous: Dependent | undefined;
  next: Dependent | undefined;
  readonly #target: Cell;
  readonly #rule: Rule;
  readonly #cancelRemaining: boolean;
  readonly #finish: Finish;
  #cells: Cell[] = [];
  /** For the inputs that it cannot subscribe to itself. */
  readonly #reactions: Reaction<Combination>[] = [];
  #suspension: Suspension = AT_ONCE;
  #missing = 0;
  #decider: Cell | undefined;
  #isWatching = true;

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

  get target(): Cell {
    return this.#target;
  }

  watch(sources: PromiseLike<unknown>[]): void {
    this.#missing = sources.length;
    const cells = sources.map(cellOf);
    if (sources.length === 0) {
      this.conclude();
    } else if (cells.includes(undefined)) {
      // A race between futures and promises is fair only if both report through the same queue.
      this.#cells = sources.map((source) =>
        this.#newReaction().watch(source, suspendAmongPromises)
      );
    } else {
      this.#suspension = suspend();
      for (const cell of this.#cells = cells as Cell[]) {
        if (cell.dependentCount === 0) cell.subscribe(this);
        else this.#newReaction().watchCell(cell, AT_ONCE);
      }
    }
  }

  notify(source: Cell): void {
    if (this.#decider !== undefined) return;
    if (this.#rule.decides(source.state)) this.#decider = source;
    else if (--this.#missing > 0) return;
    resume(this.#suspension, this);
  }

  proceed(): void {
    if (!this.#isWatching) return;
    const decider = this.#decider;
    if (decider === undefined) this.conclude();
    else this.#deliver(decider.relayedState, decider.value);
  }

  /** Settles on what has arrived, at the end or at a `timeout`. */
  conclude(timeout?: number): void {
    const outcome = this.#rule.conclude(this.#cells, timeout);
    if (outcome !== undefined) this.#deliver(...outcome);
  }

  release(_target: Cell, upstream: boolean): void {
    this.#stopWatching(upstream);
    if (this.#cancelRemaining) this.#cells.forEach(queueCancel);
  }

  #newReaction(): Reaction<Combination> {
    const reaction = new Reaction<Combination>(this.#target, arrive, this);
    this.#reactions.push(reaction);
    return reaction;
  }

  #stopWatching(upstream: boolean): void {
    if (!this.#isWatching) return;
    this.#isWatching = false;
    if (this.#missing === 0) return;
    for (const reaction of this.#reactions) {
      reaction.release(this.#target, false);
    }
    for (const cell of this.#cells) {
      cell.unsubscribe(this);
      if (upstream && cell.dependentCount === 0) queueCancel(cell);
    }
  }

  #deliver(state: State, value: unknown): void {
    // A stage's callback may take long, and the other inputs should not keep it as a dependent.
    this.#stopWatching(false);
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
