// The reader's end of `WorkerPool.map`.

import { onAbort } from "../../_internal/event_loop/give_up.ts";
import { LinkedList } from "../../_internal/util/linked_list.ts";
import { FULFILLED } from "../../futures/_cell.ts";
import { type Call, Feeder, type FeederOptions } from "./map_feeder.ts";

type Step = IteratorResult<unknown, undefined>;

export interface MappingOptions extends FeederOptions {
  readonly ordered: boolean;
  readonly settled: boolean;
  readonly signal: AbortSignal | undefined;
}

const NO_VALUES: unknown[] = [];

/** It is no generator, since one costs as much for each item as a whole call of a batch. */
export function mapItems(
  options: MappingOptions,
): AsyncIterableIterator<unknown> {
  const mapping = new Mapping(options);
  const iterator = {
    next: () => mapping.next(),
    return: () => mapping.leave(undefined),
    throw: (error: unknown) => mapping.leave({ error }),
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}

interface Failure {
  readonly error: unknown;
}

class Mapping {
  readonly #options: MappingOptions;
  readonly #feeder: Feeder;
  /** Calls in the order in which to read them. Unordered ones enter it when they settle. */
  readonly #line = new LinkedList<Call>();
  readonly #unordered = new LinkedList<Call>();
  /** The reads that wait, oldest first. */
  readonly #reads: ((step: Step | Promise<Step>) => void)[] = [];
  /** What is left of the batch that is being read, and the failure that follows it. */
  #values: unknown[] = NO_VALUES;
  #index = 0;
  #failure: Failure | undefined;
  #isStarted = false;
  #isOver = false;
  #unsubscribe: (() => void) | undefined;

  constructor(options: MappingOptions) {
    this.#options = options;
    this.#feeder = new Feeder(
      options,
      (call) => this.#add(call),
      () => this.#serve(),
    );
  }

  next(): Promise<Step> {
    if (!this.#isStarted) this.#start();
    const step = this.#reads.length === 0 ? this.#step() : undefined;
    return step === undefined
      ? new Promise((resolve) => this.#reads.push(resolve))
      : Promise.resolve(step);
  }

  leave(failure: Failure | undefined): Promise<Step> {
    this.#isStarted = true;
    const end = this.#end(failure);
    this.#stop();
    this.#serve();
    return end;
  }

  #start(): void {
    const { signal } = this.#options;
    this.#isStarted = true;
    if (signal?.aborted) return;
    this.#unsubscribe = signal && onAbort(signal, () => {
      this.#stop();
      this.#serve();
    });
    this.#feeder.start();
  }

  #add(call: Call): void {
    const { ordered } = this.#options;
    (ordered ? this.#line : this.#unordered).push(call);
    call.job.cell.subscribe({
      previous: undefined,
      next: undefined,
      notify: () => {
        if (!ordered && this.#unordered.remove(call)) this.#line.push(call);
        if (this.#reads.length > 0) this.#serve();
      },
    });
  }

  #serve(): void {
    for (let step; this.#reads.length > 0 && (step = this.#step());) {
      this.#reads.shift()!(step);
    }
  }

  /** What the next read gives, unless it has to wait. It runs none of the user's code. */
  #step(): Step | Promise<Step> | undefined {
    const { signal, settled } = this.#options;
    if (this.#isOver) return { value: undefined, done: true };
    if (signal?.aborted) return this.#end({ error: signal.reason });
    if (this.#index < this.#values.length) {
      return { value: this.#values[this.#index++], done: false };
    }
    if (this.#failure !== undefined) return this.#end(this.#failure);
    const call = this.#line.first;
    if (call === undefined) {
      const feeder = this.#feeder;
      return feeder.isExhausted ? this.#end(feeder.failure) : undefined;
    }
    const { job } = call;
    if (!job.isDone) return undefined;
    this.#line.remove(call);
    this.#feeder.onRead();
    const { state, value } = job.cell;
    if (call.batch === undefined && state === FULFILLED && !settled) {
      return { value, done: false };
    }
    this.#open(call);
    return this.#step();
  }

  #open({ job, batch, size }: Call): void {
    const { state, value } = job.cell;
    const { settled } = this.#options;
    const values = batch?.outcomes(settled) ??
      (state === FULFILLED ? [{ status: "fulfilled", value }] : []);
    if (state !== FULFILLED && !settled) this.#failure = { error: value };
    while (settled && values.length < size) {
      values.push({ status: "rejected", reason: value });
    }
    this.#values = values;
    this.#index = 0;
  }

  #end(failure: Failure | undefined): Promise<Step> {
    this.#isOver = true;
    return Promise.resolve().then(async () => {
      this.#stop();
      await this.#feeder.closed;
      if (failure !== undefined) throw failure.error;
      return { value: undefined, done: true };
    });
  }

  #stop(): void {
    this.#unsubscribe?.();
    this.#feeder.stop();
    this.#values = NO_VALUES;
    for (const calls of [this.#line, this.#unordered]) {
      for (let call; (call = calls.shift());) call.job.cell.cancel(false);
    }
  }
}
