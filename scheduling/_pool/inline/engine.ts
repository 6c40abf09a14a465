// Runs a pool's jobs on this thread, with values copied as they would be for a worker.

import type { Classes } from "../../../_internal/codec/mod.ts";
import { DeadlockError } from "../../../_internal/errors.ts";
import { deferred } from "../../../_internal/event_loop/later.ts";
import {
  currentClock,
  startTimer,
} from "../../../_internal/event_loop/timer.ts";
import { runWithoutLocks } from "../../../_internal/lock_context.ts";
import {
  type LocalWork,
  localWork,
} from "../../../_internal/runtime/thread.ts";
import { simulator } from "../../../_internal/simulator.ts";
import { type Cell, FAILED } from "../../../futures/_cell.ts";
import { newLocalTask, runAsTask } from "../../../_internal/task_context.ts";
import { taskKey, threadName } from "../../../_internal/hangs/records.ts";
import type { TaskView, WorkerView } from "../../_executor/views.ts";
import type { Lifecycle } from "../../_executor/lifecycle.ts";
import type { Definition } from "../definition.ts";
import {
  type CallJob,
  CompositeJob,
  countWholeJobs,
  type Engine,
} from "../job.ts";
import { Readiness } from "../readiness.ts";
import type { Settings } from "../settings.ts";
import { type TaskHost, TaskRun } from "../task_run.ts";
import { type Countdown, hardTimeoutError } from "../time_limit.ts";
import { errorPayload } from "../transport/payload.ts";
import { RETURNED, TASK_SHIFT, THREW, YIELDED } from "../transport/protocol.ts";
import { Pacer } from "./pacer.ts";
import { InlineState } from "./state.ts";

function cannotBlock(action: string, cause: string): DeadlockError {
  return new DeadlockError(
    `Cannot ${action} as ${cause}, and a pool in inline mode cannot run while this thread blocks: use submit`,
  );
}

/** A simulation stands in for a pool that has workers. */
function warnOfLimit(option: string): void {
  if (simulator()) return;
  console.warn(
    `A WorkerPool's ${option} cannot stop a task in inline mode, where tasks run on the calling thread.`,
  );
}

export class InlineEngine implements Engine, TaskHost, LocalWork {
  readonly isExclusive = false;
  readonly largeBuffer: number = 64 * 1024;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #definition: Definition;
  readonly #slots: number;
  /** For each queued job, what starts it in the async context of its submitter. */
  readonly #starters = new Map<CallJob, (calls: CallJob[]) => void>();
  /** Jobs that have a concurrency slot, and whose bodies are about to begin. */
  readonly #starting = new Set<CallJob>();
  readonly #runs = new Map<CallJob, TaskRun>();
  readonly #jobs = new Map<TaskRun, CallJob>();
  readonly #pacer = new Pacer();
  readonly #state: InlineState;
  readonly #readiness = new Readiness();
  #hasWarned = false;

  constructor(
    lifecycle: Lifecycle<CallJob>,
    definition: Definition,
    settings: Settings,
  ) {
    this.#lifecycle = lifecycle;
    this.#definition = definition;
    this.#slots = settings.size * settings.concurrency;
    this.#state = new InlineState(
      definition,
      settings,
      (error) => this.#onInit(error),
    );
    if (settings.maxHeap !== Infinity) warnOfLimit("maxHeap");
  }

  get state(): unknown {
    return this.#state.value;
  }

  get classes(): Classes | undefined {
    return this.#definition.classes;
  }

  get unstarted(): number {
    return countWholeJobs(this.#starting);
  }

  add(job: CallJob): void {
    job.payload!.seal();
    this.#starters.set(job, deferred(this.#beginSoon));
    localWork.add(this);
    this.#dispatch();
  }

  withdraw(job: CallJob): void {
    this.#starters.delete(job);
    // The job is still in the queue.
    queueMicrotask(() => this.#dispatch());
  }

  interrupt(job: CallJob): void {
    const run = this.#runs.get(job);
    if (run === undefined) {
      this.#starting.delete(job);
      job.fail(undefined);
      return queueMicrotask(() => this.#dispatch());
    }
    run.cancel(job.timeoutMessage);
    run.abort();
  }

  grant(job: CallJob, count: number): void {
    this.#runs.get(job)?.grant(count);
  }

  detach(): void {}

  expectDeadline(): void {
    if (!this.#hasWarned) warnOfLimit("hardTimeout");
    this.#hasWarned = true;
  }

  /** It can only fail the future, and tell the task. */
  countDown(run: TaskRun, limit: number, left: number): Countdown {
    const job = this.#jobs.get(run)!;
    const clock = currentClock();
    const deadline = clock.now() + left;
    const expire = (): void =>
      void (job.whole ?? job).cell.settle(FAILED, hardTimeoutError(limit));
    const timer = startTimer(left, expire);
    return {
      call: (fn) => fn(),
      stop() {
        timer.cancel();
        const rest = deadline - clock.now();
        if (rest < 0) expire();
        return Math.max(rest, 0);
      },
    };
  }

  prepare(): Cell {
    const cell = this.#readiness.await();
    if (this.#state.isOpen) this.#readiness.end(undefined);
    else this.#state.open();
    return cell;
  }

  checkBlocking(action: string, task: number): void {
    const fn = this.#definition.functions[task >> TASK_SHIFT];
    const { [Symbol.toStringTag]: kind } = fn as {
      [Symbol.toStringTag]?: string;
    };
    if (kind === "AsyncFunction") {
      throw cannotBlock(action, "the task is async");
    }
  }

  /** Runs the job now, after those before it. */
  awaitSync(job: CallJob): void {
    while (!job.isDone && this.#starting.size > 0) {
      this.#begin([...this.#starting]);
    }
    if (job.isDone) return;
    const cause = this.#runs.has(job)
      ? "the task is async"
      : this.#state.isOpen
      ? "async tasks take up the whole pool"
      : "init is async and ready() has not resolved";
    job.cell.settle(FAILED, cannotBlock("wait for a task", cause));
  }

  viewOf(job: CallJob): TaskView {
    const name = [...this.#definition.indexes.keys()][job.task >> TASK_SHIFT]!;
    const run = this.#runs.get(job);
    return {
      name,
      cell: job.cell,
      key: run && taskKey(run.id),
      thread: run && threadName(),
    };
  }

  workers(): WorkerView[] {
    return [];
  }

  shutdown(): void {
    this.#readiness.shutdown();
  }

  interruptAll(): void {
    this.#state.hurry();
  }

  close(terminated: () => void): void {
    this.#pacer.cancel();
    localWork.delete(this);
    this.#state.close(terminated);
  }

  get hint(): string {
    return ", and a pool in inline mode cannot run while it blocks";
  }

  holdsUp(primitive: object): string | undefined {
    const isGiven = this.#lifecycle.jobs().some((job) =>
      job.payload?.shared?.includes(primitive)
    );
    return isGiven
      ? "the wait depends on a task of a pool in inline mode, which cannot run while this thread blocks"
      : undefined;
  }

  readOrders(): void {}

  onYield(run: TaskRun, item: unknown): void {
    this.#jobs.get(run)!.receive(YIELDED, run.yielded, this.#copy(run, item));
  }

  onFinish(run: TaskRun, succeeded: boolean, outcome: unknown): void {
    let kind = succeeded ? RETURNED : THREW;
    let value;
    try {
      value = succeeded
        ? this.#copy(run, outcome)
        : errorPayload(outcome, run.classes).open();
    } catch (error) {
      kind = THREW;
      value = errorPayload(error, run.classes).open();
    }
    const job = this.#jobs.get(run)!;
    this.#jobs.delete(run);
    this.#runs.delete(job);
    job.receive(kind, run.yielded, value);
    this.#dispatch();
  }

  #copy(run: TaskRun, value: unknown): unknown {
    return run.pack(value, this.largeBuffer).seal().open();
  }

  #onInit(error: (() => Error) | undefined): void {
    this.#readiness.end(error?.());
    if (error !== undefined) {
      this.#starters.clear();
      for (const job of this.#lifecycle.jobs()) job.fail(error());
    }
    this.#dispatch();
  }

  #dispatch(): void {
    const lifecycle = this.#lifecycle;
    for (let job; (job = lifecycle.firstQueued);) {
      const start = this.#starters.get(job);
      if (start === undefined) return;
      if (!this.#state.isOpen) return this.#state.open();
      if (this.#runs.size + this.#starting.size >= this.#slots) return;
      this.#starters.delete(job);
      lifecycle.start(job);
      const calls = job instanceof CompositeJob ? job.split() : [job];
      for (const call of calls) this.#starting.add(call);
      start(calls);
    }
    if (lifecycle.runningCount === 0) localWork.delete(this);
  }

  readonly #beginSoon = (calls: CallJob[]): void => {
    if (calls.every((call) => call.isDone)) return;
    this.#pacer.run(() => this.#begin(calls));
  };

  #begin(calls: CallJob[]): void {
    for (const job of calls) {
      if (!this.#starting.delete(job)) continue;
      const run = new TaskRun(this, newLocalTask(), job.task);
      this.#runs.set(job, run);
      this.#jobs.set(run, job);
      let args: unknown[];
      try {
        args = job.payload!.open(job.isPart) as unknown[];
      } catch (error) {
        run.finish(false, error);
        continue;
      }
      const { functions } = this.#definition;
      const start = () => run.start(functions, args);
      runAsTask(run.id, () => runWithoutLocks(start, undefined), undefined);
    }
  }
}
