// What a lock's public class does not show.
import { lockTypeOf } from "../../sync/_lock/lock_core.ts";
import { fromHandle } from "../../sync/_registry.ts";
import type { ReadWriteLock, ReentrantLock } from "../../sync/mod.ts";

/** Shares the lock. */
export function coreOf(lock: ReentrantLock | ReadWriteLock) {
  const handle = lock.toHandle();
  return fromHandle(lockTypeOf(handle.kind), handle);
}
