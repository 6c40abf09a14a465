// The one mechanism behind the stage methods. They differ only in their `Step`.

import { checkFunction, isThenable, refusal } from "../_internal/check.ts";
import { type Cell, FULFILLED, type State } from "./_cell.ts";
import { checkExecutor } from "./_check.ts";
import { Execution } from "./_execution.ts";
import {
  dropValue,
  type Finish,
  finishWithCall,
  keepValue,
  Reaction,
} from "./_reaction.ts";
import type { Executor } from "./types.ts";

// deno-lint-ignore no-explicit-any
export type Callback = (...args: any[]) => unknown;

/** Calls the user's callback with the arguments that a step promises it. */
type Call = (fn: Callback, input: unknown) => unknown;

export interface Step {
  /** Without one, a success passes through. */
  readonly onValue: Call | undefined;
  /** Without one, a failure passes through. */
  readonly onError: Call | undefined;
  /** What becomes of the callback's outcome, given the source's. */
  readonly finisher: (state: State, input: unknown) => Finish;
  readonly composes: boolean;
}

const withInput: Call = (fn, input) => fn(input);
const withNothing: Call = (fn) => fn();
const withPair: Call = (fn, pair) => fn(...pair as [unknown, unknown]);
const withValue: Call = (fn, value) => fn(value, undefined);
const withError: Call = (fn, error) => fn(undefined, error);
const forThenable: Call = (fn, input) => {
  const result = fn(input);
  if (isThenable(result)) return result;
  throw new TypeError(
    refusal("compose", "the callback must return a future or promise", result),
  );
};

const keeping = () => keepValue;
const dropping = () => dropValue;

function restoring(sourceState: State, input: unknown): Finish {
  return (target, state, value) => {
    if (state !== FULFILLED) {
      if (sourceState === FULFILLED) return keepValue(target, state, value);
      suppress(input, value);
    }
    target.settle(sourceState, input);
  };
}

function suppress(error: unknown, other: unknown): void {
  if (error === other) return;
  try {
    ((error as { suppressed?: unknown[] }).suppressed ??= []).push(other);
  } catch {
    // A primitive or frozen error has no room for it, and still wins.
  }
}

function step(
  onValue: Call | undefined,
  onError: Call | undefined,
  finisher: Step["finisher"],
): Step {
  const composes = onValue === forThenable || onError === forThenable;
  return { onValue, onError, finisher, composes };
}

export const APPLY: Step = step(withInput, undefined, keeping);
export const ACCEPT: Step = step(withInput, undefined, dropping);
export const RUN: Step = step(withNothing, undefined, dropping);
export const COMPOSE: Step = step(forThenable, undefined, keeping);
export const APPLY_PAIR: Step = step(withPair, undefined, keeping);
export const ACCEPT_PAIR: Step = step(withPair, undefined, dropping);
export const HANDLE: Step = step(withValue, withError, keeping);
export const PEEK: Step = step(withValue, withError, restoring);
export const RECOVER: Step = step(undefined, withInput, keeping);
export const RECOVER_COMPOSE: Step = step(undefined, forThenable, keeping);

/** In place of an executor: the callback runs in the microtask that brings its input. */
export const INLINE: unique symbol = Symbol();

/** Where a callback runs. `undefined` is a later turn of the event loop. */
export type Place = Executor | undefined | typeof INLINE;

export class Stage extends Reaction {
  readonly #target: Cell;
  readonly #step: Step;
  readonly #fn: Callback;
  readonly #place: Place;
  #call: Call | undefined = undefined;
  #input: unknown = undefined;

  constructor(target: Cell, step: Step, fn: Callback, place: Place) {
    super();
    checkFunction("add a stage", "the callback", fn);
    if (place !== INLINE) checkExecutor("add a stage", place);
    this.#target = target;
    this.#step = step;
    this.#fn = fn;
    this.#place = place;
  }

  react(source: Cell): void {
    this.#target.detach(this);
    this.run(source.relayedState, source.value);
  }

  /** Acts on the outcome of the stage's source, or sources. */
  run(state: State, input: unknown): void {
    const target = this.#target;
    const step = this.#step;
    this.#call = state === FULFILLED ? step.onValue : step.onError;
    if (this.#call === undefined) return keepValue(target, state, input);
    this.#input = input;
    const finish = step.finisher(state, input);
    if (this.#place === INLINE) {
      finishWithCall(target, Stage.#invoke, this, finish);
    } else {
      new Execution(target, Stage.#invoke.bind(undefined, this), finish)
        .start(this.#place, step.composes);
    }
  }

  static #invoke(stage: Stage): unknown {
    return stage.#call!(stage.#fn, stage.#input);
  }
}
