/**
 * Locks, conditions, latches, a semaphore, a rate limiter, a barrier, atomic variables, a queue and a map.
 * Each works between async tasks on one thread. All but `KeyedLock` also work between threads.
 *
 * @module
 */

export {
  BrokenBarrierError,
  CancellationError,
  DeadlockError,
  IllegalLockStateError,
  OwnerDiedError,
  QueueClosedError,
  TimeoutError,
} from "../_internal/errors.ts";
export type {
  SyncWaitOptions,
  TaskSignal,
  WaitOptions,
} from "../_internal/types.ts";
export { AtomicBoolean } from "./atomic_boolean.ts";
export { AtomicInteger } from "./atomic_integer.ts";
export { AtomicLong } from "./atomic_long.ts";
export { BlockingQueue, type BlockingQueueOptions } from "./blocking_queue.ts";
export { Condition, type ExclusiveLock } from "./condition.ts";
export { CountDownLatch } from "./count_down_latch.ts";
export { CyclicBarrier } from "./cyclic_barrier.ts";
export { KeyedLock } from "./keyed_lock.ts";
export { Once } from "./once.ts";
export { RateLimiter, type RateLimiterOptions } from "./rate_limiter.ts";
export { ReadWriteLock } from "./read_write_lock.ts";
export { ReentrantLock } from "./reentrant_lock.ts";
export { type Permit, Semaphore } from "./semaphore.ts";
export { SharedMap, type SharedMapOptions } from "./shared_map.ts";
export type {
  FairnessOptions,
  Handle,
  Lock,
  LockGuard,
  LockOptions,
  NameOptions,
  NotThenable,
  PermitOptions,
} from "./types.ts";
export { withoutLocks } from "./without_locks.ts";
