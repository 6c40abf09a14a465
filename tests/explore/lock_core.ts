// What a lock's public class does not show.
import { REENTRANT_LOCK } from "../../sync/_lock/lock_core.ts";
import { READ_WRITE_LOCK } from "../../sync/_lock/read_write_core.ts";
import { fromHandle } from "../../sync/_registry.ts";
import { type ReadWriteLock, ReentrantLock } from "../../sync/mod.ts";

/** Shares the lock. */
export function coreOf(lock: ReentrantLock | ReadWriteLock) {
  const type = lock instanceof ReentrantLock ? REENTRANT_LOCK : READ_WRITE_LOCK;
  return fromHandle(type, lock.toHandle());
}
