import { checkOptions, checkWaitOptions, refusal } from "../_internal/check.ts";
import {
  CancellationError,
  createTimeoutError,
  RejectedExecutionError,
} from "../_internal/errors.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { cellOf, FAILED, FULFILLED, PENDING } from "../futures/_cell.ts";
import { cancelOnAbort, whilePendingAfter } from "../futures/_triggers.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { TaskFunctions, TaskSet } from "../scheduling/task_types.ts";
import { checkName, FORMAT } from "./_check.ts";
import { completeExternal } from "./_flow/client/external.ts";
import { inspectionOf } from "./_flow/client/inspection.ts";
import { FLOW_STATES, listFlows } from "./_flow/client/listing.ts";
import { type Submission, Submissions } from "./_flow/client/submissions.ts";
import { Watcher } from "./_flow/client/watcher.ts";
import {
  cancelled,
  contentOf,
  failure,
  type Outcome,
  timedOut,
} from "./_flow/outcome.ts";
import { externalNamesOf, type Plan, planOf } from "./_flow/plan.ts";
import { missingIndexesError } from "./_flow/queue/indexes.ts";
import { JobQueue, queues } from "./_flow/queue/job_queue.ts";
import { readFlow } from "./_flow/queue/stage_records.ts";
import { readSettings } from "./_flow/settings.ts";
import { jobIdOf, rootOf } from "./_flow/stage.ts";
import { encode } from "./_flow/value/encode.ts";
import { retryOutages } from "./_retry.ts";
import { ignore, SECOND, untilGivenUp } from "./_wait.ts";
import type { Flow, StageResult } from "./flow.ts";
import { FlowBuilder } from "./flow_builder.ts";
import type {
  FlowInspection,
  FlowState,
  FlowSummary,
} from "./flow_inspection.ts";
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

/** At its timeout, a future waits this long for the database to say how the flow ended. */
const TIMEOUT_GRACE_MS = SECOND;

function unknownFlow(id: string): RangeError {
  return new RangeError(
    refusal("find a flow", "none is stored under this id", id),
  );
}

function unwrap(id: string, outcome: Outcome | undefined): unknown {
  if (outcome === undefined) throw unknownFlow(id);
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
  readonly #submissions: Submissions;
  /** Ends each wait that is under way, and leaves its flow alone. */
  readonly #detachers = new Set<() => void>();
  #isClosed = false;
  #hasReportedIndexes = false;

  /**
   * Takes a `PgBoss`, which stays the caller's to start and stop, and the result of `defineTasks`.
   *
   * @throws {TypeError} If it is given anything else.
   * @throws {RangeError} If an option is out of range.
   */
  constructor(
    boss: PgBossClient,
    // deno-lint-ignore no-explicit-any
    tasks: TaskSet<F, any>,
    options?: FlowClientOptions,
  ) {
    this.#builder = new FlowBuilder(tasks);
    this.#queue = new JobQueue(boss, readSettings(boss, options));
    this.#watcher = new Watcher(this.#queue);
    this.#submissions = new Submissions(this.#queue);
    queues.set(this, this.#queue);
  }

  /**
   * Stores one task, and gives a future of its outcome.
   *
   * @throws {TypeError} If there is no such task, or an argument cannot be stored.
   * @throws {RangeError} If the arguments are too large, or an option is out of range.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  submit<K extends keyof F & string>(
    name: K,
    args: Parameters<F[K]>,
    options?: FlowSubmitOptions,
  ): FlowFuture<StageResult<F[K]>>;
  /**
   * Stores every stage of `flow` at once, and gives a future of its outcome.
   *
   * @throws {TypeError} If `flow` is not a flow.
   * @throws {RangeError} If two external stages share a name, or an option is out of range.
   * @throws {RejectedExecutionError} If the client is closed.
   */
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
      this.#cancel(rootOf(flow));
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
      const giveUp = () => resolve(timedOut(timeout));
      ending = undefined;
      withdraw();
      this.#write(stored.then((flow) => this.#timeOut(flow, timeout)))
        .then(resolve, (error) => {
          this.#queue.settings.report(error);
          giveUp();
        });
      whilePendingAfter(cell, TIMEOUT_GRACE_MS, giveUp);
    });
    stored.then((flow) => {
      if (cell.state !== PENDING) return;
      unwatch = this.#watcher.watch(rootOf(flow), { resolve, reject: fail });
    }, fail);
    return future;
  }

  /**
   * Stores one task, and gives its id once the process is free to exit.
   *
   * @throws {TypeError} If there is no such task, or an argument cannot be stored.
   * @throws {RangeError} If the arguments are too large, or an option is out of range.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  send<K extends keyof F & string>(
    name: K,
    args: Parameters<F[K]>,
    options?: SendOptions,
  ): Promise<string>;
  /**
   * Stores every stage of `flow` at once, and gives its id once the process is free to exit.
   *
   * @throws {TypeError} If `flow` is not a flow.
   * @throws {RangeError} If two external stages share a name, or an option is out of range.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  send(flow: Flow<unknown>, options?: SendOptions): Promise<string>;
  send(...args: unknown[]): Promise<string> {
    const request = this.#request("send a flow", args);
    return this.#store(request).stored.then(() => request.id);
  }

  /**
   * Waits for the outcome of a flow that any process stored. Giving up leaves the flow running.
   *
   * @throws {RangeError} If no flow is stored under `id`. pg-boss deletes a flow at some time after
   * its retention: by default, within a day.
   * @throws {TimeoutError} If the timeout passes first, or the flow's own has.
   * @throws {CancellationError} If the flow was cancelled, or the client is closed meanwhile.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  get<T = unknown>(id: string, options?: WaitOptions): Promise<T> {
    checkName("get a flow", "id", id);
    checkWaitOptions("get a flow", options);
    const timeoutError = () =>
      createTimeoutError(`get the flow "${id}"`, options!.timeout!);
    return untilGivenUp(options, timeoutError, async (signal) => {
      this.#checkOpen();
      const triesOnce = options?.timeout === 0;
      if (triesOnce && this.#submissions.has(id)) throw timeoutError();
      await this.#submissions.whenStored(id);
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
   *
   * @throws {RejectedExecutionError} If the client is closed.
   */
  cancel(id: string): Promise<boolean> {
    checkName("cancel a flow", "id", id);
    return this.#write((async () => {
      this.#checkOpen();
      this.#submissions.withdraw(id);
      await this.#submissions.whenStored(id);
      return this.#cancel(await jobIdOf(id));
    })());
  }

  /**
   * Gives the flow's external stage `name` its value. True if this call decided the stage. False
   * if it came after another completion, the stage's timeout or the flow's end.
   *
   * @throws {RangeError} If no flow is stored under `id`, or it has no such stage yet.
   * @throws {TypeError} If `value` cannot be stored.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  complete(id: string, name: string, value: unknown): Promise<boolean> {
    checkName("complete a stage", "id", id);
    checkName("complete a stage", "name", name);
    const data = encode(`the value of "${name}"`, value);
    return this.#completeWith(id, name, { format: FORMAT, ok: true, data });
  }

  /**
   * Fails the flow's external stage `name`. Otherwise it is like {@linkcode FlowClient.complete}.
   *
   * @throws {RangeError} If no flow is stored under `id`, or it has no such stage yet.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  completeExceptionally(
    id: string,
    name: string,
    error: unknown,
  ): Promise<boolean> {
    checkName("complete a stage", "id", id);
    checkName("complete a stage", "name", name);
    return this.#completeWith(id, name, failure(error));
  }

  /**
   * The queue's flows, or those in one state, newest first. They are read a page at a time.
   *
   * @throws {RangeError} If `state` is not a {@linkcode FlowState}.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  list(options?: { state?: FlowState }): AsyncIterableIterator<FlowSummary> {
    checkOptions("list flows", options);
    const state = options?.state;
    if (state !== undefined && !FLOW_STATES.includes(state)) {
      const rule = `state must be one of ${FLOW_STATES.join(", ")}`;
      throw new RangeError(refusal("list flows", rule, state));
    }
    return this.#list(state);
  }

  async *#list(state?: FlowState): AsyncGenerator<FlowSummary, undefined> {
    this.#checkOpen();
    await this.#reportMissingIndexes();
    yield* listFlows(this.#queue, state, () => this.#checkOpen());
  }

  /**
   * A snapshot of every stage of a flow, which shows what it is waiting for or why it failed.
   *
   * @throws {RangeError} If no flow is stored under `id`.
   * @throws {RejectedExecutionError} If the client is closed.
   */
  inspect(id: string): Promise<FlowInspection> {
    checkName("inspect a flow", "id", id);
    return this.#find(id).then(async (flow) => {
      await this.#reportMissingIndexes();
      const records = await retryOutages(() => readFlow(this.#queue, flow));
      const root = records.find((record) => record.id === rootOf(flow));
      if (root === undefined) throw unknownFlow(id);
      return inspectionOf(root, records);
    });
  }

  /**
   * Finishes storing what was submitted, and stops waiting: pending futures and calls of `get`
   * fail with `CancellationError`. Their flows go on.
   */
  async close(): Promise<void> {
    this.#isClosed = true;
    while (this.#writes.size > 0) await Promise.all(this.#writes);
    for (const detach of this.#detachers) detach();
    // A call of `get` lets go of its wait in a later microtask.
    this.#watcher.stop();
    await this.#queue.notifications?.closeIfUnused();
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
    externalNamesOf(plan);
    return { plan, id, timeout, signal };
  }

  #checkOpen(): void {
    if (this.#isClosed) throw this.#closed();
  }

  #closed(): Error {
    return new RejectedExecutionError("Cannot use a FlowClient that is closed");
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
    if (this.#isClosed) {
      return { stored: Promise.reject(this.#closed()), withdraw: ignore };
    }
    const submission = this.#submissions.add(id, plan, timeout);
    this.#write(submission.stored);
    return submission;
  }

  /** Gives the key of the flow that is stored under `id`. */
  async #find(id: string): Promise<string> {
    this.#checkOpen();
    await this.#submissions.whenStored(id);
    const root = await jobIdOf(id);
    const state = (await retryOutages(() => this.#queue.read([root]))).get(
      root,
    );
    if (state === undefined) throw unknownFlow(id);
    return state.flow;
  }

  #completeWith(id: string, name: string, outcome: Outcome): Promise<boolean> {
    return this.#write(
      this.#find(id).then((flow) =>
        completeExternal(this.#queue, flow, name, outcome)
      ),
    );
  }

  async #reportMissingIndexes(): Promise<void> {
    const queue = this.#queue;
    if (await retryOutages(() => queue.index()) || this.#hasReportedIndexes) {
      return;
    }
    this.#hasReportedIndexes = true;
    queue.settings.report(missingIndexesError((await queue.table()).names));
  }

  /** Gives the outcome that stands. A submission's timeout does not end a flow that it only joined. */
  #timeOut(flow: string, ms: number): Promise<Outcome> {
    const root = rootOf(flow);
    const read = async () => (await this.#queue.read([root])).get(root);
    return retryOutages(async () => {
      let state = await read();
      if (state?.flow === flow && state.outcome === undefined) {
        await this.#queue.settle(root, timedOut(ms), { flow });
        state = await read();
      }
      return state?.outcome ?? timedOut(ms);
    });
  }

  #cancel(root: string): Promise<boolean> {
    const outcome = { ...cancelled(), write: crypto.randomUUID() };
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
