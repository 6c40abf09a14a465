// The state behind a future: its outcome, who waits for it, and what is working towards it.

import { CancellationError } from "../_internal/errors.ts";
import { type Link, LinkedList } from "../_internal/util/linked_list.ts";

export const PENDING = 0;
export const FULFILLED = 1;
export const FAILED = 2;
/** Failed because an earlier stage was cancelled. */
export const ABANDONED = 3;
export const CANCELLED = 4;

export type State = 0 | 1 | 2 | 3 | 4;

/** Waits for a cell. */
export interface Dependent extends Link<Dependent> {
  /** Called inside `settle`, so it must leave the user's callbacks for later. */
  notify(source: Cell): void;
  /** For a stage: the cell that it settles. */
  readonly target?: Cell;
  /** Whether it is code that cannot go on before the outcome, and if so its `currentTask`, where that can be told. */
  readonly isAwait?: boolean;
  readonly task?: number;
}

/** Works towards a cell's outcome: a stage, a task, a timeout. */
export interface Producer {
  /** The cell has settled, by this producer or otherwise: stop, and let go of everything. */
  release(cell: Cell, upstream: boolean): void;
  readonly isTimeout?: boolean;
}

/** Stands for a `CancellationError` until someone reads it, since most are never read. */
const UNREAD_CANCELLATION = /* @__PURE__ */ Symbol();

export function ignore(): void {}

/** A cell's dependents and producers after the first of each. */
class Others extends LinkedList<Dependent> {
  producers: Producer[] | undefined;
}

export class Cell {
  state: State = PENDING;
  #value: unknown = undefined;
  // Nearly every cell has at most one dependent and one producer, so the lists are made on demand.
  #dependent: Dependent | undefined;
  #producer: Producer | undefined;
  #others: Others | undefined;
  /** True once observed. Before that, after a failure, the rejected promise that reports it. */
  #observed: boolean | Promise<never> = false;

  /** The value or the error. */
  get value(): unknown {
    if (this.state === CANCELLED && this.#value === UNREAD_CANCELLATION) {
      this.#value = new CancellationError("The future was cancelled");
    }
    return this.#value;
  }

  /** The state that a dependent takes over. */
  get relayedState(): State {
    return this.state === CANCELLED ? ABANDONED : this.state;
  }

  get dependentCount(): number {
    return (this.#dependent ? 1 : 0) + (this.#others?.size ?? 0);
  }

  dependents(): Dependent[] {
    const later = this.#others?.toArray() ?? [];
    return this.#dependent ? [this.#dependent, ...later] : later;
  }

  /** Whether a timer will settle it, if nothing else does. */
  get isTimed(): boolean {
    return [this.#producer, ...this.#others?.producers ?? []]
      .some((producer) => producer?.isTimeout);
  }

  /** Someone has taken on this cell's failure, so it is never an unhandled rejection. */
  observe(): void {
    if (typeof this.#observed === "object") this.#observed.catch(ignore);
    this.#observed = true;
  }

  /** Notifies `dependent` when this cell settles, or now if it has. */
  subscribe(dependent: Dependent): void {
    this.observe();
    if (this.state !== PENDING) dependent.notify(this);
    else if (this.dependentCount === 0) this.#dependent = dependent;
    else (this.#others ??= new Others()).push(dependent);
  }

  unsubscribe(dependent: Dependent): void {
    if (this.#dependent === dependent) this.#dependent = undefined;
    else this.#others?.remove(dependent);
  }

  /** The cell must be pending. */
  attach(producer: Producer): void {
    if (this.#producer === undefined) this.#producer = producer;
    else ((this.#others ??= new Others()).producers ??= []).push(producer);
  }

  /** Forgets the stage that made this cell, once that has handed its work on. */
  detach(producer: Producer): void {
    if (this.#producer === producer) this.#producer = undefined;
  }

  cancel(upstream: boolean): boolean {
    return this.settle(CANCELLED, UNREAD_CANCELLATION, upstream);
  }

  /** False if the cell had settled already. */
  settle(state: State, value: unknown, upstream = false): boolean {
    if (this.state !== PENDING) return false;
    this.state = state;
    this.#value = value;
    if (
      state === FAILED && !this.#observed &&
      !(value instanceof CancellationError)
    ) this.#observed = Promise.reject(value);
    this.notifyDependents();
    this.releaseProducers(upstream);
    if (cancelQueue.length > 0 && !isDraining) drainCancelQueue();
    return true;
  }

  // Not `#private`, since a private method adds a word to every instance.
  private notifyDependents(): void {
    const dependent = this.#dependent;
    const later = this.#others;
    this.#dependent = undefined;
    dependent?.notify(this);
    if (later === undefined) return;
    while (later.size > 0) later.shift()!.notify(this);
  }

  private releaseProducers(upstream: boolean): void {
    const producer = this.#producer;
    const others = this.#others?.producers;
    this.#producer = this.#others = undefined;
    producer?.release(this, upstream);
    if (others === undefined) return;
    for (const other of others) other.release(this, upstream);
  }
}

// Cancellation travels upstream through this list, not the stack, so a chain may be of any length.
const cancelQueue: Cell[] = [];
let isDraining = false;

/** For a producer's `release`: cancels `cell`, upstream, before the outermost `settle` returns. */
export function queueCancel(cell: Cell): void {
  if (cell.state === PENDING) cancelQueue.push(cell);
}

function drainCancelQueue(): void {
  isDraining = true;
  try {
    for (const cell of cancelQueue) cell.cancel(true);
  } finally {
    cancelQueue.length = 0;
    isDraining = false;
  }
}

/** Reads the private field of a `CompletableFuture`, whose class sets this. */
let readCell: (value: object) => Cell | undefined;

export function setCellReader(reader: typeof readCell): void {
  readCell = reader;
}

/** The cell of a `CompletableFuture`; `undefined` for any other object. */
export function cellOf(value: object): Cell | undefined {
  return readCell(value);
}
