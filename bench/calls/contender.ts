// What a pool has to offer to be timed by bench/calls/run.ts.

export interface Contender {
  /** Calls a function of work.ts on a worker. */
  call(name: string, args: unknown[]): PromiseLike<unknown>;
  /** What `deposit` takes as its lock. */
  newLock(): unknown;
  close(): unknown;
}

/** The default export of a contender's module. `size` is missing where the pool may choose. */
export type Start = (size: number | undefined) => Contender;
