// What a pool and its workers say to each other, in shared memory and by `postMessage`.
//
// Plain calls go through one ring that all workers take from. The others are mail: they are
// offered to one worker, and the pool can take the offer back until the worker accepts it.
// Each worker has a ring for its results and one for orders about its running tasks.

import { Parker } from "./parker.ts";
import type { PostedPayload } from "./payload.ts";

// Kinds of result. Their number is how many items the task yielded before.
export const RETURNED = 0;
export const THREW = 1;
export const YIELDED = 2;
/** The task has ended, and its outcome was posted. A blocked pool can read this, and not that. */
export const POSTED = 3;

// Kinds of order.
export const CANCEL = 0;
export const TIME_OUT = 1;
/** The task may yield as many more items as the order's number. */
export const GRANT = 2;

/** Added to twice a task's index when `Extras` follow the arguments. */
export const HAS_EXTRAS = 1;

export interface Extras {
  readonly id?: string;
  /** The index of an argument that is a packed error. */
  readonly thrownAt?: number;
  /** Makes the call a stream that may yield this many items to begin with. */
  readonly credit?: number;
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
  readonly threadId: number;
  readonly workerId: number;
  /** The name of the Web Lock that the worker holds for life. */
  readonly lifeLock: string;
  readonly pool: SharedArrayBuffer;
  readonly calls: SharedArrayBuffer;
  readonly status: SharedArrayBuffer;
  readonly results: SharedArrayBuffer;
  readonly orders: SharedArrayBuffer;
}

export interface PostedCall {
  readonly latchwork: "call";
  readonly id: number;
  readonly task: number;
  /** Missing if the worker is to ask for it: what is moved cannot be taken back. */
  readonly payload: PostedPayload | undefined;
}

export interface PostedResult {
  readonly latchwork: "result";
  readonly kind: number;
  readonly id: number;
  readonly number: number;
  /** Whether it is a task's outcome, and there was no room for a `POSTED` record. */
  readonly isUnannounced: boolean;
  readonly payload: PostedPayload;
}

/** The worker is listening: anything sent before may have been dropped. */
export interface Hello {
  readonly latchwork: "hello";
}

/** A worker's last message. `how` is missing if the pool asked it to end. */
export interface Farewell {
  readonly latchwork: "farewell";
  readonly how?: string;
  readonly cause?: PostedPayload;
}

export type Message = Setup | PostedCall | PostedResult | Hello | Farewell;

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
   * Whether the pool went to sleep with every core in use and a long queue. Waking it then takes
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

// The flags of a worker. All but HELD are only ever set.
/** By the worker: it has its tasks. */
export const READY = 1;
/** By the worker: it has given up its locks, and will run no more code. */
export const DEAD = 2;
/** By the worker: it holds its Web Lock. */
export const LIFE_LOCKED = 4;
/** By the pool: start nothing more, and end when the running tasks have. */
export const DRAINING = 8;
/** By the pool: end now. */
export const DISMISSED = 16;
/** By the pool: `shutdownNow` was called. */
export const INTERRUPTED = 32;
/** By the pool: mail that only this worker can take is to come before any call in the ring. */
export const HELD = 64;

const FLAGS = 0;
/** The id of the call on offer, negated once the worker has asked for its arguments; or 0. */
const OFFER = 1;
const POSTED_COUNT = 2;
const UNANNOUNCED = 3;
const RECEIVED = 4;
const WORKER_PARKER = 16;
const STARTED = 32;
const FINISHED = 33;

/** The words that a pool shares with one worker. */
export class WorkerStatus {
  readonly buffer: SharedArrayBuffer;
  readonly parker: Parker;
  readonly #words: Int32Array;

  constructor(buffer: SharedArrayBuffer = new SharedArrayBuffer(192)) {
    this.buffer = buffer;
    this.#words = new Int32Array(buffer);
    this.parker = new Parker(this.#words, WORKER_PARKER);
  }

  /** Whether any of `flags` is set. */
  has(flags: number): boolean {
    return (Atomics.load(this.#words, FLAGS) & flags) !== 0;
  }

  raise(flag: number): void {
    Atomics.or(this.#words, FLAGS, flag);
  }

  lower(flag: number): void {
    Atomics.and(this.#words, FLAGS, ~flag);
  }

  get offer(): number {
    return Atomics.load(this.#words, OFFER);
  }

  set offer(id: number) {
    Atomics.store(this.#words, OFFER, id);
  }

  /** The worker accepts and the pool revokes with this same step, so exactly one succeeds. */
  closeOffer(id: number): boolean {
    return Atomics.compareExchange(this.#words, OFFER, id, 0) === id;
  }

  /** False if the offer was revoked. */
  askForArguments(id: number): boolean {
    return Atomics.compareExchange(this.#words, OFFER, id, -id) === id;
  }

  /** How many calls have left the worker's message queue, modulo 2³². */
  get received(): number {
    return Atomics.load(this.#words, RECEIVED);
  }

  countReceived(): void {
    Atomics.add(this.#words, RECEIVED, 1);
  }

  /** How many results the worker has posted, modulo 2³². */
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

  countStart(): void {
    Atomics.add(this.#words, STARTED, 1);
  }

  countFinish(): void {
    Atomics.add(this.#words, FINISHED, 1);
  }
}
