// How a TaskScope learns of work that was started elsewhere: its signals lead back to it.

import { isThenable } from "../_internal/check.ts";
import { type Cell, cellOf, PENDING } from "./_cell.ts";
import type { Task } from "./types.ts";

/** A scope, as executors see it. */
export interface Nursery {
  /**
   * Makes the scope wait for the work behind `cell`, and cancel that cell along with its own tasks.
   * False if the scope has ended.
   */
  adopt(cell: Cell): boolean;
  /** The work has ended. `lateError` is what it threw after its cell had settled, if anything. */
  disown(cell: Cell, lateError?: unknown): void;
}

/** Its constructor returns its argument, so that a subclass adds its fields to that object. */
class Decorator {
  constructor(target: object) {
    return target;
  }
}

/** A private field on a signal. An entry in a `WeakMap` would cost more than the rest of a fork. */
class Mark extends Decorator {
  #nursery: Nursery;

  constructor(signal: AbortSignal, nursery: Nursery) {
    super(signal);
    this.#nursery = nursery;
  }

  static read(signal: AbortSignal): Nursery | undefined {
    return #nursery in signal ? (signal as Mark).#nursery : undefined;
  }
}

/** The scope that waits for whatever is given `signal`. */
export function nurseryOf(
  signal: AbortSignal | undefined,
): Nursery | undefined {
  return signal && Mark.read(signal);
}

/** Makes `nursery` wait for whatever is given `signal`, which must not have one yet. */
export function markSignal(
  signal: AbortSignal,
  nursery: Nursery | undefined,
): void {
  if (nursery !== undefined) new Mark(signal, nursery);
}

/** `markSignal` for a signal that may have a scope already, which it then keeps. */
export function markSignalOnce(
  signal: AbortSignal,
  nursery: Nursery | undefined,
): void {
  if (nursery !== undefined && nurseryOf(signal) === undefined) {
    markSignal(signal, nursery);
  }
}

/**
 * The task to run for `cell` in place of `task`, so that the scope of `signal`, if
 * there is one, waits for the cell and the body. It serves work that has no `Job`.
 */
export function adoptTask<T>(
  cell: Cell,
  task: Task<T>,
  signal: AbortSignal | undefined,
): Task<T> {
  const nursery = nurseryOf(signal);
  if (nursery === undefined || cell.state !== PENDING) return task;
  if (!nursery.adopt(cell)) return task;
  let isRunning = false;
  /** It is kept, since the scope may cancel the cell before the executor has reported it. */
  let failure: unknown;
  const end = (error?: unknown) => {
    isRunning = false;
    failure = error;
    if (cell.state !== PENDING) nursery.disown(cell, error);
  };
  if (cell.state !== PENDING) end();
  else cell.attach({ release: () => isRunning || end(failure) });
  return (own) => {
    markSignalOnce(own, nursery);
    isRunning = true;
    try {
      const result = task(own);
      if (!isThenable(result)) {
        end();
        return result;
      }
      const promise = Promise.resolve(result as PromiseLike<T>);
      promise.then(() => end(), end);
      // A lazy thenable, such as a query builder, does its work at each call of `then`.
      return cellOf(result) === undefined ? promise : result;
    } catch (error) {
      end(error);
      throw error;
    }
  };
}
