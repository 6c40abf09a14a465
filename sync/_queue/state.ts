// A bounded ring of encoded values, with one end for putters and one for takers. Each end has its
// own mutex and waiters, as in Java's LinkedBlockingQueue, and its own position:
//
//   POSITION   counts modulo twice the capacity, so that full and empty differ
//   SEEN       the other end's position when last read, which saves reading it every time
//   CLOSED     at the putters' end only
//
// A value is put or taken by the one store that moves a position, so a thread that is killed has
// either done it or not.
//
// A thread that blocks on several queues can park on only one word, which every putter must be able
// to reach. So the queues that one thread has shared all carry the same `anyParker`. The blocked
// thread sets WATCHED in each takers' STATE, and the next put or close clears it and unparks all.

import { QueueClosedError } from "../../_internal/errors.ts";
import { allocate, randomWord } from "../../_internal/runtime/platform.ts";
import { wake } from "../../_internal/parking/futex.ts";
import { SpinRecord, spinUntil } from "../../_internal/parking/spin.ts";
import { LOOP_SLICE_MS, pauseLoop } from "../../_internal/event_loop/turns.ts";
import type { WaitOptions } from "../../_internal/types.ts";
import {
  hasWaitersLeft,
  waitAsync,
} from "../../_internal/parking/wait_async.ts";
import { reapQueue, WaitQueue } from "../../_internal/parking/wait_queue.ts";
import {
  type Attempt,
  BARGING,
  type Gate,
  NOT_YET,
  type Request,
} from "../../_internal/parking/wait_request.ts";
import {
  newTableBuffer,
  OWN,
  QUEUED,
  STATE,
} from "../../_internal/parking/wait_table.ts";
import { Core, type CoreType, type Settings } from "../_core.ts";
import { Cells, type Payload, storageBytes } from "./cells.ts";

const POSITION = OWN;
const SEEN = OWN + 1;
const CLOSED = OWN + 2;
const WATCHED = 1;

/** The words of an `anyParker`. It needs an id, since buffers lose their identity in `postMessage`. */
export const PARKER_COUNT = 0;
export const PARKER_ID = 1;

let ownAnyParker: WeakRef<Int32Array> | undefined;

/** The one for the queues that this thread shares. It lasts as long as any of them. */
function anyParkerOfThread(): Int32Array {
  let words = ownAnyParker?.deref();
  if (words === undefined) {
    words = new Int32Array(new SharedArrayBuffer(8));
    words[PARKER_ID] = randomWord();
    ownAnyParker = new WeakRef(words);
  }
  return words;
}

/** Of the async calls that succeed at once, one in this many reads the clock. */
const CALLS_PER_CLOCK = 16;

class End implements Gate {
  readonly label: string;
  readonly admits: () => boolean;
  readonly queue: WaitQueue = new WaitQueue(this);
  other!: End;
  /** At the takers' end of a shared queue. */
  anyParker: Int32Array | undefined;
  readonly spins: SpinRecord = new SpinRecord();
  #streak = 0;
  #sliceEnd: number | undefined;
  #pause: Promise<void> | undefined;
  #pauses = 0;

  constructor(label: string, admits: () => boolean) {
    this.label = label;
    this.admits = admits;
  }

  get words(): Int32Array {
    return this.queue.table.words;
  }

  get position(): number {
    return Atomics.load(this.words, POSITION);
  }

  /** Without it, two puts that are not awaited could add their values out of order. */
  hasEarlierCalls(): boolean {
    return hasWaitersLeft(this.queue);
  }

  /** Tries, and again after a short spin if the other end may be about to move. */
  trySoon<T>(
    request: Request<T>,
    options: WaitOptions | undefined,
  ): Attempt<T> {
    const { queue } = this;
    const result = queue.tryOnce(request);
    const maySpin = result === NOT_YET && queue.table.isShared &&
      options?.timeout !== 0;
    return maySpin && spinUntil(this.spins, this.admits)
      ? queue.tryOnce(request)
      : result;
  }

  /** Yields to the event loop now and then: a loop that another thread keeps fed would starve it. */
  resolveFairly<T>(value: T): Promise<T> {
    if (this.queue.table.isShared && ++this.#streak === CALLS_PER_CLOCK) {
      this.#streak = 0;
      this.#pauseIfDue();
    }
    return this.#pause?.then(() => value) ?? Promise.resolve(value);
  }

  /** An async wait, which does not end before the calls that a pause is holding back. */
  wait<T>(request: Request<T>, options: WaitOptions | undefined): Promise<T> {
    const pause = this.#pause;
    const wait = waitAsync(this.queue, request, options);
    return pause === undefined ? wait : wait.finally(() => pause);
  }

  #pauseIfDue(): void {
    if (this.#pause !== undefined) return;
    const now = performance.now();
    if (now < (this.#sliceEnd ??= now + LOOP_SLICE_MS)) return;
    this.#pause = new Promise((resolve) =>
      pauseLoop(++this.#pauses, () => {
        this.#pause = this.#sliceEnd = undefined;
        resolve();
      })
    );
  }

  /** Not under this end's mutex, since the other end takes the two in the opposite order. */
  afterGrant(): void {
    const state = Atomics.load(this.other.words, STATE);
    if (state & QUEUED) this.other.queue.wake();
    if (state & WATCHED) this.other.unparkWatchers();
  }

  unparkWatchers(): void {
    if (Atomics.and(this.words, STATE, ~WATCHED) & WATCHED) {
      wake(this.anyParker!, PARKER_COUNT);
    }
  }
}

export class QueueState extends Core {
  readonly capacity: number;
  readonly putters: End;
  readonly takers: End;
  readonly take: Request<unknown>;
  /** Like `take`, but a closed queue is merely empty. */
  readonly poll: Request<unknown>;
  /** When `takeAny` last took from it on this thread. */
  chosenAt = 0;
  readonly #maxBytes: number;
  #buffer: ArrayBufferLike | undefined;
  #madeCells: Cells | undefined;

  constructor(type: CoreType, facade: object, settings: Settings) {
    super(type, facade, settings);
    this.capacity = settings.capacity!;
    this.#maxBytes = settings.maxBytes!;
    this.putters = new End(
      this.label,
      () => this.size < this.capacity || this.isClosed,
    );
    this.takers = new End(this.label, () => this.size > 0 || this.isClosed);
    this.putters.other = this.takers;
    this.takers.other = this.putters;
    this.take = {
      verb: "take from",
      want: 0,
      fairness: BARGING,
      subject: facade,
      attempt: () => this.#takeOrFail(),
      obstacle: () => "it is empty",
    };
    this.poll = { ...this.take, attempt: () => this.#tryTake() };
  }

  get threadId(): number {
    return this.putters.queue.table.threadId;
  }

  get isShared(): boolean {
    return this.takers.queue.table.isShared;
  }

  share(): SharedArrayBuffer[] {
    this.takers.anyParker = anyParkerOfThread();
    return [
      this.putters.queue.share(newTableBuffer()),
      this.takers.queue.share(newTableBuffer()),
      this.#storage as SharedArrayBuffer,
      this.takers.anyParker.buffer as SharedArrayBuffer,
    ];
  }

  adopt(
    [putters, takers, storage, anyParker]: SharedArrayBuffer[],
    threadId: number | undefined,
  ): void {
    this.putters.queue.table.adopt(putters!, threadId);
    this.takers.queue.table.adopt(takers!, this.threadId);
    this.#buffer = storage;
    this.takers.anyParker = new Int32Array(anyParker!);
  }

  override reap(dead: number): void {
    reapQueue(this.putters.queue, dead);
    reapQueue(this.takers.queue, dead);
    this.putters.queue.wake();
    this.takers.unparkWatchers();
  }

  /** Allocated on first use, so that a queue made from a handle never has storage of its own. */
  get #storage(): ArrayBufferLike {
    return this.#buffer ??= allocate(
      storageBytes(this.capacity, this.#maxBytes),
    );
  }

  get #cells(): Cells {
    return this.#madeCells ??= new Cells(
      this.#storage,
      this.capacity,
      this.#maxBytes,
    );
  }

  #distance(head: number, tail: number): number {
    return tail >= head ? tail - head : tail - head + 2 * this.capacity;
  }

  #placeOf(position: number): number {
    return position < this.capacity ? position : position - this.capacity;
  }

  #advance({ words }: End, position: number): void {
    Atomics.store(
      words,
      POSITION,
      position + 1 === 2 * this.capacity ? 0 : position + 1,
    );
  }

  get size(): number {
    for (;;) {
      const head = this.takers.position;
      const tail = this.putters.position;
      if (head === this.takers.position) {
        return Math.min(this.#distance(head, tail), this.capacity);
      }
    }
  }

  get isClosed(): boolean {
    return Atomics.load(this.putters.words, CLOSED) !== 0;
  }

  /** Closed and empty, which is for good. */
  get isDrained(): boolean {
    return this.isClosed && this.size === 0;
  }

  /** Has the next put or close change the takers' `anyParker`. */
  watch(): void {
    Atomics.or(this.takers.words, STATE, WATCHED);
  }

  close(): void {
    const { putters, takers } = this;
    putters.queue.exclusive(() => Atomics.store(putters.words, CLOSED, 1));
    putters.queue.wakeAll();
    takers.queue.wakeAll();
    takers.unparkWatchers();
  }

  put(payload: Payload): Request<void> {
    return new Put(this, payload);
  }

  /** Under the putters' mutex. */
  tryPut(payload: Payload): Attempt<void> {
    const { words } = this.putters;
    if (words[CLOSED] !== 0) {
      throw new QueueClosedError(`Cannot put to ${this.label} as it is closed`);
    }
    const tail = words[POSITION]!;
    if (this.#distance(words[SEEN]!, tail) === this.capacity) {
      words[SEEN] = this.takers.position;
      if (this.#distance(words[SEEN], tail) === this.capacity) return NOT_YET;
    }
    this.#cells.write(this.#placeOf(tail), payload);
    this.#advance(this.putters, tail);
  }

  /** Under the takers' mutex. */
  #tryTake(): Attempt<unknown> {
    const { words } = this.takers;
    const head = words[POSITION]!;
    if (
      head === words[SEEN] && head === (words[SEEN] = this.putters.position)
    ) return NOT_YET;
    const value = this.#cells.read(this.#placeOf(head));
    this.#advance(this.takers, head);
    return value;
  }

  #takeOrFail(): Attempt<unknown> {
    const value = this.#tryTake();
    if (value !== NOT_YET || !this.isClosed) return value;
    // A last value may have come between the two reads.
    const last = this.#tryTake();
    if (last !== NOT_YET) return last;
    throw new QueueClosedError(
      `Cannot take from ${this.label} as it is closed and empty`,
    );
  }
}

class Put implements Request<void> {
  readonly verb = "put to";
  readonly want = 0;
  readonly fairness = BARGING;
  readonly subject: object | undefined;
  readonly #state: QueueState;
  readonly #payload: Payload;

  constructor(state: QueueState, payload: Payload) {
    this.#state = state;
    this.#payload = payload;
    this.subject = state.facade;
  }

  attempt(): Attempt<void> {
    return this.#state.tryPut(this.#payload);
  }

  obstacle(): string {
    return "it is full";
  }
}
