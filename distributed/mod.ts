export {
  DistributedLock,
  type DistributedLockGuard,
  type DistributedLockOptions,
} from "./distributed_lock.ts";
export {
  type KvClient,
  KvLeaseStore,
  type KvLeaseStoreOptions,
} from "./kv_lease_store.ts";
export { LeaseLostError } from "./lease_lost_error.ts";
export type { LeaseStore } from "./lease_store.ts";
export { oncePerTick, type TickOptions } from "./once_per_tick.ts";
export {
  type PostgresClient,
  PostgresLeaseStore,
} from "./postgres_lease_store.ts";
