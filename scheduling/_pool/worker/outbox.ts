// How a worker sends results to its pool, and when it wakes the pool for them.

import { RecordRing } from "../transport/record_ring.ts";
import type { WorkerScope } from "../../../_internal/runtime/worker_scope.ts";
import { errorPayload, Payload } from "../transport/payload.ts";
import {
  type PoolStatus,
  POSTED,
  type PostedResult,
  RETURNED,
  THREW,
  WAKE,
  type WorkerStatus,
  YIELDED,
} from "../transport/protocol.ts";
import type { TaskRun } from "../task_run.ts";

/** Larger buffers go by `postMessage`, which can move one where a ring has to copy it. */
const LARGE_BUFFER = 64 * 1024;
const LARGEST_RING_RESULT = 2 * 1024 * 1024;
/** How often a worker that goes from one task straight to the next wakes a saturated pool. */
const BATCH_MS = 4;

function pack(run: TaskRun, value: unknown): Payload {
  return new Payload(LARGE_BUFFER, run.takeMoved()).pack("result", value);
}

export class Outbox {
  readonly #scope: WorkerScope;
  readonly #pool: PoolStatus;
  readonly #status: WorkerStatus;
  readonly #results: RecordRing;
  /** Whether it has written a result and not woken the pool for it. */
  #owesWake = false;
  #wakeDueAt = 0;

  constructor(
    scope: WorkerScope,
    pool: PoolStatus,
    status: WorkerStatus,
    results: SharedArrayBuffer,
  ) {
    this.#scope = scope;
    this.#pool = pool;
    this.#status = status;
    this.#results = new RecordRing(results);
  }

  /** It throws if the item cannot be copied. */
  sendItem(run: TaskRun, item: unknown): void {
    this.#send(YIELDED, run, pack(run, item));
  }

  sendOutcome(run: TaskRun, succeeded: boolean, outcome: unknown): void {
    if (succeeded) {
      try {
        return this.#send(RETURNED, run, pack(run, outcome));
      } catch (error) {
        outcome = error;
      }
    }
    this.#send(THREW, run, errorPayload(outcome));
  }

  /** The worker has nothing to start, so no result should wait for others. */
  flush(): void {
    if (this.#owesWake) this.wakePool();
  }

  /** It never waits for room, so that work goes on while the pool's thread is busy or blocked. */
  #send(kind: number, { id, yielded }: TaskRun, payload: Payload): void {
    const fits = payload.isPlain && payload.size <= LARGEST_RING_RESULT;
    if (fits && this.#results.write(kind, id, yielded, payload)) {
      payload.release();
      return kind === RETURNED ? this.#wakePoolSoon() : this.wakePool();
    }
    const [posted, transfer] = payload.toPost(true);
    const isUnannounced = kind !== YIELDED &&
      !this.#results.write(POSTED, id, 0);
    const message: PostedResult = {
      latchwork: "result",
      kind,
      id,
      number: yielded,
      isUnannounced,
      payload: posted,
    };
    this.#status.countPosted(1);
    try {
      this.#scope.post(message, transfer);
    } catch (error) {
      this.#status.countPosted(-1);
      throw error;
    }
    if (isUnannounced) this.#status.countUnannounced(1);
  }

  #wakePoolSoon(): void {
    if (!this.#pool.parker.isParked) return;
    if (this.#pool.isSaturated) {
      const now = performance.now();
      this.#owesWake = now < this.#wakeDueAt;
      if (this.#owesWake) return;
      this.#wakeDueAt = now + BATCH_MS;
    }
    this.wakePool();
  }

  wakePool(): void {
    this.#owesWake = false;
    if (this.#pool.parker.unpark()) this.#scope.post(WAKE);
  }
}
