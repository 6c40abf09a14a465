// One execution of a task, on a worker or inline.

import { isThenable, refusal } from "../../_internal/check.ts";
import type { Classes } from "../../_internal/codec/mod.ts";
import { type PackedThrow, unpackThrow } from "../../_internal/codec/thrown.ts";
import { CancellationError, TimeoutError } from "../../_internal/errors.ts";
import { asTaskSignal } from "../../_internal/runtime/thread.ts";
import { runInTrace } from "../../_internal/trace.ts";
import type { TaskSignal } from "../../_internal/types.ts";
import type { TaskContext, TaskFunctions } from "../task_types.ts";
import { type LoopRun, runBatch, runPieces, runStream } from "./task_loops.ts";
import { type Countdown, TimeLimit } from "./time_limit.ts";
import { Payload } from "./transport/payload.ts";
import {
  type Extras,
  HAS_EXTRAS,
  IS_SYNC,
  TASK_SHIFT,
} from "./transport/protocol.ts";

/** Where a task runs. */
export interface TaskHost {
  /** Whether it runs one task at a time, on a thread of its own. */
  readonly isExclusive: boolean;
  /** What `init` gave. */
  readonly state: unknown;
  readonly classes: Classes | undefined;
  /** Begins a stretch of the task's running time, with `left` of its `hardTimeout`, `limit`, to go. */
  countDown(run: TaskRun, limit: number, left: number): Countdown;
  /** Passes on any orders that have arrived, without waiting for the event loop. */
  readOrders(): void;
  /** Copies an item to the reader. It throws if it cannot. */
  onYield(run: TaskRun, item: unknown): void;
  /** Called once. */
  onFinish(run: TaskRun, succeeded: boolean, outcome: unknown): void;
}

class Context implements TaskContext {
  readonly #run: TaskRun;

  constructor(run: TaskRun) {
    this.#run = run;
  }

  get id(): string | undefined {
    return this.#run.extras?.id;
  }

  get state(): unknown {
    return this.#run.state;
  }

  get signal(): TaskSignal {
    return this.#run.signal;
  }

  throwIfCancelled(): void {
    const reason = this.#run.poll();
    if (reason !== undefined) throw reason;
  }

  transfer<T>(result: T, buffers: readonly object[]): T {
    checkTransfer("transfer a result", "buffers", buffers);
    this.#run.markMoved(buffers);
    return result;
  }
}

export function checkTransfer(
  action: string,
  name: string,
  list: unknown,
): void {
  if (!Array.isArray(list)) {
    throw new TypeError(refusal(action, `${name} must be an array`, list));
  }
}

export class TaskRun implements LoopRun {
  readonly id: number;
  /** As in the call's record. */
  readonly task: number;
  extras: Extras | undefined;
  isFinished = false;
  /** How many items the task has yielded, wrapping as a 32-bit word does. */
  yielded = 0;
  readonly #host: TaskHost;
  #controller: AbortController | undefined;
  #reason: Error | undefined;
  #moved: Set<unknown> | undefined;
  #credit = 0;
  #resume: (() => void) | undefined = undefined;

  constructor(host: TaskHost, id: number, task: number) {
    this.#host = host;
    this.id = id;
    this.task = task;
  }

  get state(): unknown {
    return this.#host.state;
  }

  get ownsThread(): boolean {
    return this.#host.isExclusive;
  }

  /** Whether the caller blocks. */
  get isSync(): boolean {
    return (this.task & IS_SYNC) !== 0;
  }

  /** The classes that its outcome keeps. A durable task's is stored, which keeps none. */
  get classes(): Classes | undefined {
    return this.extras?.id === undefined ? this.#host.classes : undefined;
  }

  start(functions: TaskFunctions[string][], args: unknown[]): void {
    const fn = functions[this.task >> TASK_SHIFT];
    let result;
    try {
      result = this.task & HAS_EXTRAS
        ? this.#callInTrace(fn, args)
        : fn.apply(new Context(this), args);
      if (isThenable(result)) return this.#await(result);
    } catch (error) {
      return this.finish(false, error);
    }
    this.finish(true, result);
  }

  #callInTrace(fn: TaskFunctions[string], args: unknown[]): unknown {
    const extras = this.extras = args.pop() as Extras;
    if (extras.id !== undefined) this.yield(undefined);
    return extras.trace === undefined
      ? this.#callWithExtras(fn, args, extras)
      : runInTrace(extras.trace, () => this.#callWithExtras(fn, args, extras));
  }

  #callWithExtras(
    fn: TaskFunctions[string],
    args: unknown[],
    { thrownAt, credit, pieces, batch, hardTimeout }: Extras,
  ): unknown {
    const context = new Context(this);
    let limit: TimeLimit | undefined;
    const invoke = (args: unknown[]): unknown => {
      if (hardTimeout === undefined) return fn.apply(context, args);
      limit = new TimeLimit(
        hardTimeout,
        (left) => this.#host.countDown(this, hardTimeout, left),
      );
      return limit.call(() => fn.apply(context, args));
    };
    if (thrownAt !== undefined) {
      args[thrownAt] = unpackThrow(args[thrownAt] as PackedThrow);
    }
    if (pieces !== undefined) return runPieces(this, invoke, args, pieces);
    if (batch !== undefined) {
      return runBatch(
        this,
        invoke,
        args,
        batch === "settled",
        hardTimeout !== undefined,
      );
    }
    if (credit === undefined) return invoke(args);
    this.#credit += credit;
    const items = invoke(args);
    if (limit === undefined) return runStream(this, items);
    return runStream(
      this,
      Promise.resolve(items).then((it) => limit!.iterate(it)),
    );
  }

  yield(item: unknown): void {
    this.#host.onYield(this, item);
    this.yielded = this.yielded + 1 | 0;
    this.#credit--;
  }

  awaitCredit(): Promise<void> | undefined {
    if (this.#credit > 0) return undefined;
    return new Promise((resolve) => this.#resume = resolve);
  }

  finish(succeeded: boolean, outcome: unknown): void {
    this.isFinished = true;
    this.#host.onFinish(this, succeeded, outcome);
  }

  /** Lets a stream yield `count` more items. */
  grant(count: number): void {
    this.#credit += count;
    this.#resume?.();
  }

  /**
   * `timeoutMessage` is that of the future's error, if it timed out. This runs none of the user's
   * code, since it may be called from inside another task.
   */
  cancel(timeoutMessage: string | undefined): void {
    if (this.#reason !== undefined) return;
    this.#reason = timeoutMessage === undefined
      ? new CancellationError("The task was cancelled")
      : new TimeoutError(timeoutMessage);
    if (this.#controller !== undefined) queueMicrotask(() => this.abort());
    this.#resume?.();
  }

  /** Aborts the signal now, if the task is cancelled. */
  abort(): void {
    if (this.#reason !== undefined) this.#controller?.abort(this.#reason);
  }

  /** Why the task is cancelled, if it is. */
  poll(): Error | undefined {
    this.#host.readOrders();
    this.abort();
    return this.#reason;
  }

  get signal(): TaskSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      asTaskSignal(this.#controller.signal, () => this.poll());
    }
    this.poll();
    return this.#controller.signal as TaskSignal;
  }

  markMoved(buffers: readonly unknown[]): void {
    for (const buffer of buffers) (this.#moved ??= new Set()).add(buffer);
  }

  /** Reads a result or an item, with what the task has marked to be moved since the last. It may throw. */
  pack(value: unknown, largeBuffer: number): Payload {
    const moved = this.#moved && [...this.#moved];
    this.#moved = undefined;
    const payload = new Payload(largeBuffer, moved, this.classes);
    payload.isStored = this.extras?.id !== undefined;
    return payload.pack("result", value);
  }

  #await(result: PromiseLike<unknown>): void {
    Promise.resolve(result).then(
      (value) => this.finish(true, value),
      (error) => this.finish(false, error),
    );
  }
}
