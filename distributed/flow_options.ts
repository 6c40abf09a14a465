/** Options of a {@linkcode FlowClient}, which its runners share. */
export interface FlowClientOptions {
  /** The pg-boss queue. Give each task module its own. Default: "latchwork". */
  queue?: string;
  /** The `schema` that `PgBoss` was given. Default: "pgboss". */
  schema?: string;
  /** How long a flow's outcome is kept, at least. Default: 7 days. */
  retention?: number;
  /** How long a runner may be silent before its stages can be taken from it. At least 10 000. Default: 30 000. */
  lease?: number;
  /** How often to look for other processes' work and outcomes. Default: 250. */
  pollInterval?: number;
  /**
   * Whether to hear of work and outcomes through `LISTEN`, as well as by polling. Default: the
   * `useListenNotify` of a `PgBoss` that makes its own connections, and otherwise false.
   */
  listen?: boolean;
  /** Told of each error that has no caller to go to, such as a runner's lost connection. Default: `console.error`. */
  onError?: (error: unknown) => void;
}

/** Taken when a flow is stored. */
export interface SendOptions {
  /** The flow's id. While a flow with this id is stored, no second one starts. Default: a random UUID. */
  id?: string;
  /** Milliseconds from now, after which the flow fails with `TimeoutError` and its tasks' signals abort. A flow that is only joined keeps its own. */
  timeout?: number;
}

/** Taken when a flow is stored and followed by a future. */
export interface FlowSubmitOptions extends SendOptions {
  /** Cancels the flow. Its future then fails with `signal.reason`. */
  signal?: AbortSignal;
}
