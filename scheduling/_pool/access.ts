// What `distributed/` may do with a WorkerPool that its users may not.

import type { CompletableFuture } from "../../futures/completable_future.ts";

export interface DurableOptions {
  /** The argument at this index crosses as a thrown error does, with its name, class and fields. */
  readonly thrownAt?: number;
  /** Milliseconds from the task's start. */
  readonly timeout?: number;
  /** Called when the task has started, unless its future has settled. */
  onStart?(): void;
}

export interface PoolAccess {
  /** As `submit`, and the task sees `id` as `this.id`. */
  submitWithId(
    pool: object,
    id: string,
    name: string,
    args: readonly unknown[],
    options?: DurableOptions,
  ): CompletableFuture<unknown>;
  /** How many tasks the pool runs at once. */
  slots(pool: object): number;
}

/** Filled in by the class, which alone can read its private fields. */
export const poolAccess = {} as PoolAccess;
