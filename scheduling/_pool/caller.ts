// What every method of a WorkerPool does to make a call: check it, copy its arguments, and submit it.

import { describe, refusal } from "../../_internal/check.ts";
import { currentTrace } from "../../_internal/trace.ts";
import type { CompletableFuture } from "../../futures/completable_future.ts";
import type { Lifecycle } from "../_executor/lifecycle.ts";
import type { WorkerSubmitOptions } from "../worker_pool_types.ts";
import type { Definition } from "./definition.ts";
import type { CallJob, Engine } from "./job.ts";
import { checkLimit } from "./settings.ts";
import { checkTransfer } from "./task_run.ts";
import { Payload } from "./transport/payload.ts";
import { type Extras, HAS_EXTRAS, TASK_SHIFT } from "./transport/protocol.ts";

export type JobClass<J> = new (
  ...args: ConstructorParameters<typeof CallJob>
) => J;

/** For a method that makes several calls. `options` has been checked to be an object. */
export function refuseTransfer(
  action: string,
  options: object | undefined,
): void {
  if ((options as WorkerSubmitOptions | undefined)?.transfer === undefined) {
    return;
  }
  throw new TypeError(
    `Cannot ${action} as a value can be transferred to only one worker: leave out transfer, or use submit`,
  );
}

export class Caller {
  readonly #definition: Definition;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #engine: Engine;
  readonly #hardTimeout: number;

  constructor(
    definition: Definition,
    lifecycle: Lifecycle<CallJob>,
    engine: Engine,
    hardTimeout: number,
  ) {
    this.#definition = definition;
    this.#lifecycle = lifecycle;
    this.#engine = engine;
    this.#hardTimeout = hardTimeout;
  }

  /** Throws for bad arguments. Gives the task's number, as in a call's record. */
  check(
    action: string,
    name: unknown,
    args: unknown,
    options: WorkerSubmitOptions | undefined,
  ): number {
    const { indexes } = this.#definition;
    const index = indexes.get(
      typeof name === "number" ? `${name}` : name as string,
    );
    if (index === undefined) {
      const known = [...indexes.keys()].slice(0, 20).map(describe).join(", ");
      throw new TypeError(
        refusal(
          action,
          `name must be one of the pool's tasks (${known})`,
          name,
        ),
      );
    }
    if (!Array.isArray(args)) {
      throw new TypeError(refusal(action, "args must be an array", args));
    }
    this.#lifecycle.checkOptions(action, options);
    if (options?.transfer !== undefined) {
      checkTransfer(action, "transfer", options.transfer);
    }
    checkLimit(action, "hardTimeout", options?.hardTimeout);
    return index << TASK_SHIFT;
  }

  newJob<J extends CallJob>(
    Kind: JobClass<J>,
    future: CompletableFuture<unknown>,
    task: number,
  ): J {
    return new Kind(this.#lifecycle, future, this.#engine, task);
  }

  /** Copies the arguments, and gives the job to the life cycle and the engine. */
  call(
    job: CallJob,
    args: readonly unknown[],
    options: WorkerSubmitOptions | undefined,
    extras: Extras | undefined,
  ): void {
    const engine = this.#engine;
    const payload = new Payload(
      engine.largeBuffer,
      options?.transfer,
      engine.classes,
    );
    job.payload = payload;
    const hardTimeout = options?.hardTimeout ?? this.#hardTimeout;
    job.hasHardTimeout = hardTimeout !== Infinity;
    if (job.hasHardTimeout) extras = { ...extras, hardTimeout };
    const trace = extras?.trace ?? currentTrace();
    if (trace !== undefined) extras = { ...extras, trace };
    if (extras !== undefined) job.task |= HAS_EXTRAS;
    // The arguments are read before the job is accepted, since a getter may use this pool.
    try {
      payload.pack(
        "arguments",
        extras === undefined ? args : [...args, extras],
      );
    } catch (error) {
      if (this.#lifecycle.accept(job, options)) job.fail(error);
      return;
    }
    try {
      if (this.#lifecycle.accept(job, options)) {
        if (job.hasHardTimeout) engine.expectDeadline();
        engine.add(job);
      }
    } catch (error) {
      job.fail(error);
    }
    payload.release();
  }
}
