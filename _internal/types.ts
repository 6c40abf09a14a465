/** Taken by every call that can wait. */
export interface WaitOptions {
  /** Longest wait in milliseconds, then `TimeoutError`; 0 tries once. Default: no limit. */
  timeout?: number;
  /** Ends the wait with `signal.reason`. */
  signal?: AbortSignal;
}

/** A pool task's `this.signal`: the one kind of signal that can reach a blocked thread. */
export interface TaskSignal extends AbortSignal {
  /** Tells this type from an ordinary `AbortSignal`. It does not exist at run time. */
  readonly "~taskSignal": true;
}

/** Taken by every blocking call. */
export interface SyncWaitOptions {
  /** Longest wait in milliseconds, then `TimeoutError`; 0 tries once. Default: no limit. */
  timeout?: number;
  /** Ends the wait with `signal.reason`. Any signal but a task's own is a `TypeError`. */
  signal?: TaskSignal;
}
