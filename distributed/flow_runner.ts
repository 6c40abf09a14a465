import {
  checkInteger,
  checkOptions,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import { runWithoutLocks } from "../_internal/lock_context.ts";
import {
  createTimeoutError,
  RejectedExecutionError,
  WorkerLostError,
} from "../_internal/errors.ts";
import { currentClock, startTimer } from "../_internal/event_loop/timer.ts";
import { runInTrace } from "../_internal/trace.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { poolAccess } from "../scheduling/_pool/access.ts";
import type { TaskFunctions } from "../scheduling/task_types.ts";
import type { ExecutorService, ExecutorStats } from "../scheduling/types.ts";
import { WorkerPool } from "../scheduling/worker_pool.ts";
import { Delivery, type DeliveryHost } from "./_flow/runner/delivery.ts";
import { type Job, type JobQueue, queues } from "./_flow/queue/job_queue.ts";
import { Gathering } from "./_flow/runner/gathering.ts";
import { Upkeep } from "./_flow/runner/upkeep.ts";
import type { TaskStep } from "./_flow/plan.ts";
import { pause, SECOND, untilGivenUp } from "./_wait.ts";
import type { FlowClient } from "./flow_client.ts";

/** Options of a {@linkcode FlowRunner}. */
export interface FlowRunnerOptions {
  /** Most tasks in progress at once. Default: as many as the pool runs at once, up to 1000. */
  concurrency?: number;
  /**
   * How often a task may be cut short, by a crash or `shutdownNow`, before its stage fails. A task
   * that throws has ended: it runs again only by its stage's `retry`. Default: 10.
   */
  attempts?: number;
}

interface Drain {
  resolve(): void;
  reject(error: unknown): void;
}

/** Bounds the deliveries that run no task. */
const MAX_EXTRA_DELIVERIES = 100;
/** For a pool with no limit of its own, which would otherwise claim the whole queue. */
const MAX_DEFAULT_CONCURRENCY = 1000;
/** The most that a drain waits for upkeep, which a host that freezes idle processes would cut off. */
const UPKEEP_GRACE_MS = 250;

/** Where among a task's arguments its input's error is. */
const ERROR_ARGUMENT = { task: undefined, recover: 0, handle: 1 } as const;

/** A task that is given an earlier stage's `WorkerLostError` may just be throwing it on. */
function isLostWorker(error: unknown, given: unknown): boolean {
  return error instanceof WorkerLostError &&
    !(given instanceof WorkerLostError && given.stack === error.stack);
}

/**
 * Runs the stages of stored flows on a `WorkerPool`: continuously after `start()`, or until none
 * is ready with `drain()`. Any number of runners may share a queue.
 *
 * Delivery is at least once: a task runs again if its runner dies before its outcome is stored.
 * `this.id` in a task is the same every time, so use it to make side effects idempotent.
 *
 * @example Usage
 * ```ts
 * import { defineTasks, WorkerPool } from "@latchwork/concurrent";
 * import { FlowClient, FlowRunner } from "@latchwork/concurrent/distributed";
 * import { PGlite } from "@electric-sql/pglite";
 * import { fromPglite, PgBoss } from "pg-boss";
 * import { assertEquals } from "@std/assert";
 *
 * const tasks = defineTasks(import.meta.url, { double: (n: number) => n * 2 });
 * const db = new PGlite();
 * const boss = await new PgBoss({ db: fromPglite(db), backend: "pglite" }).start();
 * {
 *   await using flows = new FlowClient(boss, tasks);
 *   await using pool = new WorkerPool(tasks, { mode: "inline" });
 *   await using runner = new FlowRunner(flows, pool);
 *
 *   const future = flows.submit("double", [21]);
 *   runner.start();
 *   assertEquals(await future, 42);
 * }
 * await boss.stop();
 * await db.close();
 * ```
 */
export class FlowRunner<F extends TaskFunctions> implements ExecutorService {
  readonly #queue: JobQueue;
  readonly #pool: WorkerPool<F>;
  readonly #host: DeliveryHost;
  readonly #upkeep: Upkeep;
  readonly #deliveries = new Set<Delivery>();
  /** The deliveries whose task is yet to end. */
  readonly #inPool = new Set<Delivery>();
  readonly #concurrency: number;
  readonly #gathering = new Gathering();
  readonly #drains = new Set<Drain>();
  readonly #shutDown = new AbortController();
  readonly #stopped = new AbortController();
  readonly #terminationWaiters = new Set<() => void>();
  readonly #counts = { running: 0, completed: 0, failed: 0, cancelled: 0 };
  /** Everything under way that uses the database. */
  #busy = 0;
  #tasksRun = 0;
  #isStarted = false;
  #isFetching = false;
  #mayBeWork = false;
  #stopListening: (() => void) | undefined;
  #endIdleWait: (() => void) | undefined;
  #heartbeat: AbortController | undefined;

  /**
   * Starts nothing. The pool stays the caller's: dispose it after the runner.
   *
   * @throws {TypeError} If `client` or `pool` is not one.
   * @throws {RangeError} If an option is out of range.
   */
  constructor(
    client: FlowClient<F>,
    pool: WorkerPool<F>,
    options?: FlowRunnerOptions,
  ) {
    const action = "create a FlowRunner";
    const queue = queues.get(client);
    if (queue === undefined) {
      throw new TypeError(
        refusal(action, "client must be a FlowClient", client),
      );
    }
    if (!(pool instanceof WorkerPool)) {
      throw new TypeError(refusal(action, "pool must be a WorkerPool", pool));
    }
    checkOptions(action, options);
    const {
      concurrency = Math.min(poolAccess.slots(pool), MAX_DEFAULT_CONCURRENCY),
      attempts = 10,
    } = options ?? {};
    checkInteger(action, "concurrency", concurrency, 1);
    checkInteger(action, "attempts", attempts, 1, Infinity);
    this.#queue = queue;
    this.#pool = pool;
    this.#concurrency = concurrency;
    this.#host = {
      queue,
      attempts,
      stopped: this.#stopped.signal,
      run: (delivery, step, args) => this.#run(delivery, step, args),
      countTurn: (flow) => this.#upkeep.countTurn(flow),
    };
    this.#upkeep = new Upkeep({
      queue,
      shutDown: this.#shutDown.signal,
      track: (work) => this.#whileBusy(work),
    });
  }

  /** True once `shutdown` or `shutdownNow` has been called. */
  get isShutdown(): boolean {
    return this.#shutDown.signal.aborted;
  }

  /** True once it is shut down and has stored, or given back, every stage that it took. */
  get isTerminated(): boolean {
    return this.isShutdown && this.#busy === 0;
  }

  /** Counts this runner's attempts at tasks. `queued` is those it has claimed and not yet given to the pool. */
  get stats(): ExecutorStats {
    return {
      queued: this.#inPool.size - this.#counts.running - this.#gathering.size,
      ...this.#counts,
    };
  }

  /**
   * Takes stages as they become ready, until it is shut down. This keeps the process alive.
   *
   * @throws {RejectedExecutionError} If it is shut down.
   */
  start(): this {
    if (this.isShutdown) throw this.#refused();
    this.#isStarted = true;
    this.#stopListening ??= this.#queue.notifications?.hold();
    this.#wake();
    return this;
  }

  /**
   * Runs stages until none is ready, and gives the number of tasks that ended meanwhile. It does
   * not wait for delays. After giving up it takes no more, and those it has taken go on.
   *
   * @throws {TimeoutError} If the timeout passes first.
   * @throws {RejectedExecutionError} If the runner or its pool is shut down.
   */
  drain(options?: WaitOptions): Promise<number> {
    checkWaitOptions("drain a FlowRunner", options);
    const clock = currentClock();
    const end = clock.now() + (options?.timeout ?? Infinity);
    const timeoutError = () =>
      createTimeoutError("drain the queue", options!.timeout!);
    return untilGivenUp(options, timeoutError, async (signal) => {
      if (this.isShutdown) throw this.#refused();
      if (options?.timeout === 0) throw timeoutError();
      const before = this.#tasksRun;
      await this.#whileBusy(() => this.#queue.unblock());
      if (this.isShutdown) throw this.#refused();
      signal.throwIfAborted();
      this.#upkeep.supervise();
      const { promise, ...drain } = Promise.withResolvers<void>();
      signal.addEventListener("abort", () => {
        this.#drains.delete(drain);
        this.#wake();
      });
      this.#drains.add(drain);
      this.#wake();
      await promise;
      return this.#tasksRun - before;
    }).then(async (count) => {
      const left = Math.max(end - clock.now(), 0);
      await this.#upkeep.whenIdle(
        Math.min(left, UPKEEP_GRACE_MS),
        options?.signal,
      );
      return count;
    });
  }

  /** Takes no more stages, and finishes those it has. A drain that is under way rejects. */
  shutdown(): void {
    if (!this.isShutdown && this.#stopListening) {
      this.#stopListening();
      this.#whileBusy(() => this.#queue.notifications!.closeIfUnused());
    }
    this.#shutDown.abort();
    this.#failDrains(this.#refused());
    this.#wake();
    this.#announceIfTerminated();
  }

  /** Also aborts the running tasks, and gives their stages back for another runner to take. */
  shutdownNow(): void {
    this.shutdown();
    this.#stopped.abort();
    for (const delivery of this.#deliveries) delivery.abandon();
  }

  /**
   * Waits until {@linkcode FlowRunner.isTerminated}.
   *
   * @throws {TimeoutError} If the timeout passes first.
   */
  awaitTermination(options?: WaitOptions): Promise<void> {
    checkWaitOptions("await termination", options);
    const timeoutError = () =>
      createTimeoutError("terminate the FlowRunner", options!.timeout!);
    return untilGivenUp(options, timeoutError, async (signal) => {
      if (this.isTerminated) return;
      if (options?.timeout === 0) throw timeoutError();
      await new Promise<void>((resolve) => {
        this.#terminationWaiters.add(resolve);
        signal.onabort = () => this.#terminationWaiters.delete(resolve);
      });
    });
  }

  /** `shutdown()`, then `awaitTermination()`. */
  [Symbol.asyncDispose](): Promise<void> {
    this.shutdown();
    return this.awaitTermination();
  }

  #announceIfTerminated(): void {
    if (!this.isTerminated) return;
    for (const resolve of this.#terminationWaiters) resolve();
    this.#terminationWaiters.clear();
  }

  #refused(): Error {
    const which = this.#pool.isShutdown ? "runner's pool" : "runner";
    return new RejectedExecutionError(
      `Cannot run stages as the ${which} is shut down`,
    );
  }

  #failDrains(error: unknown): void {
    for (const drain of this.#drains) drain.reject(error);
    this.#drains.clear();
  }

  async #whileBusy(work: () => Promise<void>): Promise<void> {
    this.#busy++;
    try {
      await work();
    } finally {
      this.#busy--;
      this.#announceIfTerminated();
    }
  }

  get #wantsWork(): boolean {
    return !this.isShutdown && (this.#isStarted || this.#drains.size > 0);
  }

  readonly #wake = (): void => {
    this.#mayBeWork = true;
    this.#endIdleWait?.();
    if (this.#isFetching || !this.#wantsWork) return;
    this.#isFetching = true;
    runWithoutLocks(() => this.#whileBusy(() => this.#fetchLoop()), undefined);
  };

  async #fetchLoop(): Promise<void> {
    const { listeners, settings: { pollInterval } } = this.#queue;
    const listener = { onWork: this.#wake };
    listeners.add(listener);
    while (this.#wantsWork) {
      try {
        await this.#fetch();
        if (!this.#mayBeWork) await this.#waitForWork(pollInterval);
      } catch (error) {
        this.#failDrains(error);
        if (this.#isStarted) this.#queue.settings.report(error);
        await this.#waitForWork(Math.max(pollInterval, SECOND));
      }
    }
    listeners.delete(listener);
    this.#isFetching = false;
  }

  #waitForWork(ms: number): Promise<void> {
    return new Promise((resolve) => {
      if (!this.#wantsWork) return resolve();
      const end = this.#endIdleWait = () => {
        timer.cancel();
        this.#endIdleWait = undefined;
        resolve();
      };
      const timer = startTimer(ms, end);
    });
  }

  get #isOverloaded(): boolean {
    return this.#deliveries.size - this.#inPool.size >= MAX_EXTRA_DELIVERIES;
  }

  async #fetch(): Promise<void> {
    this.#mayBeWork = false;
    if (this.#pool.isShutdown) {
      this.shutdown();
      throw this.#refused();
    }
    if (this.#isOverloaded) return;
    const wasIdle = this.#deliveries.size === 0;
    const jobs = await this.#queue.fetch(this.#concurrency - this.#inPool.size);
    for (const job of jobs) this.#whileBusy(() => this.#deliver(job));
    this.#upkeep.sweepIfDue();
    if (jobs.length > 0 && this.#inPool.size > 0) await this.#gathering.next();
    if (wasIdle && jobs.length === 0 && !this.#mayBeWork) {
      for (const drain of this.#drains) drain.resolve();
      this.#drains.clear();
    }
  }

  async #deliver(job: Job): Promise<void> {
    const delivery = new Delivery(this.#host, job);
    if (this.#stopped.signal.aborted) delivery.abandon();
    if (delivery.runsTask) this.#inPool.add(delivery);
    this.#deliveries.add(delivery);
    if (this.#heartbeat === undefined) {
      const { signal } = this.#heartbeat = new AbortController();
      this.#whileBusy(() => this.#sendHeartbeats(signal));
    }
    await delivery.carryOut();
    const freedCapacity = this.#inPool.delete(delivery) || this.#isOverloaded;
    this.#deliveries.delete(delivery);
    const isIdle = this.#deliveries.size === 0;
    if (isIdle) {
      this.#heartbeat?.abort();
      this.#heartbeat = undefined;
    }
    if (freedCapacity || isIdle || !delivery.runsTask) {
      this.#wake();
    }
  }

  async #run(
    delivery: Delivery,
    step: TaskStep,
    args: unknown[],
  ): Promise<PromiseSettledResult<unknown>> {
    const thrownAt = ERROR_ARGUMENT[step.kind];
    const { id, data: { trace } } = delivery.job;
    const future = runInTrace(
      trace,
      () =>
        poolAccess.submitWithId(this.#pool, id, step.task, args, {
          thrownAt,
          timeout: step.timeout,
          onStart: () => delivery.hasStarted = true,
        }),
    );
    const wasRefused = future.isCompletedExceptionally;
    delivery.stopTask = () => future.cancel();
    this.#counts.running++;
    const [result] = await Promise.allSettled([future]);
    this.#counts.running--;
    if (result.status === "fulfilled") this.#counts.completed++;
    else this.#counts[future.isCancelled ? "cancelled" : "failed"]++;
    await this.#gathering.join(this.#counts.running === 0, () => {
      this.#inPool.delete(delivery);
      this.#wake();
    });
    if (
      result.status === "rejected" &&
      (wasRefused || future.isCancelled ||
        isLostWorker(result.reason, args[thrownAt ?? 0]))
    ) throw result.reason;
    this.#tasksRun++;
    return result;
  }

  /** Keeps the claims alive, and stops the tasks that are no longer wanted. */
  async #sendHeartbeats(signal: AbortSignal): Promise<void> {
    const { lease, pollInterval } = this.#queue.settings;
    const clock = currentClock();
    let lastTouch = clock.now();
    while (true) {
      await pause(Math.min(4 * pollInterval, lease / 8), signal);
      if (signal.aborted) return;
      try {
        const now = clock.now();
        if (now - lastTouch >= lease / 4) {
          await this.#queue.touch([...this.#deliveries].map(({ job }) => job));
          lastTouch = now;
        }
        const running = [...this.#inPool];
        if (running.length === 0) continue;
        const states = await this.#queue.read(
          running.flatMap((delivery) => delivery.watched),
        );
        for (const delivery of running) {
          if (!delivery.isWanted(states)) delivery.abandon();
        }
      } catch (error) {
        this.#queue.settings.report(error);
      }
    }
  }
}
