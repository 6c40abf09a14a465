import { checkWaitOptions, refusal } from "../_internal/check.ts";
import {
  CancellationError,
  RejectedExecutionError,
  TimeoutError,
} from "../_internal/errors.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { cellOf, FAILED, FULFILLED, PENDING } from "../futures/_cell.ts";
import { cancelOnAbort, whilePendingAfter } from "../futures/_triggers.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { TaskFunctions, TaskSet } from "../scheduling/task_types.ts";
import { checkName } from "./_check.ts";
import { JobQueue, queues } from "./_flow/queue/job_queue.ts";
import {
  cancelled,
  contentOf,
  type Outcome,
  timedOut,
} from "./_flow/outcome.ts";
import { retryOutages } from "./_retry.ts";
import { type Plan, planOf } from "./_flow/plan.ts";
import { readSettings } from "./_flow/settings.ts";
import {
  jobIdOf,
  jobsOf,
  newFlowKey,
  rootOf,
  timeoutJob,
  withdrawnJob,
} from "./_flow/stage.ts";
import { ignore, untilGivenUp } from "./_wait.ts";
import { Watcher } from "./_flow/client/watcher.ts";
import type { Flow, StageResult } from "./flow.ts";
import { FlowBuilder } from "./flow_builder.ts";
import type {
  FlowClientOptions,
  FlowSubmitOptions,
  SendOptions,
} from "./flow_options.ts";
import type { PgBossClient } from "./pg_boss_client.ts";

/** The outcome of a stored flow. Cancelling it, or settling it in any other way, cancels the flow. */
export interface FlowFuture<T> extends CompletableFuture<T> {
  /** What another process gives to {@linkcode FlowClient.get}. */
  readonly id: string;
}

interface Request {
  readonly plan: Plan;
  readonly id: string;
  readonly timeout: number;
  readonly signal: AbortSignal | undefined;
}

/** A flow on its way to the database. */
interface Submission {
  /** Gives the flow's key, which is not the stored one if it joined another flow. */
  readonly stored: Promise<string>;
  /** Keeps its stages from being stored, unless they already have been. */
  withdraw(): void;
}

function unwrap(id: string, outcome: Outcome | undefined): unknown {
  if (outcome === undefined) {
    throw new RangeError(
      refusal("find a flow", "none is stored under this id", id),
    );
  }
  const content = contentOf(outcome);
  if (outcome.ok) return content;
  throw content;
}

/**
 * Stores flows in PostgreSQL, through pg-boss, and reads their outcomes. A stored flow goes on
 * whether or not this process does, on any {@linkcode FlowRunner} of the same queue.
 *
 * @example Usage
 * ```ts
 * import { defineTasks } from "@latchwork/concurrent";
 * import { FlowClient } from "@latchwork/concurrent/distributed";
 * import { PGlite } from "@electric-sql/pglite";
 * import { fromPglite, PgBoss } from "pg-boss";
 * import { assert } from "@std/assert";
 *
 * const tasks = defineTasks(import.meta.url, { greet: (name: string) => `Hello, ${name}` });
 * const db = new PGlite();
 * const boss = await new PgBoss({ db: fromPglite(db), backend: "pglite" }).start();
 *
 * const flows = new FlowClient(boss, tasks);
 * const id = await flows.send("greet", ["Ada"]);
 * assert(await flows.cancel(id));
 *
 * await boss.stop();
 * await db.close();
 * ```
 */
export class FlowClient<F extends TaskFunctions> implements AsyncDisposable {
  readonly #builder: FlowBuilder<F>;
  readonly #queue: JobQueue;
  readonly #watcher: Watcher;
  readonly #writes = new Set<Promise<unknown>>();
  /** So that `get` and `cancel` do not overtake this client's own submissions. */
  readonly #storing = new Map<string, Set<Submission>>();
  /** Ends each wait that is under way, and leaves its flow alone. */
  readonly #detachers = new Set<() => void>();
  #isClosed = false;

  /** Takes a `PgBoss`, which stays the caller's to start and stop, and the result of `defineTasks`. */
  constructor(
    boss: PgBossClient,
    tasks: TaskSet<F>,
    options?: FlowClientOptions,
  ) {
    this.#builder = new FlowBuilder(tasks);
    this.#queue = new JobQueue(boss, readSettings(boss, options));
    this.#watcher = new Watcher(this.#queue);
    queues.set(this, this.#queue);
  }

  /** Stores one task, and gives a future of its outcome. */
  submit<K extends keyof F & string>(
    name: K,
    args: Parameters<F[K]>,
    options?: FlowSubmitOptions,
  ): FlowFuture<StageResult<F[K]>>;
  /** Stores every stage of `flow` at once, and gives a future of its outcome. */
  submit<T>(flow: Flow<T>, options?: FlowSubmitOptions): FlowFuture<T>;
  submit(...args: unknown[]): FlowFuture<unknown> {
    const request = this.#request("submit a flow", args);
    const { id, signal, timeout } = request;
    const future = Object.assign(new CompletableFuture(), { id });
    const cell = cellOf(future)!;
    cancelOnAbort(cell, signal);
    if (cell.state !== PENDING) return future;

    const { stored, withdraw } = this.#store(request);
    /** How to end the flow if the future settles first. Unset once the flow is not ours to end. */
    let ending: ((flow: string) => Promise<unknown>) | undefined = (flow) =>
      this.#settle(rootOf(flow), cancelled());
    let unwatch = ignore;
    const fail = (error: unknown) => {
      ending = undefined;
      cell.settle(FAILED, error);
    };
    const resolve = (outcome: Outcome | undefined) => {
      ending = undefined;
      try {
        cell.settle(FULFILLED, unwrap(id, outcome));
      } catch (error) {
        fail(error);
      }
    };
    const detach = () => fail(this.#detached());
    this.#detachers.add(detach);
    cell.attach({
      release: () => {
        this.#detachers.delete(detach);
        unwatch();
        if (ending === undefined) return;
        withdraw();
        this.#write(stored.then(ending)).catch(this.#queue.settings.report);
      },
    });
    whilePendingAfter(cell, timeout, () => {
      ending = (flow) => this.#timeOut(flow, timeout);
      cell.settle(FAILED, contentOf(timedOut(timeout)));
    });
    stored.then((flow) => {
      if (cell.state !== PENDING) return;
      unwatch = this.#watcher.watch(rootOf(flow), { resolve, reject: fail });
    }, fail);
    return future;
  }

  /** Stores one task, and gives its id once the process is free to exit. */
  send<K extends keyof F & string>(
    name: K,
    args: Parameters<F[K]>,
    options?: SendOptions,
  ): Promise<string>;
  /** Stores every stage of `flow` at once, and gives its id once the process is free to exit. */
  send(flow: Flow<unknown>, options?: SendOptions): Promise<string>;
  send(...args: unknown[]): Promise<string> {
    const request = this.#request("send a flow", args);
    return this.#store(request).stored.then(() => request.id);
  }

  /**
   * Waits for the outcome of a flow that any process stored. Giving up leaves the flow running.
   * An id that was never stored, or is past its retention, rejects with `RangeError`.
   */
  get<T = unknown>(id: string, options?: WaitOptions): Promise<T> {
    checkName("get a flow", "id", id);
    checkWaitOptions("get a flow", options);
    const timeoutError = () =>
      new TimeoutError(
        `Timed out after ${options?.timeout} ms waiting for the flow "${id}"`,
      );
    return untilGivenUp(options, timeoutError, async (signal) => {
      this.#checkOpen();
      const triesOnce = options?.timeout === 0;
      if (triesOnce && this.#storing.has(id)) throw timeoutError();
      await this.#whenStored(id);
      const root = await jobIdOf(id);
      const read = () => this.#queue.read([root]);
      const states = await (triesOnce ? read() : retryOutages(read, signal));
      const state = states.get(root);
      if (!state || state.outcome) return unwrap(id, state?.outcome) as T;
      if (triesOnce) throw timeoutError();
      return unwrap(id, await this.#outcome(root, signal)) as T;
    });
  }

  /**
   * Ends a flow with `CancellationError`: its running tasks' signals abort, and the rest never
   * start. False if it had already ended, or is not stored.
   */
  cancel(id: string): Promise<boolean> {
    checkName("cancel a flow", "id", id);
    return this.#write((async () => {
      this.#checkOpen();
      for (const submission of this.#storing.get(id) ?? []) {
        submission.withdraw();
      }
      await this.#whenStored(id);
      return this.#settle(await jobIdOf(id), cancelled());
    })());
  }

  /**
   * Finishes storing what was submitted, and stops waiting: pending futures and calls of `get`
   * fail with `CancellationError`. Their flows go on.
   */
  async close(): Promise<void> {
    this.#isClosed = true;
    while (this.#writes.size > 0) await Promise.all(this.#writes);
    for (const detach of this.#detachers) detach();
  }

  /** The same as `close()`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #request(action: string, [first, ...rest]: unknown[]): Request {
    const flow = typeof first === "string"
      ? this.#builder.task(first, rest.shift() as never)
      : first;
    const plan = planOf(flow);
    if (plan === undefined) {
      throw new TypeError(
        refusal(action, "it must be a Flow or a task's name", first),
      );
    }
    const options = rest[0] as FlowSubmitOptions | undefined;
    checkWaitOptions(action, options);
    const { id = crypto.randomUUID(), timeout = Infinity, signal } = options ??
      {};
    checkName(action, "id", id);
    return { plan, id, timeout, signal };
  }

  #checkOpen(): void {
    if (!this.#isClosed) return;
    throw new RejectedExecutionError("Cannot use a FlowClient that is closed");
  }

  #detached(): Error {
    return new CancellationError("The FlowClient was closed; the flow goes on");
  }

  #write<T>(write: Promise<T>): Promise<T> {
    const forget = () => this.#writes.delete(tracked);
    const tracked: Promise<unknown> = write.then(forget, forget);
    this.#writes.add(tracked);
    return write;
  }

  #store({ plan, id, timeout }: Request): Submission {
    let isWithdrawn = false;
    const store = async () => {
      this.#checkOpen();
      const root = await jobIdOf(id);
      const flow = newFlowKey(root, timeout);
      const jobs = jobsOf(plan, root, flow);
      if (timeout < Infinity) jobs.push(timeoutJob(flow, timeout));
      // The id still gets a job, so that `get` finds how the flow ended.
      const substitute = () =>
        isWithdrawn
          ? [withdrawnJob(flow, this.#queue.settings.lease)]
          : undefined;
      await retryOutages(() => this.#queue.store(jobs, substitute));
      return flow;
    };
    const storing = this.#storing.get(id) ?? new Set();
    const submission: Submission = {
      stored: this.#write(
        store().finally(() => {
          storing.delete(submission);
          if (storing.size === 0) this.#storing.delete(id);
        }),
      ),
      withdraw: () => void (isWithdrawn = true),
    };
    this.#storing.set(id, storing.add(submission));
    return submission;
  }

  #whenStored(id: string): Promise<unknown> {
    const storing = this.#storing.get(id) ?? [];
    return Promise.allSettled(Array.from(storing, ({ stored }) => stored));
  }

  /** A submission's timeout is not that of a flow that it only joined. */
  async #timeOut(flow: string, ms: number): Promise<void> {
    const root = rootOf(flow);
    const states = await retryOutages(() => this.#queue.read([root]));
    if (states.get(root)?.flow === flow) await this.#settle(root, timedOut(ms));
  }

  #settle(root: string, outcome: Outcome): Promise<boolean> {
    return retryOutages(() => this.#queue.settle(root, outcome));
  }

  #outcome(root: string, signal: AbortSignal): Promise<Outcome | undefined> {
    signal.throwIfAborted();
    if (this.#isClosed) throw this.#detached();
    const { promise, resolve, reject } = Promise.withResolvers<
      Outcome | undefined
    >();
    const unwatch = this.#watcher.watch(root, { resolve, reject });
    const detach = () => reject(this.#detached());
    this.#detachers.add(detach);
    signal.addEventListener("abort", () => reject(signal.reason));
    return promise.finally(() => {
      this.#detachers.delete(detach);
      unwatch();
    });
  }
}
