// How a worker sends results to its pool, and when it wakes the pool for them.

import type { Classes } from "../../../_internal/codec/mod.ts";
import { setRealTimeout } from "../../../_internal/runtime/platform.ts";
import type { Port } from "../../../_internal/runtime/workers.ts";
import type {
  Ending,
  WorkerScope,
} from "../../../_internal/runtime/worker_scope.ts";
import type { TaskRun } from "../task_run.ts";
import { errorPayload, Payload } from "../transport/payload.ts";
import {
  ENDING,
  type LastWords,
  NEEDS_PORT,
  NUMBERED_RESULT,
  type PoolStatus,
  POSTED,
  type PostedPayload,
  type PostedResult,
  REPLIED,
  RETURNED,
  THREW,
  WAKE,
  type WorkerStatus,
  YIELDED,
} from "../transport/protocol.ts";
import { NumberedBody } from "../transport/record.ts";
import { RecordRing } from "../transport/record_ring.ts";
import { Recipient, SharedTable } from "../transport/shared_table.ts";

/** Larger buffers go by `postMessage`, which can move one where a ring has to copy it. */
const LARGE_BUFFER = 0x1_0000; // 64 KB
const LARGEST_RING_RESULT = 0x20_0000; // 2 MB
/** How often a worker that goes from one task straight to the next wakes a saturated pool. */
const BATCH_MS = 4;
const COLLECT_MS = 20;
const RETRY_MS = 1;

function pack(run: TaskRun, value: unknown): Payload {
  return run.pack(value, run.isSync ? LARGEST_RING_RESULT : LARGE_BUFFER);
}

function packLastWords(words: LastWords, classes?: Classes): Payload {
  return new Payload(Infinity, undefined, classes).pack("error", words);
}

export class Outbox {
  readonly #scope: WorkerScope;
  readonly #pool: PoolStatus;
  readonly #status: WorkerStatus;
  readonly #results: RecordRing;
  readonly #originOf: (shared: object) => number;
  readonly #table = new SharedTable();
  readonly #recipient = new Recipient((message) => this.#post(message, []));
  /** The outcomes of blocking calls that wait for a port, by id. */
  readonly #replies = new Map<number, [kind: number, payload: Payload]>();
  #unsentRequests = 0;
  readonly #onIdle: () => void;
  /** Whether it has written a result and not woken the pool for it. */
  #owesWake = false;
  #wakeDueAt = 0;
  #collectAt = 0;

  /** `onIdle` is called when `isBusy` may have become false. */
  constructor(
    scope: WorkerScope,
    pool: PoolStatus,
    status: WorkerStatus,
    results: SharedArrayBuffer,
    origins: WeakMap<object, number>,
    onIdle: () => void,
  ) {
    this.#scope = scope;
    this.#pool = pool;
    this.#status = status;
    this.#results = new RecordRing(results);
    this.#originOf = (shared) => origins.get(shared) ?? 0;
    this.#onIdle = onIdle;
    this.#table.addRecipient(this.#recipient);
  }

  /** Whether it needs the event loop to finish with something, so that no task should start. */
  get isBusy(): boolean {
    return this.#replies.size + this.#unsentRequests > 0;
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
    this.#send(THREW, run, errorPayload(outcome, run.classes));
  }

  /** Writes a record that has no body. A blocked pool has to see it, so it is never posted. */
  request(kind: number, id: number): void {
    if (!this.#results.write(kind, id, 0)) {
      this.#unsentRequests++;
      setRealTimeout(() => {
        this.#unsentRequests--;
        this.request(kind, id);
        this.#onIdle();
      }, RETRY_MS);
    }
    this.wakePool();
  }

  /** Sends the outcome for which it asked for a port. */
  reply(id: number, port: Port | undefined): void {
    const [kind, payload] = this.#replies.get(id)!;
    this.#replies.delete(id);
    if (port !== undefined) {
      const [posted, transfer] = payload.toPost(true, this.#originOf);
      port.postMessage(resultOf(kind, id, 0, false, posted), transfer);
      port.close();
    }
    this.request(REPLIED, id);
  }

  /** Tells a blocked pool how this worker ends, as far as it can. Gives the same for the farewell. */
  sendLastWords(ending: Ending, classes: Classes | undefined): PostedPayload {
    const { how } = ending;
    const payload = packLastWords(
      "cause" in ending
        ? { how, cause: errorPayload(ending.cause, classes).open() }
        : { how },
      classes,
    ).seal();
    const isPlain = payload.suitsRing && payload.shared === undefined;
    this.#results.write(
      ENDING,
      0,
      0,
      isPlain ? payload : packLastWords({ how }),
    );
    return payload.toPost(false, this.#originOf)[0];
  }

  /** The worker has nothing to start, so no result should wait for others. */
  flush(): void {
    if (this.#owesWake) this.wakePool();
  }

  /** It never waits for space, so that work goes on while the pool's thread is busy or blocked. */
  #send(kind: number, run: TaskRun, payload: Payload): void {
    const { id, yielded } = run;
    if (this.#write(kind, run, payload)) {
      payload.release();
      if (kind === RETURNED) return this.#wakePoolSoon();
      const isAwaited = kind === THREW || run.extras!.credit !== undefined ||
        run.extras!.id !== undefined;
      return isAwaited ? this.wakePool() : this.#wakePoolRarely();
    }
    if (run.isSync) {
      this.#replies.set(id, [kind, payload.seal()]);
      return this.request(NEEDS_PORT, id);
    }
    const [posted, transfer] = payload.toPost(true, this.#originOf);
    const isUnannounced = kind !== YIELDED &&
      !this.#results.write(POSTED, id, 0);
    this.#post(resultOf(kind, id, yielded, isUnannounced, posted), transfer);
    if (isUnannounced) this.#status.countUnannounced(1);
  }

  /** False if the result has to be posted. */
  #write(kind: number, run: TaskRun, payload: Payload): boolean {
    if (!payload.suitsRing || payload.size > LARGEST_RING_RESULT) return false;
    const { id, yielded } = run;
    const { shared } = payload;
    if (shared === undefined) {
      return this.#results.write(kind, id, yielded, payload);
    }
    // A blocked pool could not read the message that gives the numbers their meaning.
    if (run.isSync) return false;
    const recipient = this.#recipient;
    const entries = this.#table.pin(shared);
    try {
      entries.forEach((entry, i) => {
        if (entry.holders > 0) return;
        const origin = this.#originOf(shared[i]);
        recipient.add(entry, [entry.wire ?? shared[i], origin]);
      });
      if (recipient.hasAdded) recipient.flush();
      const body = new NumberedBody(entries, payload);
      return this.#results.write(kind + NUMBERED_RESULT, id, yielded, body);
    } finally {
      this.#table.unpin(entries);
    }
  }

  #post(message: unknown, transfer: unknown[]): void {
    this.#status.countPosted(1);
    try {
      this.#scope.post(message, transfer);
    } catch (error) {
      this.#status.countPosted(-1);
      throw error;
    }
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

  /** The pieces of a range or a batch are needed only at its end, but must not fill the ring. */
  #wakePoolRarely(): void {
    const now = performance.now();
    if (now < this.#collectAt) return;
    this.#collectAt = now + COLLECT_MS;
    this.wakePool();
  }

  wakePool(): void {
    this.#owesWake = false;
    if (this.#pool.parker.unpark()) this.#scope.post(WAKE);
  }
}

function resultOf(
  kind: number,
  id: number,
  number: number,
  isUnannounced: boolean,
  payload: PostedPayload,
): PostedResult {
  return { latchwork: "result", kind, id, number, isUnannounced, payload };
}
