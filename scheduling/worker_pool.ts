import {
  checkDuration,
  checkInteger,
  checkOptional,
  checkOptions,
  checkWaitOptions,
  describe,
  refusal,
} from "../_internal/check.ts";
import { packThrow } from "../_internal/codec/thrown.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { coreCount, missingForWorkers } from "../_internal/runtime/workers.ts";
import { workerScope } from "../_internal/runtime/worker_scope.ts";
import { simulator } from "../_internal/simulator.ts";
import { cellOf } from "../futures/_cell.ts";
import { CompletableFuture } from "../futures/completable_future.ts";
import { InlineEngine } from "./_pool/inline/engine.ts";
import { Lifecycle } from "./_executor/lifecycle.ts";
import { mapItems } from "./_pool/map.ts";
import { Payload } from "./_pool/transport/payload.ts";
import { poolAccess } from "./_pool/access.ts";
import { BroadcastJob, CallJob, type Engine } from "./_pool/job.ts";
import { type Extras, HAS_EXTRAS } from "./_pool/transport/protocol.ts";
import { readStream, stoppable, StreamJob } from "./_pool/stream.ts";
import { checkTransfer, isIterable } from "./_pool/task_run.ts";
import { type Definition, definitionOf } from "./_pool/definition.ts";
import { WorkerEngine } from "./_pool/host/engine.ts";
import type { TaskFunctions, TaskSet } from "./task_types.ts";
import type {
  ExecutorService,
  ExecutorStats,
  Slot,
  SubmitOptions,
} from "./types.ts";

/** Options of a {@linkcode WorkerPool}. */
export interface WorkerPoolOptions {
  /** Most workers, started on demand. Default: `navigator.hardwareConcurrency`. */
  size?: number;
  /** Async tasks in progress on one worker. Default: 1. */
  concurrency?: number;
  /** Most tasks queued; past it `submit` gives a failed future. Default: no bound. */
  capacity?: number;
  /** An idle worker retires after this many milliseconds, so a forgotten pool lets the process end. Default: 10 000. */
  idleTimeout?: number;
  /** "auto", the default, uses workers where the runtime has them and this thread where it does not. */
  mode?: "auto" | "workers" | "inline";
}

/** Options of {@linkcode WorkerPool.submit}. */
export interface WorkerSubmitOptions extends SubmitOptions {
  /** Buffers and other objects among the arguments to move, and not copy. A refused task leaves them alone. */
  transfer?: readonly object[];
}

/** Options of {@linkcode WorkerPool.map}. */
export interface MapOptions {
  /** Cancels the calls under way, and ends the iteration with `signal.reason`. */
  signal?: AbortSignal;
  /** Whether results come in the order of the items, and not as they finish. Default: true. */
  ordered?: boolean;
  /** Most calls ahead of the reader. Default: 16 for each worker. */
  buffer?: number;
}

/** Options of {@linkcode WorkerPool.stream}. */
export interface StreamOptions extends WorkerSubmitOptions {
  /** Most values ahead of the reader. Default: 16. */
  buffer?: number;
}

/** What a call of the task `K` gives. */
export type TaskResult<F extends TaskFunctions, K extends keyof F> = Awaited<
  ReturnType<F[K]>
>;

/** What the generator task `K` yields. */
export type TaskItem<F extends TaskFunctions, K extends keyof F> =
  TaskResult<F, K> extends AsyncIterable<infer V> ? V
    : TaskResult<F, K> extends Iterable<infer V> ? Awaited<V>
    : never;

const DEFAULT_BUFFER = 16;
/** The same on every machine, so that a seed replays anywhere. */
const SIMULATED_CORES = 4;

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
 */
export class WorkerPool<F extends TaskFunctions> implements ExecutorService {
  readonly #mode: "workers" | "inline";
  readonly #definition: Definition;
  readonly #size: number;
  readonly #slots: number;
  readonly #isBounded: boolean;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #engine: Engine;

  static {
    type Pool = WorkerPool<TaskFunctions>;
    poolAccess.slots = (pool: Pool) => pool.#slots;

    poolAccess.submitWithId = (pool: Pool, id, name, args, options, at) => {
      const task = pool.#check("submit a task", name, args, options);
      const future = new CompletableFuture();
      if (at !== undefined) args = args.with(at, packThrow(args[at]));
      pool.#call(CallJob, future, task + HAS_EXTRAS, [
        ...args,
        { id, thrownAt: at } satisfies Extras,
      ], options);
      return future;
    };
  }

  /** Makes a pool. It starts no worker until it has a task. */
  constructor(tasks: TaskSet<F>, options?: WorkerPoolOptions) {
    const action = "create a WorkerPool";
    const definition = definitionOf(tasks);
    if (definition === undefined) {
      throw new TypeError(
        refusal(action, "tasks must come from defineTasks", tasks),
      );
    }
    checkOptions(action, options);
    const {
      size = simulator() ? SIMULATED_CORES : coreCount(),
      concurrency = 1,
      capacity = Infinity,
      idleTimeout = 10_000,
      mode = "auto",
    } = options ?? {};
    checkInteger(action, "size", size, 1);
    checkInteger(action, "concurrency", concurrency, 1, Infinity);
    checkInteger(action, "capacity", capacity, 0, Infinity);
    checkDuration(action, "idleTimeout", idleTimeout);
    this.#mode = chooseMode(action, mode, definition);
    this.#definition = definition;
    this.#size = size;
    this.#slots = size * concurrency;
    this.#isBounded = capacity !== Infinity;
    this.#lifecycle = new Lifecycle({
      name: "WorkerPool",
      limit: this.#slots + capacity,
      close: (terminated) => this.#engine.close(terminated),
    });
    this.#engine = this.#mode === "inline"
      ? new InlineEngine(this.#lifecycle, definition, size, concurrency)
      : new WorkerEngine(this.#lifecycle, definition, {
        size,
        concurrency,
        idleTimeout,
      });
  }

  /** Where the tasks run. */
  get mode(): "workers" | "inline" {
    return this.#mode;
  }

  /**
   * Calls the task `name` with a copy of `args`, taken now. A full or shut-down pool, or a value
   * that cannot be copied, gives a failed future.
   */
  submit<K extends keyof F>(
    name: K,
    args: Parameters<F[K]>,
    options?: WorkerSubmitOptions,
  ): CompletableFuture<TaskResult<F, K>> {
    const task = this.#check("submit a task", name, args, options);
    const future = new CompletableFuture<TaskResult<F, K>>();
    this.#call(CallJob, future, task, args, options);
    return future;
  }

  /**
   * One call for each item, which may be endless. It begins at the first read, and waits for room
   * in a pool with a capacity. A failure, or leaving the loop early, cancels the calls under way.
   */
  map<K extends keyof F>(
    name: K,
    items: Iterable<Parameters<F[K]>[0]> | AsyncIterable<Parameters<F[K]>[0]>,
    options?: MapOptions,
  ): AsyncIterableIterator<TaskResult<F, K>> {
    const action = "map over items";
    this.#check(action, name, [], undefined);
    if (!isIterable(items)) {
      throw new TypeError(refusal(action, "items must be iterable", items));
    }
    checkWaitOptions(action, options);
    const { signal, ordered = true, buffer = DEFAULT_BUFFER * this.#size } =
      options ?? {};
    checkOptional(action, "ordered", ordered, "boolean");
    checkInteger(action, "buffer", buffer, 1, Infinity);
    return mapItems({
      items,
      ordered,
      buffer,
      signal,
      reserve: this.#isBounded
        ? (signal) => this.reserve({ signal })
        : undefined,
      submit: (item, slot) =>
        this.submit(name, [item] as Parameters<F[K]>, slot && { slot }),
    }) as AsyncIterableIterator<TaskResult<F, K>>;
  }

  /**
   * Runs a generator task, which begins now and keeps its place on a worker until it ends or the
   * reader leaves. Leaving the loop early cancels it.
   */
  stream<K extends keyof F>(
    name: K,
    args: Parameters<F[K]>,
    options?: StreamOptions,
  ): AsyncIterableIterator<TaskItem<F, K>> {
    const action = "stream a task";
    const task = this.#check(action, name, args, options);
    const { buffer = DEFAULT_BUFFER, signal } = options ?? {};
    checkInteger(action, "buffer", buffer, 1, Infinity);
    const future = new CompletableFuture();
    // The reader is told of a failure, whenever it comes to it.
    cellOf(future)!.observe();
    const extras: Extras = { credit: buffer };
    const job = this.#call(StreamJob, future, task + HAS_EXTRAS, [
      ...args,
      extras,
    ], options);
    return stoppable(
      readStream(job, buffer, signal),
      () => job.leave(),
    ) as AsyncIterableIterator<TaskItem<F, K>>;
  }

  /**
   * Runs the task once on each of the `size` workers, before any task submitted later starts
   * there. It waits for them all; if any fails, so does the future.
   */
  broadcast<K extends keyof F>(
    name: K,
    args: Parameters<F[K]>,
    options?: SubmitOptions,
  ): CompletableFuture<TaskResult<F, K>[]> {
    const action = "broadcast a task";
    const task = this.#check(action, name, args, options);
    if ((options as WorkerSubmitOptions | undefined)?.transfer !== undefined) {
      throw new TypeError(
        `Cannot ${action} as a value can be transferred to only one worker`,
      );
    }
    const future = new CompletableFuture<TaskResult<F, K>[]>();
    this.#call(BroadcastJob, future, task, args, options);
    return future;
  }

  /** Back-pressure: waits for room for one task, first come first served. */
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

  /** Waits until the pool is shut down and every worker is known to have ended. */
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

  /** How many tasks are in each state. A stream or a broadcast counts as one. */
  get stats(): ExecutorStats {
    const { unstarted } = this.#engine;
    const stats = this.#lifecycle.stats;
    stats.queued += unstarted;
    stats.running -= unstarted;
    return stats;
  }

  /** `shutdown()`, then `awaitTermination()`. */
  [Symbol.asyncDispose](): Promise<void> {
    this.shutdown();
    return this.awaitTermination();
  }

  /** Throws for bad arguments. Gives the task's number, as in a call's record. */
  #check(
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
    return 2 * index;
  }

  #call<J extends CallJob>(
    Kind: new (...args: ConstructorParameters<typeof CallJob>) => J,
    future: CompletableFuture<unknown>,
    task: number,
    args: readonly unknown[],
    options: WorkerSubmitOptions | undefined,
  ): J {
    const engine = this.#engine;
    const payload = new Payload(engine.largeBuffer, options?.transfer);
    const job = new Kind(this.#lifecycle, future, engine, task, payload);
    // The arguments are read before the job is accepted, since a getter may use this pool.
    try {
      payload.pack("arguments", args);
    } catch (error) {
      if (this.#lifecycle.accept(job, options)) job.fail(error);
      return job;
    }
    try {
      if (this.#lifecycle.accept(job, options)) engine.add(job);
    } catch (error) {
      job.fail(error);
    }
    payload.release();
    return job;
  }
}

function chooseMode(
  action: string,
  mode: unknown,
  { url }: Definition,
): "workers" | "inline" {
  if (mode === "inline") return mode;
  if (mode !== "auto" && mode !== "workers") {
    throw new TypeError(
      refusal(action, 'mode must be "auto", "workers" or "inline"', mode),
    );
  }
  if (simulator()) return "inline";
  const missing = missingForWorkers() ??
    (url === undefined ? "import.meta.url" : undefined);
  if (missing !== undefined) {
    if (mode === "auto") return "inline";
    throw new TypeError(
      `Cannot ${action} with workers as this runtime has no ${missing}`,
    );
  }
  if (workerScope()?.ancestry.includes(url)) {
    throw new TypeError(
      `Cannot ${action} for ${url} as this thread is one of its workers, and each would start more: define the tasks in a module of their own, or create the pool only if (!tasks.isWorker)`,
    );
  }
  return "workers";
}
