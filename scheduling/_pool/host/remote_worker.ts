// One worker, as its pool sees it.

import {
  type PackedThrow,
  unpackThrow,
} from "../../../_internal/codec/thrown.ts";
import { RecordRing } from "../transport/record_ring.ts";
import {
  newThreadId,
  terminatedWorkers,
} from "../../../_internal/runtime/thread.ts";
import {
  startThread,
  type Thread,
  type ThreadListener,
  webLocks,
} from "../../../_internal/runtime/workers.ts";
import {
  type Ending,
  workerScope,
} from "../../../_internal/runtime/worker_scope.ts";
import { reapWorker } from "../../../sync/_registry.ts";
import { openPosted } from "../transport/payload.ts";
import type { CallJob } from "../job.ts";
import {
  asMessage,
  DEAD,
  DISMISSED,
  DRAINING,
  HELD,
  LIFE_LOCKED,
  type PostedCall,
  type PostedResult,
  READY,
  type Setup,
  WAKE,
  WorkerStatus,
} from "../transport/protocol.ts";

const RESULT_RING_BYTES = 4 * 1024 * 1024;
const ORDER_RING_BYTES = 4096;
/** How often a setup is repeated while this thread blocks, and cannot hear the worker ask for it. */
const SETUP_REPEAT_MS = 20;

/** What all the workers of a pool are told. */
export type SharedSetup = Pick<
  Setup,
  "url" | "ordinal" | "names" | "concurrency" | "pool" | "calls"
>;

export interface WorkerListener {
  onWake(): void;
  onPostedResult(worker: RemoteWorker, result: PostedResult): void;
  /** Called once, when the worker is known to be dead and all its messages have arrived. */
  onEnd(worker: RemoteWorker, ending: Ending | undefined): void;
}

export class RemoteWorker implements ThreadListener {
  /** Names this worker in the ring of calls. */
  readonly workerId: number;
  readonly status: WorkerStatus = new WorkerStatus();
  readonly results: RecordRing;
  /** The call that was last offered to it, until the pool has seen what became of it. */
  offered: CallJob | undefined;
  offeredAt = 0;
  /** Whether the arguments of that call were kept back. */
  isOfferBare = false;
  /** Its count of started tasks when it last let an offer wait. */
  stalledAt: number | undefined;
  /** Calls that no other worker may take, oldest first. */
  inbox: CallJob[];
  /** Its running jobs whose futures have settled, and since when. */
  readonly unwanted: Map<CallJob, number> = new Map();
  /** When it was last seen to have, or to have started, a task that is wanted. */
  busyAt: number = performance.now();
  startingFor = 0;
  lastStarted = 0;
  dismissedAt = Infinity;

  readonly #listener: WorkerListener;
  readonly #setup: Setup;
  readonly #thread: Thread;
  readonly #orders: RecordRing;
  readonly #unsentOrders: [kind: number, id: number, number: number][] = [];
  #setupAt = 0;
  #resultsRead = 0;
  #callsPosted = 0;
  #isReady = false;
  #isTerminated = false;
  #awaitsLifeLock = false;
  #hasEnded = false;

  /** Starts the worker. It may throw. */
  constructor(
    shared: SharedSetup,
    workerId: number,
    inbox: CallJob[],
    listener: WorkerListener,
  ) {
    this.inbox = inbox;
    if (inbox.length > 0) this.status.raise(HELD);
    this.workerId = workerId;
    this.#listener = listener;
    const threadId = newThreadId();
    this.#setup = {
      ...shared,
      latchwork: "setup",
      threadId,
      workerId,
      lifeLock: `latchwork:${threadId}:${Math.random()}`,
      status: this.status.buffer,
      results: RecordRing.allocate(RESULT_RING_BYTES),
      orders: RecordRing.allocate(ORDER_RING_BYTES),
    };
    this.results = new RecordRing(this.#setup.results);
    this.#orders = new RecordRing(this.#setup.orders);
    const ancestry = [...workerScope()?.ancestry ?? [], shared.url];
    this.#thread = startThread(shared.url, ancestry, this);
    this.#sendSetup();
  }

  get isReady(): boolean {
    return this.#isReady ||= this.status.has(READY);
  }

  /** Whether its thread has had a turn since it was last given an order. */
  get isResponsive(): boolean {
    return this.#orders.isRead;
  }

  /** Whether it will be known when `terminate` has taken effect. */
  get canProveDeath(): boolean {
    return this.#thread.reportsEnd || this.status.has(LIFE_LOCKED);
  }

  /** A worker drops messages until its module has come to `defineTasks`. */
  repeatSetup(): void {
    if (this.isReady || performance.now() - this.#setupAt < SETUP_REPEAT_MS) {
      return;
    }
    this.#sendSetup();
  }

  #sendSetup(): void {
    this.#setupAt = performance.now();
    this.#thread.post(this.#setup);
  }

  wake(): void {
    if (this.status.parker.unpark()) this.#thread.post(WAKE);
  }

  raise(flag: number): void {
    this.status.raise(flag);
    this.wake();
  }

  /** Tells a running job that its future has settled. */
  cancel(job: CallJob): void {
    if (job.hasReturned) return;
    const now = performance.now();
    this.unwanted.set(job, now);
    this.busyAt = now;
    this.order(job.stopOrder, job.id, 0);
  }

  /** False if the order has to wait for room. */
  order(kind: number, id: number, number: number): boolean {
    this.#unsentOrders.push([kind, id, number]);
    return this.sendOrders();
  }

  /** False if some have to wait for room. */
  sendOrders(): boolean {
    const unsent = this.#unsentOrders;
    if (unsent.length === 0) return true;
    let sent = 0;
    while (sent < unsent.length && this.#orders.write(...unsent[sent])) sent++;
    unsent.splice(0, sent);
    this.wake();
    return unsent.length === 0;
  }

  /** Posts a call, which the worker starts when it has a lane free. It may throw. */
  offer(job: CallJob, isBare: boolean): void {
    const [payload, transfer] = isBare ? [] : job.payload!.toPost(false);
    const call: PostedCall = {
      latchwork: "call",
      id: job.id,
      task: job.task,
      payload,
    };
    this.status.offer = job.id;
    try {
      this.#thread.post(call, transfer);
    } catch (error) {
      this.status.offer = 0;
      this.wake();
      throw error;
    }
    this.status.parker.unparkIfBlocked();
    this.#callsPosted = this.#callsPosted + 1 | 0;
    this.offered = job;
    this.isOfferBare = isBare;
    this.offeredAt = performance.now();
    job.workerId = this.workerId;
  }

  /** Whether a call is on offer that the worker has not accepted. */
  get hasOffer(): boolean {
    if (this.offered === undefined) return false;
    if (this.status.offer === 0) this.offered = undefined;
    return this.offered !== undefined;
  }

  /** Whether a call is in its message queue, where even a revoked one takes up memory. */
  get hasUnreadCall(): boolean {
    return this.status.received !== this.#callsPosted;
  }

  /** Takes back the call on offer, unless the worker has accepted it. */
  revoke(): CallJob | undefined {
    const job = this.offered;
    this.offered = undefined;
    if (job === undefined) return undefined;
    const { status } = this;
    if (!status.closeOffer(job.id) && !status.closeOffer(-job.id)) {
      return undefined;
    }
    job.workerId = 0;
    this.wake();
    return job;
  }

  /** Tells the worker to end now, which it does once its thread has a turn. `ending` is for one that is not ready. */
  dismiss(ending?: Ending): void {
    this.dismissedAt = Math.min(this.dismissedAt, performance.now());
    this.raise(DRAINING | DISMISSED);
    // The flag came first, so a worker that is not ready now will never start a task.
    if (!this.isReady) this.#end(ending);
  }

  /** For a worker that does not answer `dismiss`. It still counts as alive until there is proof. */
  terminate(): void {
    if (this.#isTerminated || this.#hasEnded) return;
    // Terminating discards unread messages: results, or the farewell of one that is dead.
    const unread = this.status.posted - this.#resultsRead | 0;
    if (unread > 0 || this.status.has(DEAD)) return;
    this.#isTerminated = true;
    terminatedWorkers.add(this.#setup.threadId);
    this.#thread.terminate();
    if (!this.status.has(LIFE_LOCKED)) return;
    this.#awaitsLifeLock = true;
    // The end waits until the lock is released again, so that nothing outlasts the pool.
    webLocks()!.request(this.#setup.lifeLock, () => {}).then(
      () => this.#end(undefined),
      () => this.#awaitsLifeLock = false,
    );
  }

  /** No message arrives after `terminate`, so then the flag has to do in place of the farewell. */
  checkEnd(): void {
    if (!this.#isTerminated || !this.status.has(DEAD)) return;
    if (!this.#awaitsLifeLock) this.#end(undefined);
    // Its locks need not wait for that request, which a blocked thread cannot hear of.
    else reapWorker(this.#setup.threadId);
  }

  onMessage(data: unknown): void {
    if (this.#hasEnded) return;
    const message = asMessage(data);
    if (message?.latchwork === "result") {
      this.#resultsRead++;
      if (message.isUnannounced) this.status.countUnannounced(-1);
      this.#listener.onPostedResult(this, message);
    } else if (message?.latchwork === "hello") {
      this.#sendSetup();
    } else if (message?.latchwork === "farewell") {
      const { how, cause } = message;
      if (how === undefined || cause === undefined) {
        return this.#end(how === undefined ? undefined : { how });
      }
      return this.#end({
        how,
        cause: unpackThrow(openPosted(cause) as PackedThrow),
      });
    }
    this.#listener.onWake();
  }

  /** Nothing says which task it concerns, so the only way to settle that one is to end them all. */
  onFault(cause: unknown): void {
    // It may have been a result, which will never be read.
    this.#resultsRead++;
    this.dismiss({ how: "failed", cause });
  }

  onEnd(cause: unknown): void {
    const wasAsked = this.#isTerminated;
    this.#end(wasAsked ? undefined : { how: "failed", cause });
  }

  #end(ending: Ending | undefined): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.status.raise(DRAINING | DISMISSED);
    // A worker that has said farewell on Node ends by itself, after flushing its output.
    if (!(this.#thread.reportsEnd && this.status.has(DEAD))) {
      this.#thread.terminate();
    }
    reapWorker(this.#setup.threadId);
    this.#listener.onEnd(this, ending);
  }
}
