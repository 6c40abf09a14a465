// A worker's `this.state`: `init` and the replayed broadcasts before its first task, and `dispose` after its last.

import type { Classes } from "../../../_internal/codec/mod.ts";
import { stopper } from "../../../_internal/runtime/limits.ts";
import type { WorkerScope } from "../../../_internal/runtime/worker_scope.ts";
import type { TaskFunctions } from "../../task_types.ts";
import type { Definition } from "../definition.ts";
import { type TaskHost, TaskRun } from "../task_run.ts";
import { openPosted, openShare } from "../transport/payload.ts";
import {
  type PostedPayload,
  type Prelude,
  type ReplayCall,
  TASK_SHIFT,
} from "../transport/protocol.ts";

export class WorkerState {
  value: unknown = undefined;
  readonly #scope: WorkerScope;
  readonly #definition: Definition;

  constructor(scope: WorkerScope, definition: Definition) {
    this.#scope = scope;
    this.#definition = definition;
  }

  /** Resolves when the worker may take calls. If a step fails, the worker ends. */
  async open(
    { data, replays, timeout }: Prelude,
    names: readonly string[],
    functions: TaskFunctions[string][],
  ): Promise<void> {
    const { init, classes } = this.#definition;
    const open = (payload: PostedPayload): unknown =>
      openPosted(payload, openShare, classes);
    if (init !== undefined) {
      this.value = await this.#run("init", timeout, () => init(open(data!)));
    }
    const run = ([task, args]: ReplayCall): Promise<unknown> =>
      replay(task, functions, open(args), this.value, classes);
    const step = ([task]: ReplayCall): string =>
      `the replay of "${names[task >> TASK_SHIFT]}"`;
    for (const [call, standIn] of replays) {
      const failed = await this.#run(
        step(call),
        timeout,
        () =>
          run(call).then(() => false, (error) => {
            // Otherwise no worker could start, to run the broadcast that would replace this one.
            if (standIn === undefined) throw error;
            return true;
          }),
      );
      if (failed) await this.#run(step(standIn), timeout, () => run(standIn));
    }
  }

  get needsClosing(): boolean {
    return this.#definition.dispose !== undefined;
  }

  /** Runs `dispose`, and ends the worker. */
  async close(timeout: number): Promise<void> {
    const { dispose } = this.#definition;
    await this.#run("dispose", timeout, () => dispose!(this.value));
    this.#scope.exit();
  }

  /** The pool keeps the time too, but on Deno only this thread can stop a loop. */
  async #run(step: string, ms: number, fn: () => unknown): Promise<unknown> {
    const how = `did not finish ${step} within ${ms} ms`;
    try {
      return await stopper()(
        ms,
        fn,
        () => this.#scope.exit({ how, wasStopped: true }),
      );
    } catch (cause) {
      this.#scope.exit({ how: `failed in ${step}`, cause });
    }
  }
}

/** Runs a call for which nobody waits, and which nobody can cancel. */
function replay(
  task: number,
  functions: TaskFunctions[string][],
  args: unknown,
  state: unknown,
  classes: Classes | undefined,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const host: TaskHost = {
      isExclusive: true,
      state,
      classes,
      countDown: () => ({ call: (fn) => fn(), stop: () => Infinity }),
      readOrders() {},
      onYield() {},
      onFinish: (_run, succeeded, outcome) =>
        (succeeded ? resolve : reject)(outcome),
    };
    new TaskRun(host, 0, task).start(functions, args as unknown[]);
  });
}
