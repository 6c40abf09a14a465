/**
 * Where a {@linkcode DistributedLock} and {@linkcode oncePerTick} keep their state. Each method
 * is one atomic step.
 *
 * A lease must not pass to another holder until `duration` milliseconds after the call that
 * granted or renewed it began.
 */
export interface LeaseStore {
  /**
   * Grants the lease if it is free, has run out or is already this holder's. Gives a token that
   * is greater than every earlier holder's, or `undefined` if someone else has the lease.
   */
  acquire(
    name: string,
    holder: string,
    duration: number,
  ): Promise<number | undefined>;
  /** Extends the lease. False if it was released or has passed to someone else. */
  renew(name: string, holder: string, duration: number): Promise<boolean>;
  /** Frees the lease, unless it has passed to someone else. */
  release(name: string, holder: string): Promise<void>;
  /** Raises the name's mark to `tick`. False if it was already that high. */
  advance(name: string, tick: number): Promise<boolean>;
  /** Whether the name's mark is at least `tick`. Changes nothing. */
  hasReached(name: string, tick: number): Promise<boolean>;
}
