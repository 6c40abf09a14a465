// How one future waits for another, or for any thenable.

import { isThenable } from "../_internal/check.ts";
import {
  AT_ONCE,
  type Continuation,
  resume,
  suspend,
  type Suspension,
} from "../_internal/event_loop/continuation.ts";
import {
  Cell,
  cellOf,
  type Dependent,
  FAILED,
  FULFILLED,
  ignore,
  PENDING,
  type Producer,
  queueCancel,
  type State,
} from "./_cell.ts";

/** Gives `target` the outcome of the work that was done for it. */
export type Finish = (target: Cell, state: State, value: unknown) => void;

export const keepValue: Finish = (target, state, value) => {
  target.settle(state, value);
};

export const dropValue: Finish = (target, state, value) => {
  target.settle(state, state === FULFILLED ? undefined : value);
};

/** Settles `cell` as `source` does. The source is left holding nothing but the cell. */
export function mirror(source: PromiseLike<unknown>, cell: Cell): void {
  Promise.resolve(source).then(
    (value) => void cell.settle(FULFILLED, value),
    (error) => void cell.settle(FAILED, error),
  );
}

/** What a reaction does about the outcome of `source`. */
export type React<D> = (target: Cell, source: Cell, data: D) => void;

/**
 * Reacts to one outcome: in a microtask, and in the async context in which it began to watch.
 * It takes a function in place of subclasses, whose constructors V8 does not inline.
 */
export class Reaction<D> implements Continuation, Dependent, Producer {
  previous: Dependent | undefined;
  next: Dependent | undefined;
  /** Unset once this has reacted or been released. */
  #source: Cell | undefined;
  #suspension: Suspension = AT_ONCE;
  readonly #target: Cell;
  readonly #react: React<D>;
  readonly #data: D;

  constructor(target: Cell, react: React<D>, data: D) {
    this.#target = target;
    this.#react = react;
    this.#data = data;
  }

  get target(): Cell {
    return this.#target;
  }

  watchCell(source: Cell, suspension: Suspension): void {
    this.#source = source;
    this.#suspension = suspension;
    source.subscribe(this);
  }

  /** Gives the cell that stands for `input`. `suspender` says how a reaction to a future takes its turn. */
  watch(input: PromiseLike<unknown>, suspender: () => Suspension): Cell {
    let source = cellOf(input);
    if (source !== undefined) {
      this.watchCell(source, suspender());
    } else {
      // The mirror already runs in a microtask, in this context, so the reaction need not wait.
      this.#source = source = new Cell();
      source.subscribe(this);
      mirror(input, source);
    }
    return source;
  }

  proceed(): void {
    const source = this.#source;
    if (source === undefined) return;
    this.#source = undefined;
    this.#target.detach(this);
    this.#react(this.#target, source, this.#data);
  }

  notify(): void {
    resume(this.#suspension, this);
  }

  release(_target: Cell, upstream: boolean): void {
    const source = this.#source;
    if (source === undefined) return;
    this.#source = undefined;
    source.unsubscribe(this);
    if (upstream && source.dependentCount === 0) queueCancel(source);
  }
}

function relay(target: Cell, source: Cell, finish: Finish): void {
  finish(target, source.relayedState, source.value);
}

/** Finishes `target` with the outcome of `source`, which becomes its earlier stage. */
export function follow(
  target: Cell,
  source: PromiseLike<unknown>,
  finish: Finish,
): void {
  const cell = cellOf(source);
  if (target.state !== PENDING) {
    if (cell === undefined) Promise.resolve(source).catch(ignore);
    else cell.observe();
  } else if (cell === target) {
    finish(target, FAILED, selfResolutionError());
  } else {
    const follower = new Reaction(target, relay, finish);
    target.attach(follower);
    follower.watch(source, suspend);
  }
}

export function selfResolutionError(): TypeError {
  return new TypeError(
    "Cannot complete a future as its own callback returned that same future",
  );
}

/** Finishes `target` with what `fn(a, b)` returns or throws, waiting for a thenable. */
export function finishWithCall<A, B>(
  target: Cell,
  finish: Finish,
  fn: (a: A, b: B) => unknown,
  a: A,
  b: B,
): void {
  let result;
  try {
    result = fn(a, b);
    if (isThenable(result)) return follow(target, result, finish);
  } catch (error) {
    return finish(target, FAILED, error);
  }
  finish(target, FULFILLED, result);
}
