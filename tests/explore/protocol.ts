// What a supervisor and its workers say to each other.

export interface Assignment {
  readonly type: "assign";
  /** The module whose default export lists the scenario. */
  readonly module: string;
  readonly name: string;
  readonly thread: number;
  readonly board: SharedArrayBuffer;
  /** What `Scenario.shared` gave: buffers as they are, and primitives as a pool would send them. */
  readonly wires: [key: string, wire: unknown][];
  /** All the memory in those, and what it holds when a schedule starts. */
  readonly buffers: SharedArrayBuffer[];
  readonly images: Uint8Array[];
  readonly core: number | undefined;
  readonly traces: boolean;
}

export type Order = Assignment | { readonly type: "run" | "flush" };

export interface Failure {
  readonly message: string;
  /** Missing if the failure cannot be tied to one. */
  readonly schedule?: string;
}

export interface Reply {
  readonly reached?: string[];
  readonly failure?: Failure;
}
