// The jobs of a WorkerPool, and what they need from whatever runs them.

import type { Classes } from "../../_internal/codec/mod.ts";
import { type PackedThrow, unpackThrow } from "../../_internal/codec/thrown.ts";
import { TimeoutError } from "../../_internal/errors.ts";
import type { SyncWaitOptions } from "../../_internal/types.ts";
import { type Cell, FAILED, FULFILLED } from "../../futures/_cell.ts";
import { armCell } from "../../futures/_triggers.ts";
import { CompletableFuture } from "../../futures/completable_future.ts";
import { Job, Lifecycle } from "../_executor/lifecycle.ts";
import type { TaskView, WorkerView } from "../_executor/views.ts";
import type { DurableOptions } from "./access.ts";
import type { Payload } from "./transport/payload.ts";
import { RETURNED, YIELDED } from "./transport/protocol.ts";
import type { Entry } from "./transport/shared_table.ts";

/** A message has to fit in a worker's ring of orders. */
const LONGEST_MESSAGE = 500;

/** Runs a pool's jobs: on workers, or inline. */
export interface Engine {
  readonly classes: Classes | undefined;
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
  /** A job that has attachments is about to end. */
  detach(job: CallJob): void;
  /** A job that has a `hardTimeout` is about to be added. */
  expectDeadline(): void;
  /** Lets a stream yield `count` more items. */
  grant(job: CallJob, count: number): void;
  /** Starts every worker. The cell settles when all can take calls, or one cannot be had. */
  prepare(): Cell;
  /** Throws if this thread could not block for a call of the task, which is as in a record. */
  checkBlocking(action: string, task: number): void;
  /** Blocks this thread until the job's future has settled. */
  awaitSync(job: CallJob, options: SyncWaitOptions | undefined): void;
  /** `shutdownNow` is about to cancel every job. */
  interruptAll(): void;
  /** Every job has ended, and no more will come. */
  close(terminated: () => void): void;
  /** For checks and dumps. */
  viewOf(job: CallJob): TaskView;
  workers(): WorkerView[];
  /** No more jobs will come. */
  shutdown(): void;
}

/** One call of a task. */
export class CallJob extends Job {
  readonly engine: Engine;
  /** As in a call's record. */
  task: number;
  /** The arguments. Kept while they may be needed again, or hold shared memory. */
  payload: Payload | undefined;
  /** The table's entries for `payload.shared`, which are pinned until the job ends. */
  entries: Entry[] | undefined;
  /** The number of the payload, if that is posted. */
  posted: Entry | undefined;
  /** Given when the job leaves the life cycle's queue. */
  id = 0;
  /** Where it is in the ring that all workers take from, or -1. */
  position = -1;
  /** The worker that has it or is assigned it, once that is known; otherwise 0. */
  workerId = 0;
  /** Whether its task has ended, though some of the messages that it posted are unread. */
  hasReturned = false;
  hasHardTimeout = false;
  /** The job of which it is a part, if any. */
  whole: CompositeJob | undefined;

  constructor(
    lifecycle: Lifecycle,
    future: CompletableFuture<unknown>,
    engine: Engine,
    task: number,
  ) {
    super(lifecycle, future);
    this.engine = engine;
    this.task = task;
  }

  get isPart(): boolean {
    return this.whole !== undefined;
  }

  views(): TaskView[] {
    const { hasHardTimeout } = this;
    return [{ ...this.engine.viewOf(this), hasHardTimeout }];
  }

  get hasAttachments(): boolean {
    return this.entries !== undefined || this.posted !== undefined;
  }

  /** What the running task is told if its future has timed out. */
  get timeoutMessage(): string | undefined {
    const reason = this.abortReason;
    if (!(reason instanceof TimeoutError)) return undefined;
    return `${reason.message}`.slice(0, LONGEST_MESSAGE).toWellFormed();
  }

  /** Whether a result of this kind would be looked at. A scope reports an error that comes late. */
  wants(kind: number): boolean {
    return !this.isDone ||
      this.nursery !== undefined && kind !== RETURNED && kind !== YIELDED;
  }

  /** Takes a result of the given kind, which follows `_number` yielded items. It has no value unless it is wanted. */
  receive(kind: number, _number: number, value: unknown): void {
    if (kind === RETURNED) this.succeed(value);
    else if (value === undefined || !this.wants(kind)) this.fail(undefined);
    else this.fail(unpackThrow(value as PackedThrow, this.engine.classes));
  }

  override succeed(value: unknown): void {
    if (this.hasAttachments) this.engine.detach(this);
    super.succeed(value);
  }

  override fail(error: unknown): void {
    if (this.hasAttachments) this.engine.detach(this);
    super.fail(error);
  }

  protected override withdraw(): void {
    this.engine.withdraw(this);
  }

  protected interrupt(): void {
    this.engine.interrupt(this);
  }
}

/** A call whose task yields items. One that was posted may be overtaken, also by the task's end. */
export abstract class YieldingJob extends CallJob {
  #received = 0;
  #end: [kind: number, number: number, value: unknown] | undefined;

  /** `number` counts the items before it. */
  protected abstract onItem(number: number, item: unknown): void;

  override receive(kind: number, number: number, value: unknown): void {
    if (kind === YIELDED) {
      this.#received = this.#received + 1 | 0;
      if (!this.isDone) this.onItem(number, value);
    } else {
      this.#end = [kind, number, value];
    }
    if (this.#end?.[1] === this.#received) super.receive(...this.#end);
  }
}

/** A call with an id. Its one item says that the task has started. */
export class DurableJob extends YieldingJob {
  options: DurableOptions = {};

  protected onItem(): void {
    const { timeout, onStart } = this.options;
    onStart?.();
    armCell(this.cell, { timeout }, "finish the task");
  }
}

type JobArguments = ConstructorParameters<typeof CallJob>;

/** Several calls with one payload. It waits in the queue as one job, and ends when all its parts have. */
export abstract class CompositeJob extends CallJob {
  /** How many parts it has. */
  readonly count: number;
  #parts: CallJob[] = [];

  constructor(count: number, ...job: JobArguments) {
    super(...job);
    this.count = count;
  }

  protected abstract newPart(...job: JobArguments): CallJob;

  /** The value of the whole, from those of its parts. */
  protected abstract combine(values: unknown[]): unknown;

  /** The parts, which are already running as far as their own life cycle knows. */
  split(): CallJob[] {
    const { engine, task, payload } = this;
    const lifecycle = new Lifecycle({
      name: "WorkerPool",
      isInternal: true,
      close: () => this.#gather(),
    });
    this.#parts = Array.from({ length: this.count }, () => {
      const future = new CompletableFuture();
      const part = this.newPart(lifecycle, future, engine, task);
      part.payload = payload;
      part.whole = this;
      part.cell.observe();
      lifecycle.accept(part);
      lifecycle.start(part);
      return part;
    });
    lifecycle.shutdown();
    return [...this.#parts];
  }

  override views(): TaskView[] {
    if (this.#parts.length === 0) return super.views();
    return this.#parts.filter(({ phase }) => phase === "running")
      .flatMap((part) => part.views())
      .map((view) => ({ ...view, cell: this.cell }));
  }

  #gather(): void {
    const cells = this.#parts.map((part) => part.cell);
    const failed = cells.find((cell) => cell.state !== FULFILLED);
    if (failed !== undefined) this.fail(this.isDone ? undefined : failed.value);
    else this.succeed(this.combine(cells.map((cell) => cell.value)));
  }

  protected override interrupt(): void {
    const reason = this.abortReason;
    for (const { cell } of this.#parts) cell.settle(FAILED, reason);
  }
}

/** How many of the user's jobs the `calls` make up. A composite counts only if all its parts are there. */
export function countWholeJobs(calls: Iterable<CallJob>): number {
  const seen = new Map<CompositeJob, number>();
  let jobs = 0;
  for (const { whole } of calls) {
    if (whole !== undefined) seen.set(whole, (seen.get(whole) ?? 0) + 1);
    if (whole === undefined || seen.get(whole) === whole.count) jobs++;
  }
  return jobs;
}

/** One call for each worker. */
export class BroadcastJob extends CompositeJob {
  /** The key under which later workers run it too. */
  replay: string | undefined;

  protected newPart(...job: JobArguments): CallJob {
    return new CallJob(...job);
  }

  protected combine(values: unknown[]): unknown {
    return values;
  }
}

/** One call for each concurrency slot. They claim the pieces of a range from a shared counter. */
export class RangeJob extends CompositeJob {
  readonly results: unknown[] = [];

  protected newPart(...job: JobArguments): CallJob {
    return new RangePart(...job);
  }

  protected combine(): unknown {
    return this.results;
  }
}

class RangePart extends YieldingJob {
  protected onItem(_number: number, item: unknown): void {
    const [piece, value] = item as [number, unknown];
    (this.whole as RangeJob).results[piece] = value;
  }

  override release(): void {
    const { state, value } = this.cell;
    if (state !== FULFILLED) this.whole!.cell.settle(FAILED, value);
    super.release();
  }
}
