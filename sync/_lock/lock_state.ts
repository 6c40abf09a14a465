// Which thread has a lock. The lockers track which code on that thread owns it.
//
//   STATE   bit 31 QUEUED | bit 30 DIED | bits 0-29 WRITER, the id of the thread that writes
//
// | WRITER    | DIED | Reader cells     | Meaning                                    |
// | 0         | 0    | none             | free                                       |
// | 0         | 0    | some             | read-locked                                |
// | thread id | 0    | none, or its own | locked, perhaps on its way to a downgrade  |
// | 0         | 1    | any              | a writer died; only `recover` gets in      |
// | thread id | 1    | none, or its own | under repair                               |
//
// QUEUED may go with any row. Only a `ReadWriteLock` has reader cells (read_write_core.ts).

import { OwnerDiedError } from "../../_internal/errors.ts";
import { SpinRecord } from "../../_internal/parking/spin.ts";
import { AGEING, FAIR } from "../../_internal/parking/wait_request.ts";
import { reapQueue } from "../../_internal/parking/wait_queue.ts";
import {
  headerIn,
  OWN,
  STATE as STATE_WORD,
  type WaitTable,
} from "../../_internal/parking/wait_table.ts";

import { type CoreType, QueuedCore, type Settings } from "../_core.ts";
import type { ReaderTable } from "./reader_table.ts";

/** A copy, since the compiler folds a constant of this module but not an import. */
const STATE = STATE_WORD;

const FREE = 0;
const DIED = 1 << 30;
const WRITER = DIED - 1;

const LAST_CHANNEL = OWN;
/** The holder's label for deadlock detection: three words, of which the first is 0 if it has none. */
export const LABEL = OWN + 1;
/** Left for a primitive that is built on a lock. */
export const SPARE = OWN + 4;

export const WRITE = 0;
export const READ = 1;

export function isWrittenBy(
  [table]: SharedArrayBuffer[],
  threadId: number,
  index: number,
): boolean {
  return (Atomics.load(headerIn(table!, index), STATE) & WRITER) === threadId;
}

export class LockState extends QueuedCore {
  declare readonly readers?: ReaderTable;

  /** The `Ownership` of this thread's latest hold, or else `BY_A_WAITER`. */
  heldBy = 0;

  #spins: SpinRecord | undefined;
  /** Saves the fast paths a load. */
  readonly #table: WaitTable = this.queue.table;

  constructor(type: CoreType, settings: Settings) {
    super(type, undefined, settings);
  }

  fairness(_want: number): number {
    return this.settings.fair ? FAIR : AGEING;
  }

  /** Stands for it in the order of locks, if that outlasts this object. */
  get orderKey(): string | undefined {
    return undefined;
  }

  get spins(): SpinRecord {
    return this.#spins ??= new SpinRecord();
  }

  get writer(): number {
    return Atomics.load(this.words, STATE) & WRITER;
  }

  get isWrittenHere(): boolean {
    return this.writer === this.threadId;
  }

  get isInconsistent(): boolean {
    return (Atomics.load(this.words, STATE) & DIED) !== 0;
  }

  /** Whether a fast path is worth trying: no writer, and no waiter that it must not pass. */
  get isOpen(): boolean {
    return Atomics.load(this.words, STATE) === FREE;
  }

  admits(_want: number): boolean {
    return this.writer === 0;
  }

  /** Without the mutex. */
  tryWriteFast(): boolean {
    const { words, threadId } = this.#table;
    return Atomics.compareExchange(words, STATE, FREE, threadId) === FREE;
  }

  /** Under the mutex, so that nothing but WRITER can change meanwhile. */
  tryWrite(): boolean {
    const { words, threadId } = this;
    const state = Atomics.load(words, STATE);
    return (state & WRITER) === 0 &&
      Atomics.compareExchange(words, STATE, state, state | threadId) === state;
  }

  releaseWrite(): void {
    const isQueued = Atomics.and(this.#table.words, STATE, ~WRITER) < 0;
    if (isQueued) this.queue.wake();
  }

  /** Only a `ReadWriteLock` has these, and `readers`. */
  tryRead?(): boolean;
  addReads?(count: number): void;
  releaseReads?(count: number): void;

  ownerDiedError(): OwnerDiedError {
    return new OwnerDiedError(
      `Cannot lock ${this.label} as a thread died while holding it: acquire it with { recover: true }, repair the data and call markConsistent()`,
    );
  }

  markConsistent(): void {
    this.queue.exclusive(() => Atomics.and(this.words, STATE, ~DIED));
  }

  /** Numbers a new condition. */
  newChannel(): number {
    return this.queue.exclusive(() =>
      this.words[LAST_CHANNEL] = this.words[LAST_CHANNEL]! % WRITER + 1
    );
  }

  protected describeHolder(): string {
    const { writer } = this;
    if (writer === 0) return "free";
    return writer === this.threadId
      ? "held by this thread"
      : `held by another thread (#${writer})`;
  }

  /** Who holds the lock and how many wait, for messages. */
  describe(): string {
    const died = this.isInconsistent ? ", its holder died" : "";
    return `${this.describeHolder()}${died}, ${this.queue.length} waiting`;
  }
}

/** Under the mutex: frees the lock, and wakes nobody. */
export function clearWriter(lock: LockState): void {
  Atomics.and(lock.words, STATE, ~WRITER);
}

/** Gives up the holds and places of a dead thread. */
export function reapLock(lock: LockState, dead: number): void {
  reapQueue(lock.queue, dead, ({ places }) => {
    lock.readers?.reap(dead);
    if (lock.writer !== dead) {
      for (const { channel, active } of places) {
        // The signals that it had not yet used go to the next waiters.
        for (let n = channel === 0 ? 0 : active; n > 0; n--) {
          lock.queue.signal(channel);
        }
      }
      return;
    }
    lock.words[LABEL] = 0;
    Atomics.or(lock.words, STATE, DIED);
    clearWriter(lock);
    // The signal that a condition's waiters expect may have died with it.
    lock.queue.signalAll(undefined, true);
    lock.queue.wakeAll();
  });
}
