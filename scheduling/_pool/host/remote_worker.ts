// One worker, as its pool sees it.

import type { Classes } from "../../../_internal/codec/mod.ts";
import {
  type PackedThrow,
  unpackThrow,
} from "../../../_internal/codec/thrown.ts";
import { isStrayStop } from "../../../_internal/runtime/limits.ts";
import {
  newThreadId,
  terminatedWorkers,
  workerRole,
} from "../../../_internal/runtime/thread.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import {
  type Channel,
  startThread,
  type Thread,
  type ThreadListener,
  webLocks,
  type WorkerFactory,
} from "../../../_internal/runtime/workers.ts";
import { reapWorker } from "../../../sync/_registry.ts";
import { ancestryFor } from "../identity.ts";
import type { CallJob } from "../job.ts";
import type { Bulletin } from "../transport/bulletin.ts";
import { openPosted, openShare, sealed } from "../transport/payload.ts";
import {
  asMessage,
  type Attachments,
  CANCEL,
  DEAD,
  DISMISSED,
  DISPOSING,
  DRAINING,
  type LastWords,
  LIFE_LOCKED,
  OUT_OF_MEMORY,
  OVERDUE,
  type PostedResult,
  type Prelude,
  READY,
  type ReplyPort,
  type Setup,
  type Share,
  STARTING,
  TIME_OUT,
  WAKE,
  WorkerStatus,
} from "../transport/protocol.ts";
import type { BodyView } from "../transport/record.ts";
import { RecordRing } from "../transport/record_ring.ts";
import { Recipient } from "../transport/shared_table.ts";
import { Assignments } from "./assignments.ts";
import { newBulletin } from "./worker_view.ts";

const RESULT_RING_BYTES = 0x40_0000; // 4 MB
const ORDER_RING_BYTES = 4096;
/** How often a setup is repeated while this thread blocks, and cannot hear the worker ask for it. */
const SETUP_REPEAT_MS = 20;
/** How long a worker starts no task before a blocked thread asks whether it has stopped. */
const PROBE_MS = 50;

let startedWorkers = 0;

/** What all the workers of a pool are told. */
export type SharedSetup = Pick<
  Setup,
  | "url"
  | "ordinal"
  | "names"
  | "concurrency"
  | "maxHeap"
  | "pool"
  | "calls"
  | "warnings"
>;

/** A record from a ring of results. */
export interface ResultRecord extends BodyView {
  readonly kind: number;
  readonly id: number;
  readonly number: number;
}

export interface WorkerListener {
  readonly classes: Classes | undefined;
  onWake(): void;
  onPostedResult(worker: RemoteWorker, result: PostedResult): void;
  onAttachments(worker: RemoteWorker, message: Attachments): void;
  /** The worker is known to be dead, and did not give up its own holds. */
  onKilled(worker: RemoteWorker): void;
  /** Called once, when the worker is known to be dead and all its messages have arrived. */
  onEnd(worker: RemoteWorker, ending: Ending | undefined): void;
}

function endingOf(
  words: LastWords | undefined,
  classes: Classes | undefined,
): Ending | undefined {
  if (words === undefined || !("cause" in words)) return words;
  return {
    how: words.how,
    cause: unpackThrow(words.cause as PackedThrow, classes),
  };
}

export class RemoteWorker implements ThreadListener {
  /** Names this worker in the ring of calls. */
  readonly workerId: number;
  readonly status: WorkerStatus = new WorkerStatus();
  readonly threadId: number = newThreadId();
  /** For messages. */
  readonly name: string = `worker ${++startedWorkers}${
    workerRole() ? ` of ${workerRole()!.name}` : ""
  }`;
  readonly bulletin: Bulletin = newBulletin();
  readonly results: RecordRing;
  readonly assignments: Assignments = new Assignments();
  /** The attachments that it has been sent. */
  readonly recipient: Recipient = new Recipient((message, transfer) => {
    this.#thread.post(message, transfer);
    this.status.countSent();
    this.status.parker.unparkIfBlocked();
  });
  /** The attachments that it has sent, by number. */
  readonly shares: Map<number, Share> = new Map();
  /** Results that came before the message with their attachments. */
  early: ResultRecord[] = [];
  /** From its ring, if it is ending unasked. */
  lastWords: LastWords | undefined;
  /** Its running jobs whose futures have settled, and since when. */
  readonly unwanted: Map<CallJob, number> = new Map();
  /** When it was last seen to have, or to have started, a task that is wanted. */
  busyAt: number = performance.now();
  startingFor = 0;
  lastStarted = 0;
  dismissedAt = Infinity;
  /** When it was first seen running `dispose`. */
  disposingSince = Infinity;

  readonly #listener: WorkerListener;
  readonly #setup: Setup;
  readonly #thread: Thread;
  readonly #orders: RecordRing;
  readonly #unsentOrders: Parameters<RecordRing["write"]>[] = [];
  #setupAt = 0;
  /** Until it is sent. */
  #prelude: Prelude | undefined;
  #probedAt = 0;
  #startedAtProbe = 0;
  /** Whether it was found dead, and has not given up its locks. */
  #wasKilled = false;
  #resultsRead = 0;
  /** Where the outcomes of blocking calls are to arrive, by id. */
  readonly #replies = new Map<number, Channel>();
  #isReady = false;
  #isTerminated = false;
  /** While it waits for the Web Lock of a worker that was terminated. */
  #lifeLockRequest: AbortController | undefined;
  #hasEnded = false;

  /** Starts the worker. It may throw. */
  constructor(
    shared: SharedSetup,
    workerId: number,
    assigned: readonly CallJob[],
    prelude: Prelude | undefined,
    listener: WorkerListener,
    createWorker: WorkerFactory | undefined,
  ) {
    this.workerId = workerId;
    this.#listener = listener;
    this.#prelude = prelude;
    const { threadId } = this;
    this.#setup = {
      ...shared,
      latchwork: "setup",
      hasPrelude: prelude !== undefined,
      threadId,
      workerId,
      lifeLock: `latchwork:${threadId}:${Math.random()}`,
      assigned: this.assignments.buffer,
      status: this.status.buffer,
      bulletin: this.bulletin.buffer,
      workerName: this.name,
      results: RecordRing.allocate(RESULT_RING_BYTES),
      orders: RecordRing.allocate(ORDER_RING_BYTES),
    };
    this.results = new RecordRing(this.#setup.results);
    this.#orders = new RecordRing(this.#setup.orders);
    const ancestry = ancestryFor(shared, createWorker !== undefined);
    this.#thread = startThread(
      shared.url,
      ancestry,
      this,
      createWorker,
      shared.maxHeap,
    );
    for (const job of assigned) this.assign(job);
    this.#sendSetup();
  }

  get isReady(): boolean {
    return this.#isReady ||= this.status.has(READY);
  }

  /** Whether it has been sent its prelude, and so may have run the user's code and taken locks. */
  get hasBegun(): boolean {
    return this.#setup.hasPrelude && this.#prelude === undefined;
  }

  /** Whether it is in its prelude or in `dispose`. */
  get isInHook(): boolean {
    return this.hasBegun && !this.isReady || this.status.has(DISPOSING);
  }

  get classes(): Classes | undefined {
    return this.#listener.classes;
  }

  get hasHeapLimit(): boolean {
    return this.#thread.hasHeapLimit;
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
    if (this.status.has(STARTING)) return this.#sendPrelude();
    if (this.isReady || performance.now() - this.#setupAt < SETUP_REPEAT_MS) {
      return;
    }
    this.#sendSetup();
  }

  #sendSetup(): void {
    this.#setupAt = performance.now();
    this.#thread.post(this.#setup);
  }

  #sendPrelude(): void {
    if (this.#prelude === undefined || !this.status.has(STARTING)) return;
    this.#thread.post(this.#prelude);
    this.#prelude = undefined;
    this.startingFor = 0;
    this.busyAt = performance.now();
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
    const message = job.timeoutMessage;
    if (message === undefined) this.order(CANCEL, job.id, 0);
    else this.order(TIME_OUT, job.id, 0, sealed("error", message));
  }

  /** False if the order has to wait for space. */
  order(...record: Parameters<RecordRing["write"]>): boolean {
    this.#unsentOrders.push(record);
    return this.sendOrders();
  }

  /** False if some have to wait for space. */
  sendOrders(): boolean {
    const unsent = this.#unsentOrders;
    if (unsent.length === 0) return true;
    let sent = 0;
    while (sent < unsent.length && this.#orders.write(...unsent[sent])) sent++;
    unsent.splice(0, sent);
    this.wake();
    return unsent.length === 0;
  }

  /** Gives it a call that no other worker may take. */
  assign(job: CallJob): void {
    job.workerId = this.workerId;
    this.assignments.add(job);
    this.wake();
  }

  get hasAssigned(): boolean {
    return !this.assignments.isEmpty;
  }

  /** How many messages of attachments it has not read. */
  get unread(): number {
    return this.status.sent - this.status.received | 0;
  }

  /** Whether it has posted results or attachments that this thread has not read. */
  get hasPosted(): boolean {
    return (this.status.posted - this.#resultsRead | 0) > 0;
  }

  /** Answers its request for a port. */
  sendPort(id: number, channel: Channel | undefined): void {
    const port = channel?.far;
    if (channel !== undefined) this.#replies.set(id, channel);
    const message: ReplyPort = { latchwork: "port", id, port };
    this.#thread.post(message, port && [port]);
  }

  /** What it has posted to the port of a call, if it was sent one. */
  takeReply(id: number): PostedResult | undefined {
    const channel = this.#replies.get(id);
    this.#replies.delete(id);
    try {
      return channel?.receiveSync() as PostedResult | undefined;
    } finally {
      channel?.close();
    }
  }

  /** How it ended, as far as its ring has told. */
  get ending(): Ending | undefined {
    return endingOf(this.lastWords, this.classes);
  }

  /** For a thread that blocks, and has read the ring since the worker was seen dead. */
  endUnheard(): void {
    if (this.#wasKilled) this.#reap();
    if (!this.hasPosted && !this.#lifeLockRequest) this.#end(this.ending);
  }

  /** For a thread that blocks: marks the worker dead if the runtime has killed it. It takes no lock. */
  probe(): void {
    const { status } = this;
    const now = performance.now();
    if (now - this.#probedAt < PROBE_MS && !this.#isTerminated) return;
    const isAtWork = status.started !== this.#startedAtProbe;
    this.#probedAt = now;
    this.#startedAtProbe = status.started;
    if (
      isAtWork || !status.has(READY | STARTING) || status.has(DEAD) ||
      !this.#thread.hasStopped() || status.has(DEAD)
    ) return;
    this.#wasKilled = true;
    terminatedWorkers.add(this.#setup.threadId);
    if (!this.#isTerminated) this.lastWords = { how: OUT_OF_MEMORY };
    status.raise(DEAD);
  }

  /** Tells the worker to end now, which it does once its thread has a turn. `ending` is for one that is not ready. */
  dismiss(ending?: Ending): void {
    this.dismissedAt = Math.min(this.dismissedAt, performance.now());
    this.raise(DRAINING | DISMISSED);
    // The flag came first, so a worker that is not ready now will never start a task.
    if (!this.isReady && !this.hasBegun) this.#end(ending);
  }

  /** For a worker that does not answer `dismiss`. It still counts as alive until there is proof. */
  terminate(): void {
    if (this.#isTerminated || this.#hasEnded) return;
    // Terminating discards unread messages: results, or the farewell of one that is dead.
    if (this.hasPosted || this.status.has(DEAD)) return;
    this.#isTerminated = true;
    terminatedWorkers.add(this.#setup.threadId);
    this.#thread.terminate();
    if (!this.status.has(LIFE_LOCKED)) return;
    const { signal } = this.#lifeLockRequest = new AbortController();
    // The end waits until the lock is released again, so that nothing outlasts the pool.
    webLocks()!.request(this.#setup.lifeLock, { signal }, () => {}).then(
      () => this.#end(undefined),
      () => this.#lifeLockRequest = undefined,
    );
  }

  /** Stops waiting for a worker that cannot be stopped. It keeps its locks until it ends by itself. */
  abandon(): void {
    this.#lifeLockRequest?.abort();
    this.#end(undefined, false);
  }

  /** No message arrives after `terminate`, so then the flag has to do in place of the farewell. */
  checkEnd(): void {
    if (!this.#isTerminated || !this.status.has(DEAD)) return;
    if (!this.#lifeLockRequest) this.#end(undefined);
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
    } else if (message?.latchwork === "attachments") {
      this.#resultsRead++;
      this.#listener.onAttachments(this, message);
    } else if (message?.latchwork === "hello") {
      this.#sendSetup();
    } else if (message?.latchwork === "farewell") {
      const words = message.lastWords &&
        openPosted(message.lastWords, openShare, this.classes) as LastWords;
      return this.#end(endingOf(words, this.classes));
    }
    this.#sendPrelude();
    this.#listener.onWake();
  }

  /** Nothing says which task it concerns, so the only way to settle that one is to end them all. */
  onFault(cause: unknown): void {
    // It may have been a result, which will never be read.
    this.#resultsRead++;
    this.dismiss({ how: "failed", cause });
  }

  onEnd(cause: unknown): void {
    if (this.#isTerminated) return this.#end(undefined);
    const isOverdue = isStrayStop(cause) && this.status.deadline.passIfDue();
    this.#end(isOverdue ? { how: OVERDUE } : { how: "failed", cause });
  }

  #reap(): void {
    const wasKilled = this.#wasKilled ||
      !this.status.has(DEAD) && (this.isReady || this.hasBegun);
    this.#wasKilled = false;
    if (wasKilled) this.#listener.onKilled(this);
    reapWorker(this.threadId);
  }

  #end(ending: Ending | undefined, isDead = true): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.status.raise(DRAINING | DISMISSED);
    // A worker that has said farewell on Node ends by itself, after flushing its output.
    if (!(this.#thread.reportsEnd && this.status.has(DEAD))) {
      this.#thread.terminate();
    }
    if (isDead) this.#reap();
    this.#listener.onEnd(this, ending);
    for (const channel of this.#replies.values()) channel.close();
  }
}
