// How one future waits for another, or for any thenable.

import { isThenable } from "../_internal/check.ts";
import { deferred } from "../_internal/later.ts";
import {
  Cell,
  cellOf,
  type Dependent,
  doom,
  FAILED,
  FULFILLED,
  ignore,
  PENDING,
  type Producer,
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

function run(reaction: Reaction): void {
  const { source } = reaction;
  if (source === undefined) return;
  reaction.source = undefined;
  reaction.react(source);
}

/** Reacts to one outcome: in a microtask, and in the async context in which it began to watch. */
export abstract class Reaction implements Dependent, Producer {
  previous: Dependent | undefined = undefined;
  next: Dependent | undefined = undefined;
  /** Unset once this has reacted or been released. */
  source: Cell | undefined = undefined;
  #wake: (reaction: Reaction) => void = run;

  abstract react(source: Cell): void;

  watchCell(source: Cell): void {
    this.source = source;
    this.#wake = deferred(run);
    source.subscribe(this);
  }

  /** Gives the cell that stands for `input`. */
  watch(input: PromiseLike<unknown>): Cell {
    let source = cellOf(input);
    if (source !== undefined) {
      this.watchCell(source);
    } else {
      // The mirror's own microtask serves, which also keeps ties between futures and promises in order.
      this.source = source = new Cell();
      source.subscribe(this);
      mirror(input, source);
    }
    return source;
  }

  notify(): void {
    this.#wake(this);
  }

  release(_target: Cell, upstream: boolean): void {
    const { source } = this;
    if (source === undefined) return;
    this.source = undefined;
    if (source.remove(this) && upstream && source.size === 0) doom(source);
  }
}

class Follower extends Reaction {
  readonly #target: Cell;
  readonly #finish: Finish;

  constructor(target: Cell, finish: Finish) {
    super();
    this.#target = target;
    this.#finish = finish;
  }

  react(source: Cell): void {
    this.#finish(this.#target, source.relayedState, source.value);
  }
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
    const follower = new Follower(target, finish);
    target.attach(follower);
    follower.watch(source);
  }
}

export function selfResolutionError(): TypeError {
  return new TypeError(
    "Cannot complete a future as its own callback returned that same future",
  );
}

/** Finishes `target` with what `fn(argument)` returns or throws, waiting for a thenable. */
export function finishWithCall<A>(
  target: Cell,
  fn: (argument: A) => unknown,
  argument: A,
  finish: Finish,
): void {
  let result;
  try {
    result = fn(argument);
    if (isThenable(result)) return follow(target, result, finish);
  } catch (error) {
    return finish(target, FAILED, error);
  }
  finish(target, FULFILLED, result);
}
