// The calls that only one worker may take: its parts of broadcasts, and calls whose arguments were
// sent to it alone. They wait in a ring of its own, which it looks at before the common one.

import type { CallJob } from "../job.ts";
import { allocateCallRing, CallProducer } from "../transport/call_ring.ts";
import { type Body, NumberedBody } from "../transport/record.ts";

const RING_BYTES = 0x10_0000; // 1 MB
/** A larger payload is posted, so that the ring holds a thousand calls at least. */
export const LARGEST_ASSIGNED = 1000;

/** What a ring is given for a call. */
export function bodyOf({ payload, entries, posted }: CallJob): Body {
  if (posted !== undefined) return new NumberedBody([posted], undefined);
  return entries === undefined ? payload! : new NumberedBody(entries, payload);
}

export class Assignments {
  readonly buffer: SharedArrayBuffer = allocateCallRing(RING_BYTES);
  /** By id, oldest first. */
  readonly #waiting = new Map<number, { job: CallJob; position: number }>();
  readonly #ring = new CallProducer(
    this.buffer,
    (id) => this.#waiting.delete(id),
  );

  /** The jobs that the worker has not started, oldest first. */
  get waiting(): CallJob[] {
    return this.isEmpty
      ? []
      : Array.from(this.#waiting.values(), (it) => it.job);
  }

  get isEmpty(): boolean {
    if (this.#waiting.size > 0) this.#ring.reclaim();
    return this.#waiting.size === 0;
  }

  /** Whether a call waits that another worker could run. Only an idle worker is given one, so it is the oldest. */
  get hasReassignable(): boolean {
    if (this.isEmpty) return false;
    const [{ job }] = this.#waiting.values();
    return !job.isPart && !job.payload!.moves;
  }

  get isFull(): boolean {
    return !this.#ring.hasSpaceFor(LARGEST_ASSIGNED);
  }

  /** It must not be full. */
  add(job: CallJob): void {
    const position = this.#ring.push(job.id, job.task, bodyOf(job));
    this.#waiting.set(job.id, { job, position });
  }

  /** False if the worker has started the job. */
  withdraw(job: CallJob): boolean {
    const position = this.#waiting.get(job.id)?.position;
    return position !== undefined && this.#ring.withdraw(position) &&
      this.#waiting.delete(job.id);
  }
}
