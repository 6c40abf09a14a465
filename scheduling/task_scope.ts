import {
  checkFunction,
  checkInteger,
  checkOptional,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import type { WaitOptions } from "../_internal/types.ts";
import type { CompletableFuture } from "../futures/completable_future.ts";
import type { Executor, Task } from "../futures/types.ts";
import { ScopeState } from "./_executor/scope_state.ts";

/** Options of {@linkcode TaskScope.run}. */
export interface TaskScopeOptions {
  /** Milliseconds after which the scope fails with `TimeoutError`. It still waits for its tasks. */
  timeout?: number;
  /** Fails the scope with `signal.reason`. Given the signal of another scope or of its task, this one nests in it. */
  signal?: AbortSignal;
  /** Shown in error messages. */
  name?: string;
  /** Most tasks running at once. Default: no limit. */
  concurrency?: number;
  /** With `"continue"`, a failed task fails only its own future. Default: `"cancel"`. */
  onFailure?: "cancel" | "continue";
}

/**
 * Structured concurrency: no task outlives its scope, on whichever thread it runs.
 *
 * @example Usage
 * ```ts
 * import { TaskScope } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const page = await TaskScope.run(async (scope) => {
 *   const user = scope.fork(() => Promise.resolve("Ada"));
 *   const unread = scope.fork(() => Promise.resolve(3));
 *   return `${await user}: ${await unread} unread`;
 * }, { timeout: 5000 });
 *
 * assertEquals(page, "Ada: 3 unread");
 * ```
 */
export class TaskScope implements Executor {
  readonly #state: ScopeState;

  private constructor(state: ScopeState) {
    if (!(state instanceof ScopeState)) {
      throw new TypeError(
        "Cannot create a TaskScope as its constructor is private: use TaskScope.run()",
      );
    }
    this.#state = state;
  }

  /**
   * Calls `body`, and settles once it and the body of every task have ended. The first failure
   * cancels the tasks and is the one thrown. Later ones go in its `suppressed` array.
   *
   * @throws {TypeError | RangeError} At the call, for a bad argument.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  static run<T>(
    body: (scope: TaskScope) => T | PromiseLike<T>,
    options?: TaskScopeOptions,
  ): Promise<T> {
    const action = "run a TaskScope";
    checkFunction(action, "body", body);
    checkWaitOptions(action, options);
    const { name, concurrency = Infinity, onFailure = "cancel", signal } =
      options ?? {};
    checkOptional(action, "name", name, "string");
    checkInteger(action, "concurrency", concurrency, 1, Infinity);
    if (onFailure !== "cancel" && onFailure !== "continue") {
      const rule = 'onFailure must be "cancel" or "continue"';
      throw new TypeError(refusal(action, rule, onFailure));
    }
    if (signal?.aborted) return Promise.reject(signal.reason);
    const label = name === undefined ? "TaskScope" : `TaskScope "${name}"`;
    const state = new ScopeState(
      label,
      concurrency,
      onFailure === "cancel",
      options?.timeout,
    );
    return state.run(() => body(new TaskScope(state)), options) as Promise<T>;
  }

  /**
   * Aborts when the scope fails or is cancelled. The scope also waits for the body of an
   * executor's task that is given this signal, or that of a forked task.
   */
  get signal(): AbortSignal {
    return this.#state.signal;
  }

  /**
   * Runs `task`, never inside this call. It owns the locks that the caller of `run` held, and no
   * others. A scope that is cancelled gives a cancelled future, and one that has ended gives a
   * future that has failed with `RejectedExecutionError`.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  fork<T>(task: Task<T>, options?: WaitOptions): CompletableFuture<T> {
    this.#check(task, options);
    return this.#state.fork(task, options, true);
  }

  /**
   * {@linkcode TaskScope.fork} with no locks, so that a scope is an `Executor`.
   *
   * @throws {TypeError | RangeError} For a bad argument.
   */
  submit<T>(task: Task<T>, options?: WaitOptions): CompletableFuture<T> {
    this.#check(task, options);
    return this.#state.fork(task, options, false);
  }

  /** Cancels the tasks. That is no failure: `run` still gives what `body` returns. */
  cancel(): void {
    this.#state.cancel();
  }

  #check(task: unknown, options: WaitOptions | undefined): void {
    checkFunction("fork a task", "task", task);
    this.#state.checkOptions("fork a task", options);
  }
}
