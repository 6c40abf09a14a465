// Where worker pools and the waits of `sync/` meet, so that neither knows the other's insides.

import type { TaskSignal } from "../types.ts";

/** Ids from here to twice this are for pool workers; other threads get theirs from each primitive. */
const FIRST_WORKER_ID = 0x2000_0000;

let lastIssuedId: number | undefined;

/** An id for a new pool worker. The random start keeps the pools of different threads apart. */
export function newThreadId(): number {
  lastIssuedId ??= Math.floor(Math.random() * FIRST_WORKER_ID);
  lastIssuedId = (lastIssuedId + 1) % FIRST_WORKER_ID;
  return FIRST_WORKER_ID + lastIssuedId;
}

/** The workers that this thread has terminated or found killed, until their locks are given up. */
export const terminatedWorkers: Set<number> = new Set();

/** This thread's part in a pool. */
export interface WorkerRole {
  /** From `newThreadId`. */
  readonly id: number;
  /** For messages. */
  readonly name?: string;
  /** The name of a running task, by its number in `currentTask`. */
  taskName?(task: number): string | undefined;
  /** Reads shared memory, and gives the error that ends every wait once the pool is stopping. */
  interruption(): Error | undefined;
  /** Gives up the holds of the pool's killed workers. A blocking wait calls it, under no mutex. */
  reapKilled?(): void;
}

let role: WorkerRole | undefined;

export function becomeWorker(workerRole: WorkerRole): void {
  role = workerRole;
}

export function workerRole(): WorkerRole | undefined {
  return role;
}

/**
 * The async waits in progress on a pool worker. The worker calls each with the error once
 * `interruption` gives one. Blocking waits, and waits that start later, ask for themselves.
 */
export const interruptibleWaits: Set<{ interrupt(reason: Error): void }> =
  new Set();

const signalPolls = new WeakMap<AbortSignal, () => void>();

/** Lets blocking waits accept `signal`. They call `poll`, which aborts it if its task is cancelled. */
export function asTaskSignal(
  signal: AbortSignal,
  poll: () => void,
): TaskSignal {
  signalPolls.set(signal, poll);
  return signal as TaskSignal;
}

/** The `poll` of a task's signal; `undefined` for any other. */
export function signalPoll(signal: AbortSignal): (() => void) | undefined {
  return signalPolls.get(signal);
}

/** Unfinished tasks that need this thread's attention even while it blocks. */
export interface LocalWork {
  /** Called about every millisecond by a blocking wait. It must not run the user's code. */
  pump?(): void;
  /** Adds to `terminatedWorkers` those that the runtime has killed. It takes no lock. */
  findKilled?(): void;
  /** If a task that cannot run while this thread blocks was given `primitive`: completes "Cannot … as". */
  holdsUp?(primitive: object): string | undefined;
  /** For such tasks: what to add to the message of any wait that can never end. */
  readonly hint?: string;
}

/** A pool is in this set while it has such tasks. */
export const localWork: Set<LocalWork> = new Set();
