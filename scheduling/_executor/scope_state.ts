// What a TaskScope waits for: its body, the tasks that were forked, and the work that it adopted
// from executors and nested scopes. It ends when the last of them does.

import {
  CancellationError,
  createTimeoutError,
  RejectedExecutionError,
  WorkerLostError,
} from "../../_internal/errors.ts";
import { armGiveUp } from "../../_internal/event_loop/give_up.ts";
import {
  currentFrame,
  type Frame,
  runInFrame,
} from "../../_internal/lock_context.ts";
import { currentTask } from "../../_internal/task_context.ts";
import type { WaitOptions } from "../../_internal/types.ts";
import {
  CANCELLED,
  Cell,
  FAILED,
  FULFILLED,
  PENDING,
} from "../../futures/_cell.ts";
import { abortReason } from "../../futures/_execution.ts";
import { markSignal, type Nursery, nurseryOf } from "../../futures/_nursery.ts";
import { chain } from "../../futures/_then.ts";
import { CompletableFuture } from "../../futures/completable_future.ts";
import type { Task } from "../../futures/types.ts";
import {
  Failures,
  failuresAfterAbort,
  isForeign,
  type Lineage,
} from "./scope_failures.ts";
import { unwatchExecutor } from "./stalls.ts";
import { QueuedJob, TaskQueue } from "./task_queue.ts";

class ForkedJob extends QueuedJob {
  declare readonly lifecycle: ScopeState;

  protected override get signalNursery(): Nursery {
    return this.lifecycle;
  }

  override release(): void {
    if (this.cell.state === FAILED) {
      this.lifecycle.onTaskFailure(this.cell.value);
    }
    super.release();
    this.lifecycle.endIfIdle();
  }

  protected override afterBody(succeeded: boolean, outcome: unknown): void {
    if (!succeeded && this.isDone) {
      this.lifecycle.onLateError(outcome, this.cell);
    }
    super.afterBody(succeeded, outcome);
    this.lifecycle.endIfIdle();
  }
}

/** Cancellation reaches nested scopes through this list, not the stack, so they may be of any depth. */
const cancelling: ScopeState[] = [];

export class ScopeState extends TaskQueue implements Nursery {
  readonly #label: string;
  readonly #cancelsOnFailure: boolean;
  /** The locks of the caller of `run`. */
  readonly #frame: Frame | undefined = currentFrame();
  readonly #controller = new AbortController();
  /** It is cancelled when the scope is, and holds the reason. */
  readonly #cancellation = new Cell();
  readonly #outcome = new Cell();
  readonly #lineage: Lineage = { parent: undefined };
  #adopted: Set<Cell> | undefined;
  #failures: Failures | undefined;
  #body: [state: typeof FULFILLED | typeof FAILED, value: unknown] | undefined;
  #disarm: (() => void) | undefined;

  constructor(
    label: string,
    concurrency: number,
    cancelsOnFailure: boolean,
    timeout = Infinity,
  ) {
    // Inside a task the forks count as that task, so that the checks of its own pool see their waits.
    const mayStarve = concurrency < Infinity && timeout === Infinity &&
      currentTask() === 0;
    super(concurrency, { name: label, isInternal: !mayStarve, isBrief: true });
    this.#label = label;
    this.#cancelsOnFailure = cancelsOnFailure;
    markSignal(this.signal, this);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  override get isTerminated(): boolean {
    return this.#hasEnded;
  }

  get #isCancelled(): boolean {
    return this.#cancellation.state !== PENDING;
  }

  get #hasEnded(): boolean {
    return this.#outcome.state !== PENDING;
  }

  /** Calls `body` now. The signal in `options` must not have aborted. */
  run(body: () => unknown, options: WaitOptions | undefined): Promise<unknown> {
    const outcome = chain(this.#outcome, undefined, undefined);
    const giveUp = (reason: unknown) => this.#fail(reason, reason);
    this.#disarm = armGiveUp(
      options,
      giveUp,
      () => createTimeoutError(`finish the ${this.#label}`, options!.timeout!),
    );
    this.#joinParent(nurseryOf(options?.signal), giveUp);
    if (this.#isCancelled) this.#endBody(FULFILLED, undefined);
    else this.#runBody(body);
    return outcome;
  }

  fork<T>(
    task: Task<T>,
    options: WaitOptions | undefined,
    ownsLocks: boolean,
  ): CompletableFuture<T> {
    if (this.#hasEnded) {
      return CompletableFuture.failedFuture(
        new RejectedExecutionError(
          `Cannot fork a task as the ${this.#label} has ended`,
        ),
      );
    }
    const future = new CompletableFuture<T>();
    const frame = ownsLocks ? this.#frame : undefined;
    const job = new ForkedJob(
      this,
      future,
      frame ? inFrame(frame, task) : task,
    );
    if (this.#cancelsOnFailure) job.cell.observe();
    if (this.#isCancelled) job.cell.settle(CANCELLED, this.#cancellation.value);
    else if (this.accept(job, options)) this.add(job);
    return future;
  }

  cancel(): void {
    if (this.#isCancelled || this.#hasEnded) return;
    this.#cancel(new CancellationError(`The ${this.#label} was cancelled`));
  }

  adopt(cell: Cell): boolean {
    if (this.#hasEnded) return false;
    (this.#adopted ??= new Set()).add(cell);
    if (this.#isCancelled) cell.settle(CANCELLED, this.#cancellation.value);
    return true;
  }

  disown(cell: Cell, lateError?: unknown): void {
    // A pool ends the worker of a task that ignores its cancellation, and reports a crash itself.
    if (this.#isCancelled && !(lateError instanceof WorkerLostError)) {
      this.onLateError(lateError, cell);
    }
    this.#adopted!.delete(cell);
    this.endIfIdle();
  }

  onTaskFailure(error: unknown): void {
    if (this.#cancelsOnFailure) this.#fail(error);
  }

  /** A task threw `error` after its future, `cell`, had settled. One that never ran gives `undefined`. */
  onLateError(error: unknown, cell: Cell): void {
    if (error === undefined) return;
    if (!this.#cancelsOnFailure && this.#failures === undefined) return;
    this.#failAfterAbort(error, abortReason(cell));
  }

  endIfIdle(): void {
    if (this.#body === undefined || this.#adopted?.size) return;
    if (this.runningCount + this.queuedCount > 0) return;
    this.#disarm?.();
    if (this.isListed) unwatchExecutor(this);
    if (this.#failures === undefined) this.#outcome.settle(...this.#body);
    else this.#outcome.settle(FAILED, this.#failures.first);
  }

  #joinParent(
    parent: Nursery | undefined,
    giveUp: (reason: unknown) => void,
  ): void {
    if (parent === undefined) return;
    const cell = new Cell();
    cell.attach({ release: () => giveUp(cell.value) });
    if (!parent.adopt(cell)) return;
    if (parent instanceof ScopeState) this.#lineage.parent = parent.#lineage;
    const leave = () => parent.disown(cell);
    chain(this.#outcome, leave, leave);
  }

  #runBody(body: () => unknown): void {
    try {
      Promise.resolve(body()).then(
        (value) => this.#endBody(FULFILLED, value),
        (error) => this.#endBody(FAILED, error),
      );
    } catch (error) {
      this.#endBody(FAILED, error);
    }
  }

  #endBody(state: typeof FULFILLED | typeof FAILED, value: unknown): void {
    if (state === FAILED) {
      if (!this.#isCancelled) this.#fail(value);
      else this.#failAfterAbort(value, this.#cancellation.value);
    }
    this.#body = [state, value];
    this.endIfIdle();
  }

  #failAfterAbort(error: unknown, reason: unknown): void {
    if (this.#failures !== undefined && error === this.#failures.first) return;
    // A task's own signal may also have failed scopes that have nothing to do with this one.
    const mayBeShared = reason !== this.#cancellation.value;
    for (const failure of failuresAfterAbort(error, reason)) {
      if (
        mayBeShared && failure !== error &&
        isForeign(failure, reason, this.#lineage)
      ) continue;
      this.#fail(failure);
    }
  }

  /** `reason` is what the signals abort with, if that is to be more than a `CancellationError`. */
  #fail(error: unknown, reason?: unknown): void {
    if (this.#hasEnded) return;
    if (this.#failures !== undefined) {
      if (reason === undefined) this.#failures.add(error);
      return;
    }
    this.#failures = new Failures(error, this.#lineage);
    this.#disarm?.();
    if (this.#isCancelled) return;
    this.#cancel(
      reason !== undefined ? reason : new CancellationError(
        `The ${this.#label} was cancelled by a failure`,
        { cause: error },
      ),
    );
  }

  #cancel(reason: unknown): void {
    this.#cancellation.settle(CANCELLED, reason);
    if (cancelling.push(this) > 1) return;
    try {
      for (const scope of cancelling) scope.#abortAll();
    } finally {
      cancelling.length = 0;
    }
  }

  #abortAll(): void {
    const reason = this.#cancellation.value;
    this.#controller.abort(reason);
    for (const { cell } of this.jobs()) cell.settle(CANCELLED, reason);
    for (const cell of this.#adopted ?? []) cell.settle(CANCELLED, reason);
  }
}

function inFrame<T>(frame: Frame, task: Task<T>): Task<T> {
  return (signal) => runInFrame(frame, () => task(signal));
}
