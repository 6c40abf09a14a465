// Runs a task for a future: on an executor, or in a later turn of the event loop.

import {
  checkFunction,
  checkWaitOptions,
  isThenable,
  refusal,
} from "../_internal/check.ts";
import { runWithoutLocks } from "../_internal/lock_context.ts";
import { CancellationError } from "../_internal/errors.ts";
import { onAbort } from "../_internal/event_loop/give_up.ts";
import { bindContext, nextTurn } from "../_internal/event_loop/later.ts";
import { startTimer } from "../_internal/event_loop/timer.ts";
import type { WaitOptions } from "../_internal/types.ts";
import {
  type Cell,
  cellOf,
  FAILED,
  FULFILLED,
  ignore,
  PENDING,
  type Producer,
} from "./_cell.ts";
import { checkExecutor } from "./_check.ts";
import { adoptTask, markSignalOnce, nurseryOf } from "./_nursery.ts";
import {
  type Finish,
  finishWithCall,
  follow,
  selfResolutionError,
} from "./_reaction.ts";
import { armCell } from "./_triggers.ts";
import type { Executor, Task } from "./types.ts";

/** What a task's signal aborts with, once its future has settled without it. */
export function abortReason(cell: Cell): unknown {
  return cell.state === FULFILLED
    ? new CancellationError("The task's future was completed without it")
    : cell.value;
}

/** Starts `task` for `target`, unless that has settled: now, or after `delay`. */
export function execute(
  target: Cell,
  task: Task<unknown>,
  executor: Executor | undefined,
  finish: Finish,
  options: WaitOptions | undefined,
  delay?: number,
): void {
  checkFunction("run a task", "task", task);
  checkExecutor("run a task", executor);
  checkWaitOptions("run a task", options);
  armCell(target, options, "finish the task");
  task = adoptTask(target, task, options?.signal);
  if (target.state !== PENDING) return;
  const execution = new Execution(target, task, finish);
  if (delay === undefined) execution.start(executor);
  else execution.startAfter(delay, executor);
}

/** One run of one task. Its signal aborts if the target settles first. */
export class Execution implements Producer {
  readonly #target: Cell;
  readonly #task: Task<unknown>;
  readonly #finishTarget: Finish;
  #controller: AbortController | undefined;
  /** Withdraws the timer, turn or listener that is outstanding. */
  #withdraw: () => void = ignore;
  #started = false;
  #ended = false;

  /** The target must be pending. */
  constructor(target: Cell, task: Task<unknown>, finish: Finish) {
    this.#target = target;
    this.#task = task;
    this.#finishTarget = finish;
    target.attach(this);
  }

  /** If `composes`, a future that the task returns is followed, and does not occupy the executor. */
  start(executor: Executor | undefined, composes = false): void {
    if (executor !== undefined) this.#submit(executor, composes);
    else this.#withdraw = nextTurn(() => this.#runHere());
  }

  startAfter(ms: number, executor: Executor | undefined): void {
    const timer = startTimer(ms, () => {
      if (executor === undefined) this.#runHere();
      else this.#submit(executor, false);
    });
    this.#withdraw = () => timer.cancel();
  }

  release(target: Cell): void {
    this.#withdraw();
    if (!this.#ended) this.#controller?.abort(abortReason(target));
  }

  readonly #finish: Finish = (target, state, value) => {
    this.#ended = true;
    this.#finishTarget(target, state, value);
  };

  #runHere(): void {
    this.#withdraw = ignore;
    const { signal } = this.#controller = new AbortController();
    finishWithCall(
      this.#target,
      this.#finish,
      runWithoutLocks,
      this.#task,
      signal,
    );
  }

  // Nothing is assumed of the executor: it may ignore the signal, or lose the async context.
  #submit(executor: Executor, composes: boolean): void {
    const target = this.#target;
    const { signal } = this.#controller = new AbortController();
    let composed = false;
    const run = bindContext((given: unknown) => {
      this.#forwardAbort(given, signal);
      signal.throwIfAborted();
      this.#started = true;
      const result = runWithoutLocks(this.#task, signal);
      const returned = isThenable(result) ? cellOf(result) : undefined;
      if (returned === target) throw selfResolutionError();
      if (!composes || returned === undefined) return result;
      composed = this.#ended = true;
      follow(target, result as PromiseLike<unknown>, this.#finish);
    });
    const submit = () => {
      const outcome: unknown = executor.submit(run, { signal });
      if (this.#started || isThenable(outcome)) return outcome;
      throw new TypeError(
        refusal("run a task", "submit() must return a promise", outcome),
      );
    };
    const finish: Finish = (_, state, value) => {
      if (!composed || state === FAILED) this.#finish(target, state, value);
    };
    finishWithCall(target, finish, submit, undefined, undefined);
  }

  /** Passes on an abort that the executor itself decides, as in `shutdownNow`, and the executor's scope. */
  #forwardAbort(given: unknown, own: AbortSignal): void {
    if (given === own || !(given instanceof AbortSignal)) return;
    if (this.#target.state !== PENDING) return;
    markSignalOnce(own, nurseryOf(given));
    const abort = (reason: unknown) => this.#controller!.abort(reason);
    this.#withdraw();
    if (given.aborted) abort(given.reason);
    else this.#withdraw = onAbort(given, abort);
  }
}
