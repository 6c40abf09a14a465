// A job whose body is a function on this thread.

import { isThenable } from "../../_internal/check.ts";
import { runWithoutLocks } from "../../_internal/lock_context.ts";
import { newLocalTask, runAsTask } from "../../_internal/task_context.ts";
import { cellOf } from "../../futures/_cell.ts";
import { markSignal, type Nursery } from "../../futures/_nursery.ts";
import { selfResolutionError } from "../../futures/_reaction.ts";
import type { Task } from "../../futures/types.ts";
import { taskKey, threadName } from "../../_internal/hangs/records.ts";
import { Job } from "./lifecycle.ts";
import type { TaskView } from "./views.ts";

const AWAITING = {};

export abstract class LocalJob extends Job {
  /** Set while the body runs. */
  #controller: AbortController | undefined;
  /** Its number in `currentTask`, once the body has started. */
  #tag = 0;

  /** As far as it does not depend on the body's start. */
  protected abstract view(): TaskView;

  views(): TaskView[] {
    const tag = this.#tag;
    if (this.phase !== "running") return [this.view()];
    return [{ ...this.view(), tag, key: taskKey(tag), thread: threadName() }];
  }

  /** The body has returned or thrown, and any promise that it returned has settled. */
  protected abstract afterBody(succeeded: boolean, outcome: unknown): void;

  /** The scope that waits for whatever the body gives its signal to. */
  protected get signalNursery(): Nursery | undefined {
    return this.nursery;
  }

  protected runBody(task: Task<unknown>): void {
    const { signal } = this.#controller = new AbortController();
    markSignal(signal, this.signalNursery);
    // A future that the body returns is awaited by its task too.
    const call = () => {
      const result = runWithoutLocks(task, signal);
      if (!isThenable(result)) return result;
      this.awaitBody(result);
      return AWAITING;
    };
    let result;
    try {
      result = this.lifecycle.isListed
        ? runAsTask(this.#tag = newLocalTask(), call, undefined)
        : call();
    } catch (error) {
      return this.endBody(false, error);
    }
    if (result !== AWAITING) this.endBody(true, result);
  }

  protected interrupt(): void {
    this.abortBody(this.abortReason);
  }

  protected abortBody(reason: unknown): void {
    this.#controller?.abort(reason);
  }

  // Not `#private`, since a private method adds a word to every instance.
  private awaitBody(result: PromiseLike<unknown>): void {
    if (cellOf(result) === this.cell) throw selfResolutionError();
    Promise.resolve(result).then(
      (value) => this.endBody(true, value),
      (error) => this.endBody(false, error),
    );
  }

  private endBody(succeeded: boolean, outcome: unknown): void {
    this.#controller = undefined;
    this.afterBody(succeeded, outcome);
  }
}
