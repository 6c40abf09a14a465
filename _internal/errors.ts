// Names are spelled out, and set on the prototype, so that they survive minifiers. A static field
// does it, since a bundler keeps every class that has a static block.

function named(errorClass: { prototype: Error }, name: string): string {
  Object.defineProperty(errorClass.prototype, "name", {
    value: name,
    writable: true,
    configurable: true,
  });
  return name;
}

/**
 * A wait or a task ran out of time.
 *
 * @example Usage
 * ```ts
 * import { CountDownLatch, TimeoutError } from "@latchwork/concurrent";
 * import { assertRejects } from "@std/assert";
 *
 * const latch = new CountDownLatch(1);
 * await assertRejects(() => latch.await({ timeout: 1 }), TimeoutError);
 * ```
 */
export class TimeoutError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "TimeoutError",
  );
}

/** Gives every timeout one wording: "Cannot <action> within <ms> ms as <cause>". */
export function createTimeoutError(
  action: string,
  ms: number,
  cause?: string,
): TimeoutError {
  const reason = cause === undefined ? "" : ` as ${cause}`;
  return new TimeoutError(`Cannot ${action} within ${ms} ms${reason}`);
}

/**
 * The future or task was cancelled.
 *
 * @example Usage
 * ```ts
 * import { CancellationError, CompletableFuture } from "@latchwork/concurrent";
 * import { assertRejects } from "@std/assert";
 *
 * const future = new CompletableFuture<number>();
 * future.cancel();
 * await assertRejects(() => future.join(), CancellationError);
 * ```
 */
export class CancellationError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "CancellationError",
  );
}

/**
 * The executor is shut down or full.
 *
 * @example Usage
 * ```ts
 * import { RejectedExecutionError, TaskPool } from "@latchwork/concurrent";
 * import { assertRejects } from "@std/assert";
 *
 * const pool = new TaskPool({ concurrency: 1 });
 * pool.shutdown();
 * await assertRejects(() => pool.submit(() => 1), RejectedExecutionError);
 * ```
 */
export class RejectedExecutionError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "RejectedExecutionError",
  );
}

/**
 * The caller does not hold the lock or permit that the call needs.
 *
 * @example Usage
 * ```ts
 * import { IllegalLockStateError, ReentrantLock } from "@latchwork/concurrent";
 * import { assertThrows } from "@std/assert";
 *
 * const guard = await new ReentrantLock().lock();
 * guard.unlock();
 * assertThrows(() => guard.unlock(), IllegalLockStateError);
 * ```
 */
export class IllegalLockStateError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "IllegalLockStateError",
  );
}

/**
 * This wait could never end. The message names the locks involved.
 *
 * @example Usage
 * ```ts
 * import { DeadlockError, ReentrantLock } from "@latchwork/concurrent";
 * import { assertThrows } from "@std/assert";
 *
 * const lock = new ReentrantLock();
 * using _guard = await lock.lock();
 * assertThrows(() => lock.lockSync(), DeadlockError);
 * ```
 */
export class DeadlockError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "DeadlockError",
  );
}

/**
 * A holder of the lock died, so the guarded data may be half written.
 *
 * @example Usage
 * ```ts
 * import { OwnerDiedError, ReentrantLock } from "@latchwork/concurrent";
 *
 * const lock = new ReentrantLock();
 * const totals = new Float64Array(2);
 * try {
 *   await lock.withLock(() => totals[0]++);
 * } catch (error) {
 *   if (!(error instanceof OwnerDiedError)) throw error;
 *   using guard = await lock.lock({ recover: true });
 *   totals.fill(0);
 *   guard.markConsistent();
 * }
 * ```
 */
export class OwnerDiedError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "OwnerDiedError",
  );
}

/**
 * Another party gave up on the barrier, or it was reset.
 *
 * @example Usage
 * ```ts
 * import { BrokenBarrierError, CyclicBarrier } from "@latchwork/concurrent";
 * import { assertRejects } from "@std/assert";
 *
 * const barrier = new CyclicBarrier(2);
 * const waiting = barrier.await();
 * barrier.reset();
 * await assertRejects(() => waiting, BrokenBarrierError);
 * ```
 */
export class BrokenBarrierError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "BrokenBarrierError",
  );
}

/**
 * The queue is closed: to puts at once, to takes once it is empty.
 *
 * @example Usage
 * ```ts
 * import { BlockingQueue, QueueClosedError } from "@latchwork/concurrent";
 * import { assertRejects } from "@std/assert";
 *
 * const queue = new BlockingQueue<number>(1);
 * queue.close();
 * await assertRejects(() => queue.take(), QueueClosedError);
 * ```
 */
export class QueueClosedError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "QueueClosedError",
  );
}

/**
 * The worker running this task crashed, exited or could not start.
 *
 * @example Usage
 * ```ts
 * import { WorkerLostError } from "@latchwork/concurrent";
 *
 * function isWorthRetrying(error: unknown): boolean {
 *   return error instanceof WorkerLostError;
 * }
 * ```
 */
export class WorkerLostError extends Error {
  /** As in the source, whatever a minifier calls the class. */
  static override readonly name: string = /* @__PURE__ */ named(
    this,
    "WorkerLostError",
  );
}
