// `WorkerPool.map`: a feeder submits calls ahead of the reader, up to a limit.

import { onAbort } from "../../_internal/event_loop/give_up.ts";
import { type Cell, cellOf, FULFILLED, PENDING } from "../../futures/_cell.ts";
import type { CompletableFuture } from "../../futures/completable_future.ts";
import { stoppable } from "./stream.ts";
import type { Slot } from "../types.ts";

export interface MappingOptions {
  readonly items: Iterable<unknown> | AsyncIterable<unknown>;
  readonly ordered: boolean;
  readonly buffer: number;
  readonly signal: AbortSignal | undefined;
  /** Only for a pool with a capacity. */
  readonly reserve: ((signal: AbortSignal) => Promise<Slot>) | undefined;
  readonly submit: (
    item: unknown,
    slot: Slot | undefined,
  ) => CompletableFuture<unknown>;
}

export function mapItems(
  options: MappingOptions,
): AsyncIterableIterator<unknown> {
  const mapping = new Mapping(options);
  return stoppable(mapping.read(), () => mapping.stop());
}

class Mapping {
  readonly #options: MappingOptions;
  /** Submitted and not yet read. */
  readonly #unread = new Set<Cell>();
  /** The order in which to read them, by number. Unordered calls enter it when they settle. */
  readonly #line = new Map<number, Cell>();
  readonly #stopper = new AbortController();
  #entered = 0;
  #isStopped = false;
  #isFed = false;
  #isAwaitingItem = false;
  #sourceFailure: { error: unknown } | undefined;
  #wakeReader: (() => void) | undefined;
  #wakeFeeder: (() => void) | undefined;

  constructor(options: MappingOptions) {
    this.#options = options;
  }

  async *read(): AsyncGenerator<unknown, void> {
    const { signal } = this.#options;
    signal?.throwIfAborted();
    const unsubscribe = signal && onAbort(signal, () => this.stop());
    const feeding = this.#feed();
    try {
      for (let number = 0;; number++) {
        while (!this.#canRead(number)) {
          await new Promise<void>((resolve) => this.#wakeReader = resolve);
        }
        signal?.throwIfAborted();
        if (this.#isStopped) return;
        const cell = this.#line.get(number);
        if (cell === undefined) break;
        if (cell.state !== FULFILLED) throw cell.value;
        this.#line.delete(number);
        this.#unread.delete(cell);
        this.#wakeFeeder?.();
        yield cell.value;
      }
      if (this.#sourceFailure !== undefined) throw this.#sourceFailure.error;
    } finally {
      unsubscribe?.();
      this.stop();
      // A source cannot be closed while it is asked for an item, which it may never have.
      if (!this.#isAwaitingItem) await feeding;
    }
  }

  stop(): void {
    if (this.#isStopped) return;
    this.#isStopped = true;
    this.#stopper.abort();
    for (const cell of this.#unread) cell.cancel(false);
    this.#unread.clear();
    this.#line.clear();
    this.#wakeReader?.();
    this.#wakeFeeder?.();
  }

  #canRead(number: number): boolean {
    if (this.#isStopped || this.#isFed && this.#unread.size === 0) return true;
    return (this.#line.get(number)?.state ?? PENDING) !== PENDING;
  }

  async #feed(): Promise<void> {
    const { items, buffer, reserve } = this.#options;
    try {
      this.#isAwaitingItem = true;
      for await (const item of items) {
        this.#isAwaitingItem = false;
        if (this.#isStopped) break;
        this.#submit(item, reserve && await reserve(this.#stopper.signal));
        while (this.#unread.size >= buffer) {
          await new Promise<void>((resolve) => this.#wakeFeeder = resolve);
        }
        if (this.#isStopped) break;
        this.#isAwaitingItem = true;
      }
    } catch (error) {
      this.#sourceFailure = { error };
    }
    this.#isFed = true;
    this.#wakeReader?.();
  }

  #submit(item: unknown, slot: Slot | undefined): void {
    if (this.#isStopped) return slot?.[Symbol.dispose]();
    const { ordered, submit } = this.#options;
    const cell = cellOf(submit(item, slot))!;
    this.#unread.add(cell);
    if (ordered) this.#line.set(this.#entered++, cell);
    cell.subscribe({
      previous: undefined,
      next: undefined,
      notify: () => {
        if (!ordered) this.#line.set(this.#entered++, cell);
        this.#wakeReader?.();
      },
    });
  }
}
