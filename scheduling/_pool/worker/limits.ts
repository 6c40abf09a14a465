// How a worker keeps to `hardTimeout` and `maxHeap`.

import { heapMeter, stopper } from "../../../_internal/runtime/limits.ts";
import type { WorkerScope } from "../../../_internal/runtime/worker_scope.ts";
import { DeadlineHeap } from "../../../_internal/util/heap.ts";
import type { Countdown } from "../time_limit.ts";
import type { SharedDeadline } from "../transport/deadline.ts";
import { OVERDUE } from "../transport/protocol.ts";

/** The collector gives up a little short of the limit, and the next task needs some space too. */
const NEARLY_FULL = 0.7;
/** A reading costs more than a small call. */
const MEASURE_EVERY_MS = 1;

interface Deadline {
  index: number;
  readonly id: number;
  readonly limit: number;
  readonly at: number;
}

/** The deadlines of the running tasks. The pool is shown the earliest, and ends a worker that cannot end itself. */
export class Deadlines {
  readonly #stopper = stopper();
  readonly #pending = new DeadlineHeap<Deadline>();
  readonly #shared: SharedDeadline;
  readonly #scope: WorkerScope;

  constructor(shared: SharedDeadline, scope: WorkerScope) {
    this.#shared = shared;
    this.#scope = scope;
  }

  countDown(id: number, limit: number, left: number): Countdown {
    const pending = this.#pending;
    const deadline = { index: -1, id, limit, at: performance.now() + left };
    pending.push(deadline, deadline.at);
    if (pending.first === deadline) this.#publish();
    return {
      call: (fn) =>
        this.#stopper(pending.first!.at - performance.now(), fn, this.#expire),
      stop: () => {
        const left = deadline.at - performance.now();
        if (left <= 0) this.#expire();
        const wasFirst = pending.first === deadline;
        pending.remove(deadline);
        if (wasFirst) this.#publish();
        return left;
      },
    };
  }

  #publish(): void {
    if (!this.#shared.withdraw()) this.#expire();
    const { first } = this.#pending;
    if (first === undefined) return;
    this.#shared.publish(first.id, first.limit, first.at - performance.now());
  }

  readonly #expire = (): never => {
    this.#shared.pass();
    return this.#scope.exit({ how: OVERDUE, wasStopped: true });
  };
}

/**
 * Gives a test of whether the heap has grown near `maxHeap`, where the runtime can tell. It is
 * made after `init`: a replacement would be no smaller than this worker is then.
 */
export function watchHeap(maxHeap: number): (() => boolean) | undefined {
  const measure = heapMeter();
  if (measure === undefined) return undefined;
  const most = Math.max(NEARLY_FULL * maxHeap, (measure() + maxHeap) / 2);
  let measuredAt = -Infinity;
  return () => {
    const now = performance.now();
    if (now - measuredAt < MEASURE_EVERY_MS) return false;
    measuredAt = now;
    return measure() > most;
  };
}
