// The jobs of a WorkerPool, and what they need from whatever runs them.

import { type PackedThrow, unpackThrow } from "../../_internal/codec/thrown.ts";
import { TimeoutError } from "../../_internal/errors.ts";
import { FAILED, FULFILLED } from "../../futures/_cell.ts";
import { CompletableFuture } from "../../futures/completable_future.ts";
import { Job, Lifecycle } from "../_executor/lifecycle.ts";
import type { Payload } from "./transport/payload.ts";
import { CANCEL, RETURNED, TIME_OUT } from "./transport/protocol.ts";

/** Runs a pool's jobs: on workers, or inline. */
export interface Engine {
  /** Argument buffers of this size travel beside the encoded bytes. */
  readonly largeBuffer: number;
  /** How many jobs the life cycle counts as running that have not started. */
  readonly unstarted: number;
  /** Takes a job that was just accepted. It throws if the arguments cannot be copied. */
  add(job: CallJob): void;
  /** A job that was still in the life cycle's queue is about to end. */
  withdraw(job: CallJob): void;
  /** The future of a job that has left that queue has settled. */
  interrupt(job: CallJob): void;
  /** Lets a stream yield `count` more items. */
  grant(job: CallJob, count: number): void;
  /** `shutdownNow` is about to cancel every job. */
  interruptAll(): void;
  /** Every job has ended, and no more will come. */
  close(terminated: () => void): void;
  /** No more jobs will come. */
  shutdown(): void;
}

/** One call of a task. */
export class CallJob extends Job {
  readonly engine: Engine;
  /** As in a call's record. */
  readonly task: number;
  /** The arguments. Kept while they may be needed again, or hold primitives. */
  payload: Payload | undefined;
  /** Given when the job leaves the life cycle's queue. */
  id = 0;
  /** Where it is in the ring of calls, or -1. */
  position = -1;
  /** The worker that has it or is offered it, once that is known; otherwise 0. */
  workerId = 0;
  /** How often it was offered to a worker. */
  offers = 0;
  /** Whether its task has ended, though some of what it sent is still in the mail. */
  hasReturned = false;
  /** The broadcast of which it is one worker's part, if any. */
  whole: CallJob | undefined = undefined;

  constructor(
    lifecycle: Lifecycle,
    future: CompletableFuture<unknown>,
    engine: Engine,
    task: number,
    payload: Payload | undefined,
  ) {
    super(lifecycle, future);
    this.engine = engine;
    this.task = task;
    this.payload = payload;
  }

  get isPart(): boolean {
    return this.whole !== undefined;
  }

  /** The order that tells the running task why its future has settled. */
  get stopOrder(): number {
    return this.abortReason instanceof TimeoutError ? TIME_OUT : CANCEL;
  }

  /** Takes a result of the given kind, which follows `_number` yielded items. */
  receive(kind: number, _number: number, value: unknown): void {
    if (kind === RETURNED) this.succeed(value);
    else this.fail(this.isDone ? undefined : unpackThrow(value as PackedThrow));
  }

  protected override withdraw(): void {
    this.engine.withdraw(this);
  }

  protected interrupt(): void {
    this.engine.interrupt(this);
  }
}

/** One call for each worker. It waits in the queue as one job, and ends when all its parts have. */
export class BroadcastJob extends CallJob {
  #parts: CallJob[] = [];

  /** The parts, which are already running as far as their own life cycle knows. */
  split(count: number): CallJob[] {
    const { engine, task, payload } = this;
    const lifecycle = new Lifecycle({
      name: "WorkerPool",
      close: () => this.#gather(),
    });
    this.#parts = Array.from({ length: count }, () => {
      const future = new CompletableFuture();
      const part = new CallJob(lifecycle, future, engine, task, payload);
      part.whole = this;
      part.cell.observe();
      lifecycle.accept(part);
      lifecycle.start(part);
      return part;
    });
    lifecycle.shutdown();
    return this.#parts;
  }

  #gather(): void {
    const cells = this.#parts.map((part) => part.cell);
    const failed = cells.find((cell) => cell.state !== FULFILLED);
    if (failed !== undefined) this.fail(failed.value);
    else this.succeed(cells.map((cell) => cell.value));
  }

  protected override interrupt(): void {
    const reason = this.abortReason;
    for (const { cell } of this.#parts) cell.settle(FAILED, reason);
  }
}
