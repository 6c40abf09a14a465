// Where `testing/` takes over the order of events. With no simulation, each hook is one comparison.

import type { Clock } from "./event_loop/clock.ts";
import type { WaitQueue } from "./parking/wait_queue.ts";
import type { Request } from "./parking/wait_request.ts";

/** An async waiter in its local wait queue. */
export interface QueuedWaiter {
  readonly next: QueuedWaiter | undefined;
  readonly request: Request<unknown>;
  readonly since: number;
}

export interface TaskCounts {
  readonly runningCount: number;
  readonly queuedCount: number;
}

/** One run of a simulation. */
export interface Simulator {
  readonly clock: Clock;
  /** Stands in for `nextTurn`. */
  nextTurn(callback: () => void): () => void;
  /** Stands in for `resume`. */
  startTask(suspension: unknown, task: { proceed(): void }): void;
  /** Gives the outcome of `wait` in a step of its own. Fast paths stand aside, so that every grant comes here. */
  deliver<T>(
    queue: WaitQueue,
    request: Request<T>,
    wait: Promise<T>,
  ): Promise<T>;
  /** The waiter to serve: `first`, or one behind it that the primitive allows to pass. */
  chooseWaiter<W extends QueuedWaiter>(queue: WaitQueue, first: W): W;
  /** Gives `wait`, which has no wait queue, and lists it in a deadlock. `aim` completes "waits …". */
  noteWait<T>(wait: Promise<T>, aim?: string): Promise<T>;
  /** Lists a new executor in a deadlock, if it has tasks then. */
  noteExecutor(name: string, executor: TaskCounts): void;
  /** A blocking call has found the primitive taken. */
  noteBlocked(queue: WaitQueue): void;
}

let find: (() => Simulator | undefined) | undefined;

/** The simulation that the running code is a part of, if any. */
export function simulator(): Simulator | undefined {
  return find?.();
}

/** Whether any code on this thread is being simulated. */
export function isSimulating(): boolean {
  return find !== undefined;
}

export function setSimulatorFinder(finder: typeof find): void {
  find = finder;
}
