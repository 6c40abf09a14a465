// What `distributed/` may do with a WorkerPool that its users may not.

import type { CompletableFuture } from "../../futures/completable_future.ts";
import type { SubmitOptions } from "../types.ts";

export interface PoolAccess {
  /**
   * As `submit`, and the task sees `id` as `this.id`. The argument at the index `thrownAt`
   * crosses as a thrown error does, with its name, class and fields.
   */
  submitWithId(
    pool: object,
    id: string,
    name: string,
    args: readonly unknown[],
    options?: SubmitOptions,
    thrownAt?: number,
  ): CompletableFuture<unknown>;
  /** How many tasks the pool runs at once. */
  slots(pool: object): number;
}

/** Filled in by the class, which alone can read its private fields. */
export const poolAccess = {} as PoolAccess;
