// The submitting end of `WorkerPool.map`: it reads items and makes calls, up to a limit ahead of the reader.

import type { Classes } from "../../_internal/codec/mod.ts";
import { isThenable } from "../../_internal/check.ts";
import { type PackedThrow, unpackThrow } from "../../_internal/codec/thrown.ts";
import { nextTurn } from "../../_internal/event_loop/later.ts";
import type { Link } from "../../_internal/util/linked_list.ts";
import type { Slot } from "../types.ts";
import { type CallJob, YieldingJob } from "./job.ts";
import { type FailedItem, isPlainValue } from "./task_loops.ts";
import { copyValue } from "./transport/payload.ts";

/** How long a batch may take to fill from a source that never lets the event loop turn. */
const FILL_MS = 1;
/** Other microtasks get a turn after this many calls in a row. */
const CALLS_AT_ONCE = 256;

/** A call that runs the task on several items. */
export class BatchJob extends YieldingJob {
  readonly #chunks: (unknown[] | FailedItem)[] = [];

  protected onItem(number: number, chunk: unknown): void {
    this.#chunks[number] = chunk as unknown[] | FailedItem;
  }

  /** The outcomes of its first items, as far as they have arrived. */
  outcomes(settled: boolean): unknown[] {
    const chunks = this.#chunks;
    if (chunks.length === 1 && !settled) return chunks[0] as unknown[];
    const outcomes: unknown[] = [];
    for (const chunk of chunks) {
      if (chunk === undefined) break;
      if (!Array.isArray(chunk)) {
        const reason = unpackThrow(
          chunk.thrown as PackedThrow,
          this.engine.classes,
        );
        outcomes.push({ status: "rejected", reason });
        continue;
      }
      for (const value of chunk) {
        outcomes.push(settled ? { status: "fulfilled", value } : value);
      }
    }
    return outcomes;
  }
}

/** A job, and how many items it stands for. */
export interface Call extends Link<Call> {
  readonly job: CallJob;
  readonly batch: BatchJob | undefined;
  readonly size: number;
}

export interface FeederOptions {
  readonly items: Iterable<unknown> | AsyncIterable<unknown>;
  readonly buffer: number;
  readonly batch: number;
  readonly classes: Classes | undefined;
  /** Only for a pool with a capacity. */
  readonly reserve: ((signal: AbortSignal) => Promise<Slot>) | undefined;
  readonly submit: (item: unknown, slot: Slot | undefined) => CallJob;
  readonly submitBatch: (items: unknown[], slot: Slot | undefined) => BatchJob;
}

export class Feeder {
  /** What the source threw, or why no more calls could be made. */
  failure: { readonly error: unknown } | undefined;
  readonly #options: FeederOptions;
  readonly #onCall: (call: Call) => void;
  readonly #onExhausted: () => void;
  /** Calls that were made or are about to be, and were not read. */
  #unread = 0;
  #filling: unknown[] = [];
  #fillingSince = 0;
  #cancelFlush: (() => void) | undefined;
  /** The items of calls that wait for capacity, oldest first. */
  readonly #unsent: unknown[][] = [];
  #reserving: AbortController | undefined;
  #feeding: Promise<void> | undefined;
  #wake: (() => void) | undefined;
  #inARow = 0;
  #isAwaitingItem = false;
  #isFed = false;
  #isStopped = false;

  constructor(
    options: FeederOptions,
    onCall: (call: Call) => void,
    onExhausted: () => void,
  ) {
    this.#options = options;
    this.#onCall = onCall;
    this.#onExhausted = onExhausted;
  }

  /** Whether every call has been made and read. */
  get isExhausted(): boolean {
    return this.#isFed && this.#unread === 0;
  }

  /** Resolves when the source is closed. One that is asked for an item cannot be, and may never have it. */
  get closed(): Promise<void> | undefined {
    return this.#isAwaitingItem ? undefined : this.#feeding;
  }

  start(): void {
    this.#feeding = this.#feed();
  }

  onRead(): void {
    this.#unread--;
    this.#resume();
  }

  stop(): void {
    this.#isStopped = true;
    this.#unread -= this.#unsent.splice(0).length;
    this.#filling = [];
    this.#cancelFlush?.();
    this.#reserving?.abort();
    this.#resume();
  }

  #resume(): void {
    const wake = this.#wake;
    this.#wake = undefined;
    wake?.();
  }

  async #feed(): Promise<void> {
    const { items } = this.#options;
    try {
      if (
        typeof (items as AsyncIterable<unknown>)[Symbol.asyncIterator] ===
          "function"
      ) {
        this.#isAwaitingItem = true;
        for await (const item of items) {
          for (let wait = this.#take(item); wait; wait = this.#wait()) {
            await wait;
          }
          if (this.#isStopped) break;
          this.#awaitItem();
        }
      } else {
        for (let item of items as Iterable<unknown>) {
          if (isThenable(item)) {
            this.#awaitItem();
            item = await item;
          }
          for (let wait = this.#take(item); wait; wait = this.#wait()) {
            await wait;
          }
          if (this.#isStopped) break;
        }
      }
    } catch (error) {
      this.failure ??= { error };
    }
    this.#cancelFlush?.();
    this.#flush();
    this.#isFed = true;
    this.#onExhausted();
  }

  /** A batch is not held back for a source that has nothing at hand. */
  #awaitItem(): void {
    this.#isAwaitingItem = true;
    if (this.#filling.length === 0) return;
    this.#cancelFlush ??= nextTurn(() => {
      this.#cancelFlush = undefined;
      this.#flush();
    });
  }

  /** Gives something to await if the next item should not be read yet. */
  #take(item: unknown): Promise<void> | undefined {
    const { batch, items, reserve } = this.#options;
    this.#isAwaitingItem = false;
    if (this.#isStopped) return undefined;
    if (batch === 1 && reserve === undefined) {
      this.#unread++;
      this.#submit(item, undefined);
    } else if (batch === 1 || Array.isArray(items)) {
      if (this.#filling.push(item) < batch) return this.#wait();
      this.#flush();
    } else if (!this.#fill(item)) {
      return this.#wait();
    }
    if (++this.#inARow < CALLS_AT_ONCE) return this.#wait();
    this.#inARow = 0;
    return Promise.resolve();
  }

  /** Adds an item of a source that may be slow, or may change the item later. Gives whether it made a call. */
  #fill(item: unknown): boolean {
    try {
      if (!isPlainValue(item)) {
        [item] = copyValue(
          "arguments",
          [item],
          this.#options.classes,
        ) as unknown[];
      }
    } catch {
      // In a call of its own it fails at once, with the usual error.
      this.#flush();
      this.#filling.push(item);
      this.#flush();
      return true;
    }
    const count = this.#filling.push(item);
    if (count === 1) this.#fillingSince = performance.now();
    const isLate = (count < 8 || count % 16 === 0) &&
      performance.now() - this.#fillingSince > FILL_MS;
    if (count < this.#options.batch && !isLate) return false;
    this.#flush();
    return true;
  }

  #wait(): Promise<void> | undefined {
    const isAhead = this.#unread >= this.#options.buffer ||
      this.#unsent.length > 0;
    if (!isAhead || this.#isStopped) return undefined;
    this.#inARow = 0;
    return new Promise((resolve) => this.#wake = resolve);
  }

  #flush(): void {
    if (this.#filling.length === 0) return;
    this.#unsent.push(this.#filling);
    this.#filling = [];
    this.#unread++;
    if (this.#reserving === undefined) this.#send(undefined);
  }

  /** Makes the calls that it has capacity for. The first has `slot`. */
  #send(slot: Slot | undefined): void {
    const { reserve, submitBatch } = this.#options;
    for (const unsent = this.#unsent; unsent.length > 0; slot = undefined) {
      if (reserve !== undefined && slot === undefined) return this.#reserve();
      const items = unsent.shift()!;
      if (items.length === 1) {
        this.#submit(items[0], slot);
        continue;
      }
      const job = submitBatch(items, slot);
      if (job.isDone && job.id === 0) {
        // It was never handed out. One item may be to blame, and must not fail the others.
        this.#unread += items.length - 1;
        const later = unsent.splice(0);
        for (const item of items) unsent.push([item]);
        unsent.push(...later);
      } else {
        this.#onCall(newCall(job, job, items.length));
      }
    }
    slot?.[Symbol.dispose]();
    this.#resume();
  }

  #submit(item: unknown, slot: Slot | undefined): void {
    this.#onCall(newCall(this.#options.submit(item, slot), undefined, 1));
  }

  #reserve(): void {
    const { signal } = this.#reserving = new AbortController();
    this.#options.reserve!(signal).then((slot) => {
      this.#reserving = undefined;
      this.#send(slot);
    }, (error) => {
      this.failure ??= { error };
      this.stop();
      this.#isFed = true;
      this.#onExhausted();
    });
  }
}

function newCall(
  job: CallJob,
  batch: BatchJob | undefined,
  size: number,
): Call {
  return { previous: undefined, next: undefined, job, batch, size };
}
