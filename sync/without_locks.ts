import { checkFunction } from "../_internal/check.ts";
import { runWithoutLocks } from "../_internal/lock_context.ts";

/**
 * Runs `fn` as the owner of no lock, for background work started inside a `withLock`. The rest
 * of the async context is kept.
 *
 * @throws {TypeError} If `fn` is not a function.
 *
 * @example Usage
 * ```ts
 * import { ReentrantLock, withoutLocks } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const lock = new ReentrantLock();
 * const events: string[] = [];
 * let audit: Promise<unknown> | undefined;
 *
 * await lock.withLock(async () => {
 *   audit = withoutLocks(() => lock.withLock(() => events.push("audit")));
 *   await Promise.resolve();
 *   events.push("update");
 * });
 * await audit;
 * assertEquals(events, ["update", "audit"]);
 * ```
 */
export function withoutLocks<T>(fn: () => T): T {
  checkFunction("run withoutLocks()", "the callback", fn);
  return runWithoutLocks(() => fn(), undefined);
}
