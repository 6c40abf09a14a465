import {
  checkInteger,
  checkOptional,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import { packThrow } from "../_internal/codec/thrown.ts";
import { RejectedExecutionError } from "../_internal/errors.ts";
import { checkSyncWaitOptions } from "../_internal/parking/wait_blocking.ts";
import { currentTrace } from "../_internal/trace.ts";
import type { SyncWaitOptions, WaitOptions } from "../_internal/types.ts";
import { cellOf, FULFILLED } from "../futures/_cell.ts";
import { cancelOnAbort } from "../futures/_triggers.ts";
import { waitFor } from "../futures/_waiter.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import type { Task } from "../futures/types.ts";
import { AtomicInteger } from "../sync/atomic_integer.ts";
import { Lifecycle } from "./_executor/lifecycle.ts";
import { poolAccess } from "./_pool/access.ts";
import type {
  Copyable,
  CopyableItems,
  CopyableRest,
  Data,
  Mapped,
  Maps,
  MapsRange,
  Returns,
  Settled,
  Yields,
} from "./_pool/call_types.ts";
import { Caller, type JobClass, refuseTransfer } from "./_pool/caller.ts";
import { definitionOf } from "./_pool/definition.ts";
import { WorkerEngine } from "./_pool/host/engine.ts";
import { InlineEngine } from "./_pool/inline/engine.ts";
import {
  BroadcastJob,
  CallJob,
  DurableJob,
  type Engine,
  RangeJob,
} from "./_pool/job.ts";
import { mapItems } from "./_pool/map.ts";
import { BatchJob } from "./_pool/map_feeder.ts";
import { chooseMode } from "./_pool/mode.ts";
import { checkLimit, settingsOf } from "./_pool/settings.ts";
import { readStream, stoppable, StreamJob } from "./_pool/stream.ts";
import { isIterable } from "./_pool/task_loops.ts";
import { type Extras, IS_SYNC } from "./_pool/transport/protocol.ts";
import type { TaskFunctions, TaskSet } from "./task_types.ts";
import type { ExecutorService, ExecutorStats, Slot } from "./types.ts";
import type {
  BroadcastOptions,
  MapArguments,
  MapOptions,
  RangeArguments,
  RangeOptions,
  StreamOptions,
  TaskItem,
  TaskResult,
  WorkerPoolOptions,
  WorkerSubmitOptions,
} from "./worker_pool_types.ts";

const DEFAULT_BUFFER = 16;
/** Enough that a worker is seldom left with a slow piece while the others have none. */
const PIECES_PER_SLOT = 64;
/** The most calls on one worker that share a range, where its `concurrency` has no bound. */
const MOST_RANGE_CALLS = 64;
const MOST_PIECES = 0x4000_0000;

/**
 * Runs the functions of a task module on other threads. Arguments and results are copied as by
 * `structuredClone`, except that locks and the other primitives of `sync` are shared.
 *
 * @example Usage
 * ```ts
 * // tasks.ts
 * import { defineTasks } from "@latchwork/concurrent";
 *
 * export default defineTasks(import.meta.url, {
 *   square: (n: number) => n * n,
 * });
 * ```
 *
 * ```ts
 * import { WorkerPool } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 * import tasks from "./tasks.ts";
 *
 * await using pool = new WorkerPool(tasks, { size: 2 });
 * assertEquals(await pool.submit("square", [7]), 49);
 * assertEquals(await Array.fromAsync(pool.map("square", [1, 2, 3])), [1, 4, 9]);
 * ```
 *
 * @typeParam F The tasks, by name.
 * @typeParam D What their `init` takes.
 */
export class WorkerPool<F extends TaskFunctions, D = undefined>
  implements ExecutorService {
  readonly #mode: "workers" | "inline";
  readonly #caller: Caller;
  readonly #size: number;
  readonly #slots: number;
  readonly #isBounded: boolean;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #engine: Engine;

  /** The constructor calls it, since a static block would keep the class in every bundle. */
  static #grantAccess(): void {
    type Pool = WorkerPool<TaskFunctions>;
    poolAccess.slots = (pool: Pool) => pool.#slots;

    poolAccess.submitWithId = (pool: Pool, id, name, args, options = {}) => {
      const task = pool.#caller.check("submit a task", name, args, undefined);
      const future = new CompletableFuture();
      const { thrownAt: at } = options;
      if (at !== undefined) args = args.with(at, packThrow(args[at]));
      const job = pool.#caller.newJob(DurableJob, future, task);
      job.options = options;
      pool.#caller.call(job, args, undefined, { id, thrownAt: at });
      return future;
    };
  }

  /**
   * Makes a pool. It starts no worker until it has a task. Where the tasks' `init` has a
   * parameter, the options must have `data`.
   *
   * @throws {TypeError | RangeError} If `tasks` or an option is not valid.
   * @throws {DOMException} If `data` cannot be copied.
   */
  constructor(
    tasks: TaskSet<F, D>,
    ...options: undefined extends D ? [options?: WorkerPoolOptions<Data<D>>]
      : [options: WorkerPoolOptions<NoInfer<D>> & { data: NoInfer<D> }]
  );
  constructor(tasks: TaskSet<F, D>, options?: WorkerPoolOptions<unknown>) {
    WorkerPool.#grantAccess();
    const action = "create a WorkerPool";
    const definition = definitionOf(tasks);
    if (definition === undefined) {
      throw new TypeError(
        typeof tasks?.isWorker === "boolean" && Object.isFrozen(tasks)
          ? `Cannot ${action} as its tasks were defined by another copy of this library: two copies are loaded. Make every dependency use one version`
          : refusal(action, "tasks must come from defineTasks", tasks),
      );
    }
    const settings = settingsOf(action, options, definition);
    const { size, concurrency, capacity, hardTimeout } = settings;
    this.#mode = chooseMode(action, options, definition);
    this.#size = size;
    this.#slots = size * concurrency;
    this.#isBounded = capacity !== Infinity;
    this.#lifecycle = new Lifecycle({
      name: "WorkerPool",
      limit: this.#slots + capacity,
      gracePeriod: options?.gracePeriod,
      close: (terminated) => this.#engine.close(terminated),
      workers: () => this.#engine.workers(),
    });
    this.#engine = this.#mode === "inline"
      ? new InlineEngine(this.#lifecycle, definition, settings)
      : new WorkerEngine(this.#lifecycle, definition, settings);
    this.#caller = new Caller(
      definition,
      this.#lifecycle,
      this.#engine,
      hardTimeout,
    );
  }

  /** Where the tasks run. */
  get mode(): "workers" | "inline" {
    return this.#mode;
  }

  /**
   * Calls the task `name` with a copy of `args`, taken now. A full or shut-down pool, or a value
   * that cannot be copied, gives a failed future.
   *
   * @throws {TypeError | RangeError} If there is no such task, or an argument or option is not valid.
   */
  submit<K extends keyof F, A = unknown>(
    name: K,
    args: Copyable<A, Parameters<F[K]>> & Returns<F[K]>,
    options?: WorkerSubmitOptions,
  ): CompletableFuture<TaskResult<F, K>> {
    const task = this.#caller.check("submit a task", name, args, options);
    const future = new CompletableFuture<TaskResult<F, K>>();
    const job = new CallJob(this.#lifecycle, future, this.#engine, task);
    this.#caller.call(job, args, options, undefined);
    return future;
  }

  /**
   * Blocks this thread until the task, which may be async, has its result.
   *
   * @throws Whatever the future of `submit` would fail with.
   * @throws {DeadlockError} In inline mode, if the task cannot finish while this thread blocks.
   * @throws {TypeError} Where the runtime forbids this thread to block.
   */
  callSync<K extends keyof F, A = unknown>(
    name: K,
    args: Copyable<A, Parameters<F[K]>> & Returns<F[K]>,
    options?: SyncWaitOptions & Omit<WorkerSubmitOptions, keyof WaitOptions>,
  ): TaskResult<F, K> {
    const action = "call a task and block";
    const task = this.#caller.check(action, name, args, options);
    checkSyncWaitOptions(action, options);
    this.#engine.checkBlocking(action, task);
    const job = this.#caller.newJob(
      CallJob,
      new CompletableFuture(),
      task | IS_SYNC,
    );
    const { cell } = job;
    cell.observe();
    // No timer fires while this thread blocks, so the wait keeps the timeout itself.
    this.#caller.call(
      job,
      args,
      options && { ...options, timeout: undefined },
      undefined,
    );
    if (!job.isDone) this.#engine.awaitSync(job, options);
    if (cell.state !== FULFILLED) throw cell.value;
    return cell.value as TaskResult<F, K>;
  }

  /**
   * The call as a `Task`, for a scope, a `CompletionService`, a `TaskPool` or the scheduler.
   * Nothing runs, and `args` is not copied, until it is called.
   *
   * @throws {TypeError | RangeError} If there is no such task, or an argument or option is not valid.
   */
  task<K extends keyof F, A = unknown>(
    name: K,
    args: Copyable<A, Parameters<F[K]>> & Returns<F[K]>,
    options?: WorkerSubmitOptions,
  ): Task<TaskResult<F, K>> {
    this.#caller.check("make a task", name, args, options);
    return (signal) => {
      const own = options?.signal;
      const future = this.submit<K>(name, args, {
        ...options,
        signal: own?.aborted ? own : signal ?? own,
      });
      cancelOnAbort(cellOf(future)!, own);
      return future as PromiseLike<TaskResult<F, K>>;
    };
  }

  /**
   * One call for each item, which may be endless. It begins at the first read, and waits for
   * capacity in a bounded pool. A failure, or leaving the loop early, cancels the calls under way.
   *
   * @throws {TypeError | RangeError} If there is no such task, or an argument or option is not valid.
   */
  map<K extends keyof F, S = false, A = never, I = unknown>(
    name: K,
    items:
      & CopyableItems<I, Parameters<F[K]>[0]>
      & Maps<F[K], A>,
    options?: MapOptions<
      CopyableRest<A, MapArguments<F, K>>,
      Settled<S>
    >,
  ): AsyncIterableIterator<Mapped<TaskResult<F, K>, S>>;
  map(
    name: keyof F,
    items: Iterable<unknown> | AsyncIterable<unknown>,
    options?: MapOptions<unknown, boolean>,
  ): AsyncIterableIterator<unknown> {
    const action = "map over items";
    checkWaitOptions(action, options);
    const {
      args = [],
      timeout,
      hardTimeout,
      signal,
      ordered = true,
      settled = false,
      batch = 1,
      buffer = DEFAULT_BUFFER * this.#size,
    } = options ?? {};
    const task = this.#caller.check(action, name, args, undefined);
    if (!isIterable(items)) {
      throw new TypeError(refusal(action, "items must be iterable", items));
    }
    for (const name of ["transfer", "slot"] as const) {
      // Programs that pass one have always run, so it is no error.
      if ((options as WorkerSubmitOptions | undefined)?.[name] !== undefined) {
        console.warn(`Latchwork: map ignores ${name}, as it makes many calls.`);
      }
    }
    checkLimit(action, "hardTimeout", hardTimeout);
    checkOptional(action, "ordered", ordered, "boolean");
    checkOptional(action, "settled", settled, "boolean");
    checkInteger(action, "batch", batch, 1);
    checkInteger(action, "buffer", buffer, 1, Infinity);
    // The calls are made from the first read on, which may be under another span.
    const trace = currentTrace();
    const call = <J extends CallJob>(
      Kind: JobClass<J>,
      first: unknown,
      slot: Slot | undefined,
      extras: Extras | undefined,
    ): J => {
      const job = this.#caller.newJob(Kind, new CompletableFuture(), task);
      const isPlain = slot === undefined && timeout === undefined &&
        hardTimeout === undefined;
      // The reader is told of a failure, whenever it comes to it.
      job.cell.observe();
      this.#caller.call(
        job,
        [first, ...args as unknown[]],
        isPlain ? undefined : { slot, timeout, hardTimeout },
        trace === undefined ? extras : { ...extras, trace },
      );
      if (signal !== undefined) job.joinScopeOf(signal);
      return job;
    };
    const extras: Extras = { batch: settled ? "settled" : "until failure" };
    return mapItems({
      items,
      ordered,
      settled,
      batch,
      buffer,
      classes: this.#engine.classes,
      signal,
      reserve: this.#isBounded
        ? (signal) => this.reserve({ signal })
        : undefined,
      submit: (item, slot) => call(CallJob, item, slot, undefined),
      submitBatch: (items, slot) => call(BatchJob, items, slot, extras),
    });
  }

  /**
   * Calls `name(from, to, ...args)` on pieces of `[start, end)` that the workers claim as they
   * come free. The results are in the order of the range. The first failure cancels the rest.
   *
   * @throws {TypeError} If there is no such task, or an argument has the wrong type.
   * @throws {RangeError} If the range is not two integers in order, or `chunk` is below 1.
   */
  mapRange<K extends keyof F, A = never>(
    name: K,
    range: readonly [start: number, end: number] & MapsRange<F[K], A>,
    options?: RangeOptions<
      CopyableRest<A, RangeArguments<F, K>>
    >,
  ): CompletableFuture<TaskResult<F, K>[]> {
    const action = "map over a range";
    checkWaitOptions(action, options);
    const { args = [] } = (options ?? {}) as RangeOptions<readonly unknown[]>;
    const task = this.#caller.check(action, name, args, options);
    refuseTransfer(action, options);
    if (!Array.isArray(range) || range.length !== 2) {
      throw new TypeError(refusal(action, "range must be [start, end]", range));
    }
    const [start, end] = range;
    const most = Number.MAX_SAFE_INTEGER;
    checkInteger(action, "start", start, -most, most);
    checkInteger(action, "end", end, start, most);
    const length = end - start;
    const slots = Math.min(this.#slots, MOST_RANGE_CALLS * this.#size);
    const { chunk = Math.ceil(length / (PIECES_PER_SLOT * slots)) || 1 } =
      options ?? {};
    checkInteger(
      action,
      "chunk",
      chunk,
      Math.ceil(length / MOST_PIECES) || 1,
      most,
    );
    const future = new CompletableFuture<TaskResult<F, K>[]>();
    const calls = Math.min(slots, Math.ceil(length / chunk)) || 1;
    const job = new RangeJob(
      calls,
      this.#lifecycle,
      future,
      this.#engine,
      task,
    );
    const claimed = new AtomicInteger();
    this.#caller.call(job, args, options, {
      pieces: { start, end, chunk, claimed },
    });
    return future;
  }

  /**
   * Runs a generator task, which begins now and keeps its place on a worker until it ends or the
   * reader leaves. Leaving the loop early cancels it. What it returns is the iterator's last `value`.
   *
   * @throws {TypeError | RangeError} If there is no such task, or an argument or option is not valid.
   */
  stream<K extends keyof F, A = unknown>(
    name: K,
    args: Copyable<A, Parameters<F[K]>> & Yields<F[K]>,
    options?: StreamOptions,
  ): AsyncIterableIterator<TaskItem<F, K>> {
    const action = "stream a task";
    const task = this.#caller.check(action, name, args, options);
    const { buffer = DEFAULT_BUFFER, signal } = options ?? {};
    checkInteger(action, "buffer", buffer, 1, Infinity);
    const job = this.#caller.newJob(StreamJob, new CompletableFuture(), task);
    // The reader is told of a failure, whenever it comes to it.
    job.cell.observe();
    job.credit = buffer;
    this.#caller.call(job, args, options, { credit: buffer });
    return stoppable(
      readStream(job, buffer, signal),
      () => job.leave(),
    ) as AsyncIterableIterator<TaskItem<F, K>>;
  }

  /**
   * Runs the task once on each of the `size` workers, before any task submitted later starts
   * there. It waits for them all; if any fails, so does the future. With `replay`, later workers
   * run it too, unless it succeeded on none.
   *
   * @throws {TypeError | RangeError} If there is no such task, or an argument or option is not valid.
   */
  broadcast<K extends keyof F, A = unknown>(
    name: K,
    args: Copyable<A, Parameters<F[K]>> & Returns<F[K]>,
    options?: BroadcastOptions,
  ): CompletableFuture<TaskResult<F, K>[]> {
    const action = "broadcast a task";
    const task = this.#caller.check(action, name, args, options);
    checkOptional(action, "replay", options?.replay, "string");
    refuseTransfer(action, options);
    const future = new CompletableFuture<TaskResult<F, K>[]>();
    const job = new BroadcastJob(
      this.#size,
      this.#lifecycle,
      future,
      this.#engine,
      task,
    );
    job.replay = options?.replay;
    this.#caller.call(job, args, options, undefined);
    return future;
  }

  /**
   * Starts all `size` workers now, and resolves when each has run `init`.
   *
   * @throws {WorkerLostError} If a worker cannot start.
   * @throws {RejectedExecutionError} If the pool is shut down.
   * @throws {TimeoutError} If `timeout` passes first.
   */
  ready(options?: WaitOptions): Promise<void> {
    const action = "start the workers";
    checkWaitOptions(action, options);
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
    if (this.isShutdown) {
      const message = `Cannot ${action} as the WorkerPool is shut down`;
      return Promise.reject(new RejectedExecutionError(message));
    }
    return waitFor(this.#engine.prepare(), options, action) as Promise<void>;
  }

  /**
   * Back-pressure: waits for capacity for one task, first come first served.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   * @throws {RejectedExecutionError} If the pool is shut down.
   */
  reserve(options?: WaitOptions): Promise<Slot> {
    return this.#lifecycle.reserve(options);
  }

  /** Refuses new tasks and finishes the accepted ones. */
  shutdown(): void {
    this.#engine.shutdown();
    this.#lifecycle.shutdown();
  }

  /** Refuses new tasks, cancels every queued and running one, and ends every wait of this library on the workers. */
  shutdownNow(): void {
    this.#engine.shutdown();
    this.#engine.interruptAll();
    this.#lifecycle.shutdownNow();
  }

  /**
   * Waits until the pool is shut down and every worker is known to have ended.
   *
   * @throws {TimeoutError} If `timeout` passes first.
   */
  awaitTermination(options?: WaitOptions): Promise<void> {
    return this.#lifecycle.awaitTermination(options);
  }

  /** Whether new tasks are refused. */
  get isShutdown(): boolean {
    return this.#lifecycle.isShutdown;
  }

  /** Whether the pool is shut down and every worker is known to have ended. */
  get isTerminated(): boolean {
    return this.#lifecycle.isTerminated;
  }

  /** How many tasks are in each state. A stream, a broadcast, a range or a batch counts as one. */
  get stats(): ExecutorStats {
    const { unstarted } = this.#engine;
    const stats = this.#lifecycle.stats;
    stats.queued += unstarted;
    stats.running -= unstarted;
    return stats;
  }

  /** `shutdown()`, then `awaitTermination()`, and `shutdownNow()` after the `gracePeriod`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.#lifecycle.dispose(this);
  }
}
