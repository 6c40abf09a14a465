import {
  checkFunction,
  checkWaitOptions,
  describe,
} from "../_internal/check.ts";
import { DeadlockError } from "../_internal/errors.ts";
import { runWithoutLocks } from "../_internal/lock_context.ts";
import {
  type ContextStorage,
  createContextStorage,
} from "../_internal/runtime/context_storage.ts";
import type { WaitOptions } from "../_internal/types.ts";
import {
  CANCELLED,
  type Cell,
  cellOf,
  FAILED,
  FULFILLED,
  type Producer,
  type State,
} from "./_cell.ts";
import { abortReason } from "./_execution.ts";
import { armCell } from "./_triggers.ts";
import { CompletableFuture } from "./completable_future.ts";
import type { Task } from "./types.ts";

/** The flight whose task the running code belongs to. */
let running: ContextStorage<Flight> | undefined;

/** One run of a task. It produces the future of each of its callers. */
class Flight implements Producer {
  readonly #callers = new Set<Cell>();
  /** The callers that are tasks of other flights. */
  #waitingFlights: Map<Cell, Flight> | undefined;
  readonly #controller = new AbortController();
  /** Frees the key. Unset once it has. */
  #forget: (() => void) | undefined;

  constructor(forget: () => void) {
    this.#forget = forget;
  }

  /** Whether `other` is this flight or waits for it, through any number of others. */
  holdsUp(other: Flight): boolean {
    const reached = new Set<Flight>([this]);
    for (const flight of reached) {
      if (flight === other) return true;
      flight.#waitingFlights?.forEach((waiting) => reached.add(waiting));
    }
    return false;
  }

  join(caller: Cell, from: Flight | undefined): void {
    this.#callers.add(caller);
    if (from !== undefined) {
      (this.#waitingFlights ??= new Map()).set(caller, from);
    }
    caller.attach(this);
  }

  start(task: Task<unknown>): void {
    const storage = running ??= createContextStorage<Flight>();
    const run = (signal: AbortSignal) => storage.run(this, task, signal);
    new Promise((resolve) =>
      resolve(runWithoutLocks(run, this.#controller.signal))
    ).then(
      (value) => this.#finish(FULFILLED, value),
      (error) => this.#finish(FAILED, error),
    );
  }

  release(caller: Cell): void {
    this.#callers.delete(caller);
    this.#waitingFlights?.delete(caller);
    if (this.#callers.size > 0 || this.#forget === undefined) return;
    // First, so that a listener that asks for the key starts a new run.
    this.#freeKey();
    this.#controller.abort(abortReason(caller));
  }

  #finish(state: State, value: unknown): void {
    this.#freeKey();
    for (const caller of this.#callers) caller.settle(state, value);
  }

  #freeKey(): void {
    this.#forget?.();
    this.#forget = undefined;
  }
}

/**
 * Callers with one key share one run of a task, on one thread. Nothing is kept after the run, so
 * it is not a cache. Keys are compared as by a `Map`.
 *
 * @example Usage
 * ```ts
 * import { SingleFlight } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const loads = new SingleFlight<string, number>();
 * let calls = 0;
 * const load = () => loads.run("EUR", () => Promise.resolve(++calls));
 *
 * assertEquals(await Promise.all([load(), load()]), [1, 1]);
 * assertEquals(await load(), 2);
 * ```
 *
 * @typeParam K The keys.
 * @typeParam V What a task gives.
 */
export class SingleFlight<K = unknown, V = unknown> {
  readonly #flights = new Map<K, Flight>();

  /** How many keys have a run that some caller waits for. */
  get size(): number {
    return this.#flights.size;
  }

  /**
   * Joins the run for `key`, or else calls `task` now, as the owner of no lock. Each caller has
   * its own future, on which alone its `options` act. The task's signal aborts when the last
   * caller has left.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {DeadlockError} If the caller is the key's own task, or one that this task waits for.
   */
  run(key: K, task: Task<V>, options?: WaitOptions): CompletableFuture<V> {
    checkFunction("share a run", "task", task);
    checkWaitOptions("share a run", options);
    const future = new CompletableFuture<V>();
    const cell = cellOf(future)!;
    const from = running?.getStore();
    const existing = this.#flights.get(key);
    if (options?.signal?.aborted) {
      cell.settle(CANCELLED, options.signal.reason);
    } else if (existing !== undefined && from?.holdsUp(existing)) {
      const message = `Cannot join the run for ${
        describe(key)
      } as it waits for the caller: a task asked for its own key, directly or through other keys`;
      cell.settle(FAILED, new DeadlockError(message));
    } else {
      const flight = existing ?? this.#open(key);
      flight.join(cell, from);
      armCell(cell, options, "finish the shared run");
      if (existing === undefined) flight.start(task);
    }
    return future;
  }

  #open(key: K): Flight {
    const flight = new Flight(() => this.#flights.delete(key));
    this.#flights.set(key, flight);
    return flight;
  }
}
