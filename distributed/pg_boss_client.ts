/**
 * The shape of a `PgBoss` of version 12.40 or a later 12.x. See its documentation for each method.
 */
export interface PgBossClient {
  /** Makes the queue unless it exists. */
  createQueue(name: string): Promise<unknown>;
  /** Stores independent jobs. */
  insert(name: string, jobs: object[]): Promise<unknown>;
  /** Stores dependent jobs. */
  flow(jobs: { ref: string; name: string }[]): Promise<unknown>;
  /** Claims jobs that are ready. */
  fetch(
    name: string,
    options: { batchSize: number; minPriority?: number },
  ): Promise<{ id: string; retryCount: number; data: unknown }[]>;
  /** Keeps claims alive. */
  touch(
    name: string,
    jobs: { id: string; retryCount: number }[],
  ): Promise<unknown>;
  /** Ends a job and stores its output. */
  complete(
    name: string,
    job: string | { id: string; retryCount: number },
    output: object,
    options?: { includeQueued: boolean },
  ): Promise<{ affected: number }>;
  /** Gives a job back, to be retried. */
  fail(
    name: string,
    job: { id: string; retryCount: number },
    output: unknown,
  ): Promise<unknown>;
  /** Moves a queued job's start. */
  update(
    name: string,
    data: undefined,
    options: { id: string; startAfter: string },
  ): Promise<unknown>;
  /** Removes jobs. */
  deleteJob(name: string, ids: string[]): Promise<unknown>;
  /** Unblocks the dependents of completed jobs. */
  resolveFlow(): Promise<unknown>;
  /** Takes back the jobs of runners that have died. */
  supervise(name: string, options: { reindex: boolean }): Promise<unknown>;
  /** The connection, for the statements that pg-boss has no method for. */
  getDb(): {
    executeSql(text: string, values: unknown[]): Promise<{ rows: unknown[] }>;
  };
}
