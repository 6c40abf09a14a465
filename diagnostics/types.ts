/** A lock that a thread holds. */
export interface HoldDump {
  /** The lock, as messages name it. */
  readonly lock: string;
  /** Whether it is held for reading. */
  readonly isRead: boolean;
  /** For how many milliseconds. It is known for a hold that was taken during a `watch`. */
  readonly age?: number;
  /** The file and line that took it, on the same terms. */
  readonly at?: string;
}

/** One wait for a primitive, or one `callSync`. */
export interface WaitDump {
  /** What it waits to do, such as "lock" or "take from". */
  readonly action: string;
  /** What it waits for, as messages name it. */
  readonly primitive: string;
  /** Whether it wants a read lock. */
  readonly isRead: boolean;
  /** The name of the executor's task that waits, if there is one and it has a name. */
  readonly task?: string;
  /** For how many milliseconds it has waited. */
  readonly age: number;
  /** The file and line that began it, if a stack was taken. */
  readonly at?: string;
  /** Whether it blocks its thread. */
  readonly isBlocking: boolean;
  /** Whether time will end it. */
  readonly isTimed: boolean;
  /** The locks that the waiter holds meanwhile. */
  readonly holds: string[];
  /** The threads that hold the lock that it wants. */
  readonly heldBy: string[];
}

/** This thread, or a worker of one of its pools. */
export interface ThreadDump {
  /** As messages name it. */
  readonly name: string;
  /** Oldest first. Of a long queue, only the first few and one for each task. */
  readonly waits: WaitDump[];
  /** The shared locks that it holds, and any others that are waited for or watched. */
  readonly holds: HoldDump[];
}

/** A task that has not ended. */
export interface TaskDump {
  /** Its name in a `WorkerPool`, or else that of its function, which may be empty. */
  readonly name: string;
  /** A task that is "running" computes, or awaits something other than this library's primitives. */
  readonly state: "queued" | "running" | "waiting" | "unread stream";
  /** The thread that has started it. */
  readonly thread?: string;
}

/** A `TaskPool`, `WorkerPool` or `ScheduledExecutor` that has tasks or workers, or a `TaskScope` that has had a queue. */
export interface ExecutorDump {
  /** Its class. */
  readonly kind: string;
  /** Whether it refuses new tasks. */
  readonly isShutdown: boolean;
  /** How many tasks have started and not ended. */
  readonly running: number;
  /** How many have not started. */
  readonly queued: number;
  /** The running tasks, then the first few of the queue. */
  readonly tasks: TaskDump[];
}

/** What {@linkcode dump} found. */
export interface Dump {
  /** This thread, then the workers of its pools. */
  readonly threads: ThreadDump[];
  /** This thread's executors. */
  readonly executors: ExecutorDump[];
  /** Each cycle of waits that have no timeout, as one line of text for each wait. */
  readonly cycles: string[][];
  /** All of it, as text for people. */
  toString(): string;
}
