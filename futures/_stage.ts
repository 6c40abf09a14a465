// The one mechanism behind the stage methods. They differ only in their `Step`.

import { checkFunction, isThenable, refusal } from "../_internal/check.ts";
import { suspend } from "../_internal/event_loop/continuation.ts";
import { type Cell, FULFILLED, type State } from "./_cell.ts";
import { checkExecutor } from "./_check.ts";
import { Execution } from "./_execution.ts";
import {
  dropValue,
  type Finish,
  finishWithCall,
  keepValue,
  type React,
  Reaction,
} from "./_reaction.ts";
import { suppress } from "./_suppress.ts";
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
  /** Runs the step inline. */
  readonly react: React<Callback>;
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

function step(
  onValue: Call | undefined,
  onError: Call | undefined,
  finisher: Step["finisher"],
): Step {
  const composes = onValue === forThenable || onError === forThenable;
  const react: React<Callback> = (target, source, fn) =>
    runStep(target, source.relayedState, source.value, self, fn, INLINE);
  const self = { onValue, onError, finisher, composes, react };
  return self;
}

export const APPLY: Step = /* @__PURE__ */ step(withInput, undefined, keeping);
export const ACCEPT: Step = /* @__PURE__ */ step(
  withInput,
  undefined,
  dropping,
);
export const RUN: Step = /* @__PURE__ */ step(withNothing, undefined, dropping);
export const COMPOSE: Step = /* @__PURE__ */ step(
  forThenable,
  undefined,
  keeping,
);
export const APPLY_PAIR: Step = /* @__PURE__ */ step(
  withPair,
  undefined,
  keeping,
);
export const ACCEPT_PAIR: Step = /* @__PURE__ */ step(
  withPair,
  undefined,
  dropping,
);
export const HANDLE: Step = /* @__PURE__ */ step(withValue, withError, keeping);
export const PEEK: Step = /* @__PURE__ */ step(withValue, withError, restoring);
export const RECOVER: Step = /* @__PURE__ */ step(
  undefined,
  withInput,
  keeping,
);
export const RECOVER_COMPOSE: Step = /* @__PURE__ */ step(
  undefined,
  forThenable,
  keeping,
);

/** In place of an executor: the callback runs in the microtask that brings its input. */
export const INLINE: unique symbol = /* @__PURE__ */ Symbol();

/** Where a callback runs. `undefined` is a later turn of the event loop. */
export type Place = Executor | undefined | typeof INLINE;

export function checkStage(fn: unknown, place: Place): void {
  checkFunction("add a stage", "the callback", fn);
  if (place !== INLINE) checkExecutor("add a stage", place);
}

/** Settles `target` by running `step` on the outcome of a stage's source, or sources. */
export function runStep(
  target: Cell,
  state: State,
  input: unknown,
  step: Step,
  fn: Callback,
  place: Place,
): void {
  const call = state === FULFILLED ? step.onValue : step.onError;
  if (call === undefined) return keepValue(target, state, input);
  const finish = step.finisher(state, input);
  if (place === INLINE) return finishWithCall(target, finish, call, fn, input);
  new Execution(target, call.bind(undefined, fn, input), finish).start(
    place,
    step.composes,
  );
}

function reactAt(place: Place, step: Step): React<Callback> {
  return (target, source, fn) =>
    runStep(target, source.relayedState, source.value, step, fn, place);
}

/** Makes `target` the stage that runs `step` after `source`. */
export function addStage(
  target: Cell,
  source: Cell,
  step: Step,
  fn: Callback,
  place: Place,
): void {
  checkStage(fn, place);
  const react = place === INLINE ? step.react : reactAt(place, step);
  const reaction = new Reaction(target, react, fn);
  target.attach(reaction);
  reaction.watchCell(source, suspend());
}
