// `then`, which is also what `await` and `Promise.all` call.

import {
  type Continuation,
  resume,
  suspend,
  type Suspension,
} from "../_internal/event_loop/continuation.ts";
import { keepRequestFor } from "../_internal/event_loop/keep_request.ts";
import { newPromise, takeResolve } from "../_internal/event_loop/later.ts";
import { taskOf } from "../_internal/task_context.ts";
import { type Cell, type Dependent, FULFILLED, PENDING } from "./_cell.ts";

class Then implements Continuation, Dependent {
  previous: Dependent | undefined;
  next: Dependent | undefined;
  readonly #suspension: Suspension = suspend();
  readonly #source: Cell;
  readonly #onValue: unknown;
  readonly #onError: unknown;
  /** It rejects too, when given a rejected promise, which saves keeping a second function. */
  readonly #resolve: (value: unknown) => void;

  constructor(
    source: Cell,
    onValue: unknown,
    onError: unknown,
    resolve: (value: unknown) => void,
  ) {
    this.#source = source;
    this.#onValue = onValue;
    this.#onError = onError;
    this.#resolve = resolve;
  }

  /** `join` passes no callbacks, and `await` the engine's own, which have no name and no source. */
  get isAwait(): boolean {
    return [this.#onValue, this.#onError].every((callback) =>
      typeof callback !== "function" ||
      callback.name === "" && String(callback).includes("[native code]")
    );
  }

  get task(): number | undefined {
    return taskOf(this.#suspension);
  }

  notify(): void {
    resume(this.#suspension, this);
  }

  proceed(): void {
    const { state, value } = this.#source;
    const callback = state === FULFILLED ? this.#onValue : this.#onError;
    let result;
    try {
      if (typeof callback === "function") result = callback(value);
      else result = state === FULFILLED ? value : Promise.reject(value);
    } catch (error) {
      result = Promise.reject(error);
    }
    this.#resolve(result);
  }
}

/** A plain promise of what the callbacks make of the cell's outcome. They run in order with its stages. */
export function chain<T>(
  cell: Cell,
  onValue: unknown,
  onError: unknown,
): Promise<T> {
  const promise = newPromise<T>();
  cell.subscribe(new Then(cell, onValue, onError, takeResolve()));
  return cell.state === PENDING ? keepRequestFor(promise) : promise;
}
