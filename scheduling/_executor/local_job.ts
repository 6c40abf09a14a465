// A job whose body is a function on this thread.

import { isThenable } from "../../_internal/check.ts";
import { runWithoutLocks } from "../../_internal/lock_context.ts";
import { cellOf } from "../../futures/_cell.ts";
import { markSignal, type Nursery } from "../../futures/_nursery.ts";
import { selfResolutionError } from "../../futures/_reaction.ts";
import type { Task } from "../../futures/types.ts";
import { Job } from "./lifecycle.ts";

export abstract class LocalJob extends Job {
  /** Set while the body runs. */
  #controller: AbortController | undefined = undefined;

  /** The body has returned or thrown, and any promise that it returned has settled. */
  protected abstract afterBody(succeeded: boolean, outcome: unknown): void;

  /** The scope that waits for whatever the body gives its signal to. */
  protected get signalNursery(): Nursery | undefined {
    return this.nursery;
  }

  protected runBody(task: Task<unknown>): void {
    const { signal } = this.#controller = new AbortController();
    markSignal(signal, this.signalNursery);
    let result;
    try {
      result = runWithoutLocks(task, signal);
      if (isThenable(result)) return this.awaitBody(result);
    } catch (error) {
      return this.endBody(false, error);
    }
    this.endBody(true, result);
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
