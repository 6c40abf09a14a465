/**
 * A {@linkcode DistributedLock}'s lease could not be kept, so someone else may have held the lock
 * at the same time.
 *
 * @example Usage
 * ```ts
 * import { DistributedLock, KvLeaseStore, LeaseLostError } from "@latchwork/concurrent/distributed";
 * import { assertRejects } from "@std/assert";
 *
 * const kv = await Deno.openKv(":memory:");
 * const lock = new DistributedLock(new KvLeaseStore(kv), "report", { lease: 500 });
 * await assertRejects(() =>
 *   lock.withLock(({ signal }) => {
 *     kv.close(); // the store goes away
 *     return new Promise((resolve) => signal.onabort = resolve);
 *   }), LeaseLostError);
 * ```
 */
export class LeaseLostError extends Error {
  static {
    Object.defineProperty(this.prototype, "name", {
      value: "LeaseLostError",
      writable: true,
      configurable: true,
    });
  }
}
