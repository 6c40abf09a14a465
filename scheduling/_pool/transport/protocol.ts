// What a pool and its workers say to each other, in shared memory and by `postMessage`.
//
// Every call is a record in a ring: the one that all workers take from, or one worker's own. Each
// worker also has a ring for its results, and one for orders about its running tasks. What cannot
// be written as bytes is an attachment: it is posted under a number, which the record names.

import type { Port } from "../../../_internal/runtime/workers.ts";
import type { TraceContext } from "../../../_internal/trace.ts";
import { SharedDeadline } from "./deadline.ts";
import { Parker } from "./parker.ts";

// Kinds of record in a ring of results. The number of the first three is how many items the task
// yielded before.
export const RETURNED = 0;
export const THREW = 1;
export const YIELDED = 2;
/** The task has ended, and its outcome was posted. A blocked pool can read this, and not that. */
export const POSTED = 3;
/** The worker has taken a call, and lacks some of its attachments. */
export const NEEDS_ATTACHMENTS = 4;
/** The outcome of a blocking call has to be posted, to a port that a blocked pool can read. */
export const NEEDS_PORT = 5;
/** The outcome is in that port. */
export const REPLIED = 6;
/** The worker is ending unasked. The body is its `LastWords`, for a pool that hears no messages. */
export const ENDING = 7;
/** Added to a kind when the body begins with the numbers of attachments. */
export const NUMBERED_RESULT = 8;

// Kinds of order.
export const CANCEL = 0;
/** The body is the message of the future's `TimeoutError`. */
export const TIME_OUT = 1;
/** The task may yield as many more items as the order's number. */
export const GRANT = 2;
/** Another worker was killed, and the order's number is its thread id. Only workers may know its locks. */
export const REAP = 3;

// A call's record has its task's index, shifted by this, and the flags below.
export const TASK_SHIFT = 4;
/** `Extras` follow the arguments. */
export const HAS_EXTRAS = 1;
/** The body begins with the numbers of attachments. */
export const NUMBERED = 2;
/** The body is only the number of a `PostedPayload`. */
export const IS_POSTED = 4;
/** The caller blocks. */
export const IS_SYNC = 8;

/** A range that is cut into pieces of `chunk`. */
export interface Pieces {
  readonly start: number;
  readonly end: number;
  readonly chunk: number;
  /** Counts the pieces that have been claimed. */
  readonly claimed: { getAndAdd(delta: number): number };
}

export interface Extras {
  /** Makes the call durable: it yields one item as it starts. */
  readonly id?: string;
  /** The index of an argument that is a packed error. */
  readonly thrownAt?: number;
  /** Makes the call a stream that may yield this many items to begin with. */
  readonly credit?: number;
  /** Runs the task on each piece that it can claim. */
  readonly pieces?: Pieces;
  /** Runs the task on each item of the first argument, up to the first failure or past it. */
  readonly batch?: "until failure" | "settled";
  /** For each call of the task's function. */
  readonly hardTimeout?: number;
  /** The submitter's. */
  readonly trace?: TraceContext;
}

/** The message that only wakes the other side. */
export const WAKE = 0;

export interface Setup {
  readonly latchwork: "setup";
  readonly url: string;
  /** Which of that module's `defineTasks` calls. */
  readonly ordinal: number;
  readonly names: readonly string[];
  readonly concurrency: number;
  readonly maxHeap: number;
  /** Whether a `Prelude` follows, once the worker is `STARTING`. */
  readonly hasPrelude: boolean;
  readonly threadId: number;
  readonly workerId: number;
  /** The name of the Web Lock that the worker holds for life. */
  readonly lifeLock: string;
  readonly pool: SharedArrayBuffer;
  readonly calls: SharedArrayBuffer;
  /** Which warnings about values the pool's workers have given. */
  readonly warnings: SharedArrayBuffer;
  readonly assigned: SharedArrayBuffer;
  readonly status: SharedArrayBuffer;
  readonly bulletin: SharedArrayBuffer;
  /** For messages. */
  readonly workerName: string;
  readonly results: SharedArrayBuffer;
  readonly orders: SharedArrayBuffer;
}

/**
 * A shared buffer, or the wire form of a primitive. A buffer that belongs to the pool's thread has
 * its number there as `origin`, so that it comes back as the same object. Otherwise that is 0.
 */
export type Share = readonly [shared: unknown, origin: number];

/** A payload as `postMessage` takes it. */
export interface PostedPayload {
  readonly bytes: ArrayBuffer;
  /** What travels beside the bytes, with holes that `shares` fill in order. */
  readonly values: unknown[] | undefined;
  readonly shares: Share[] | undefined;
}

export type Attachment = Share | PostedPayload;

export interface Attachments {
  readonly latchwork: "attachments";
  readonly added: [number: number, attachment: Attachment][];
  readonly forgotten: number[];
}

export type ReplayCall = readonly [task: number, args: PostedPayload];

/** What a worker runs before its first task. It may be large, so it is not repeated with the setup. */
export interface Prelude {
  readonly latchwork: "prelude";
  /** For `init`. */
  readonly data: PostedPayload | undefined;
  /** Each is a broadcast, then any under way with the same key, which stands in if the first throws. */
  readonly replays: (readonly ReplayCall[])[];
  /** The pool's `initTimeout`. */
  readonly timeout: number;
}

/** The answer to `NEEDS_PORT`. It has no port where a blocked thread cannot read one. */
export interface ReplyPort {
  readonly latchwork: "port";
  readonly id: number;
  readonly port: Port | undefined;
}

export interface PostedResult {
  readonly latchwork: "result";
  readonly kind: number;
  readonly id: number;
  readonly number: number;
  /** Whether it is a task's outcome, and the ring was too full for a `POSTED` record. */
  readonly isUnannounced: boolean;
  readonly payload: PostedPayload;
}

/** The worker is listening: anything sent before may have been dropped. */
export interface Hello {
  readonly latchwork: "hello";
}

/** How a worker ends whose deadline has passed. */
export const OVERDUE = "was stopped, for another task's hardTimeout";
/** How a worker ends that has hit its heap limit. */
export const OUT_OF_MEMORY = "ran out of memory";

/** How a worker ended, and its packed cause if it has one. */
export interface LastWords {
  readonly how: string;
  readonly cause?: unknown;
}

/** A worker's last message. It has no `LastWords` if the pool asked it to end. */
export interface Farewell {
  readonly latchwork: "farewell";
  readonly lastWords: PostedPayload | undefined;
}

export type Message =
  | Setup
  | Prelude
  | Attachments
  | ReplyPort
  | PostedResult
  | Hello
  | Farewell;

/** The user's own code may post messages too. */
export function asMessage(data: unknown): Message | undefined {
  return typeof data === "object" && data !== null && "latchwork" in data
    ? data as Message
    : undefined;
}

const POOL_PARKER = 0;
const BACKLOG = 1;
const SATURATED = 2;
const VACANT = 16;

/** The words that a pool shares with all its workers. */
export class PoolStatus {
  readonly buffer: SharedArrayBuffer;
  readonly parker: Parker;
  readonly #words: Int32Array;

  constructor(buffer: SharedArrayBuffer = new SharedArrayBuffer(128)) {
    this.buffer = buffer;
    this.#words = new Int32Array(buffer);
    this.parker = new Parker(this.#words, POOL_PARKER);
  }

  /** Whether calls are waiting outside the ring, so that the pool wants to hear when one is taken. */
  get hasBacklog(): boolean {
    return Atomics.load(this.#words, BACKLOG) === 1;
  }

  set hasBacklog(value: boolean) {
    Atomics.store(this.#words, BACKLOG, value ? 1 : 0);
  }

  /**
   * Whether the pool parked with every core in use and a long queue. Waking it then takes
   * time from a task, so results may wait for a few others. It looks unasked within `STALL_MS`.
   */
  get isSaturated(): boolean {
    return Atomics.load(this.#words, SATURATED) === 1;
  }

  set isSaturated(value: boolean) {
    Atomics.store(this.#words, SATURATED, value ? 1 : 0);
  }

  /** How many workers have no task. Kept only where a worker may have several. */
  get vacant(): number {
    return Atomics.load(this.#words, VACANT);
  }

  addVacant(delta: number): void {
    Atomics.add(this.#words, VACANT, delta);
  }
}

// The flags of a worker, which are only ever set.
/** By the worker: it has its tasks and its state. */
export const READY = 1;
/** By the worker, or by a pool that finds it killed: it will run no more code. */
export const DEAD = 2;
/** By the worker: it holds its Web Lock. */
export const LIFE_LOCKED = 4;
/** By the pool: start nothing more, and end when the running tasks have. */
export const DRAINING = 8;
/** By the pool: end now. */
export const DISMISSED = 16;
/** By the pool: `shutdownNow` was called. */
export const INTERRUPTED = 32;
/** By the worker: it has its setup, and is waiting for its prelude or running it. */
export const STARTING = 64;
/** By the worker: it is running `dispose`. */
export const DISPOSING = 128;
/** By the worker: its heap is near `maxHeap`, so it takes only the calls that are assigned to it. */
export const HEAP_FULL = 256;
/** By the worker: it did not get its name, so its module has run as if on a thread of the user's. */
export const NAMELESS = 1024;
/** By the worker: several of its sets of tasks may be the pool's. */
export const AMBIGUOUS = 2048;

const FLAGS = 0;
const SENT = 1;
const POSTED_COUNT = 2;
const UNANNOUNCED = 3;
const RECEIVED = 4;
const WORKER_PARKER = 16;
const STARTED = 32;
const FINISHED = 33;
const TAKING = 34;
const DEADLINE = 36;

/** The words that a pool shares with one worker. */
export class WorkerStatus {
  readonly buffer: SharedArrayBuffer;
  readonly parker: Parker;
  readonly deadline: SharedDeadline;
  readonly #words: Int32Array;

  constructor(buffer: SharedArrayBuffer = new SharedArrayBuffer(192)) {
    this.buffer = buffer;
    this.#words = new Int32Array(buffer);
    this.parker = new Parker(this.#words, WORKER_PARKER);
    this.deadline = new SharedDeadline(this.#words, DEADLINE);
  }

  /** Whether any of `flags` is set. */
  has(flags: number): boolean {
    return (Atomics.load(this.#words, FLAGS) & flags) !== 0;
  }

  raise(flag: number): void {
    Atomics.or(this.#words, FLAGS, flag);
  }

  /** How many messages of attachments the pool has posted to the worker, modulo 2³². */
  get sent(): number {
    return Atomics.load(this.#words, SENT);
  }

  countSent(): void {
    Atomics.add(this.#words, SENT, 1);
  }

  /** How many of those the worker has read, modulo 2³². */
  get received(): number {
    return Atomics.load(this.#words, RECEIVED);
  }

  countReceived(): void {
    Atomics.add(this.#words, RECEIVED, 1);
  }

  /** How many results and messages of attachments the worker has posted, modulo 2³². */
  get posted(): number {
    return Atomics.load(this.#words, POSTED_COUNT);
  }

  countPosted(delta: number): void {
    Atomics.add(this.#words, POSTED_COUNT, delta);
  }

  /** How many results that are `isUnannounced` are on their way. */
  get unannounced(): number {
    return Atomics.load(this.#words, UNANNOUNCED);
  }

  countUnannounced(delta: number): void {
    Atomics.add(this.#words, UNANNOUNCED, delta);
  }

  /** How many tasks the worker has started, modulo 2³². */
  get started(): number {
    return Atomics.load(this.#words, STARTED);
  }

  /** Never too low, if the worker is at work meanwhile. */
  get running(): number {
    const finished = Atomics.load(this.#words, FINISHED);
    return this.started - finished | 0;
  }

  /** Whether the worker is inside a ring's `take`. */
  get isTaking(): boolean {
    return Atomics.load(this.#words, TAKING) === 1;
  }

  /** A plain store will do, as the exchanges of `take` order it. */
  set isTaking(value: boolean) {
    this.#words[TAKING] = value ? 1 : 0;
  }

  countStart(): void {
    Atomics.add(this.#words, STARTED, 1);
  }

  countFinish(): void {
    Atomics.add(this.#words, FINISHED, 1);
  }
}
