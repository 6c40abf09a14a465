/** One hold of a {@linkcode DistributedLock}, and the only way to release it. */
export interface DistributedLockGuard extends AsyncDisposable {
  /** The fencing token: greater than that of every earlier hold of this name. */
  readonly token: number;
  /**
   * Aborts before the lease can pass to someone else: with a {@linkcode LeaseLostError} if it
   * could not be renewed, and otherwise on `unlock()`.
   */
  readonly signal: AbortSignal;
  /** False once the lease is lost or released. */
  readonly isHeld: boolean;
  /**
   * Releases the lock. Disposing afterwards does nothing.
   *
   * @throws {LeaseLostError} If the lease was lost first.
   * @throws {IllegalLockStateError} On a second call.
   */
  unlock(): Promise<void>;
}
