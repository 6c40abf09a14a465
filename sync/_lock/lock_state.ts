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
// QUEUED may go with any row. A reader fills its cell and then reads STATE. A writer sets WRITER
// and then reads the cells. So at least one sees the other, and backs off. On a `ReadWriteLock` the
// writer does both steps under the mutex, so no other holder of the mutex sees them half done.

import { OwnerDiedError } from "../../_internal/errors.ts";
import { SpinRecord } from "../../_internal/parking/spin.ts";
import {
  AGEING,
  FAIR,
  NO_BARGING,
} from "../../_internal/parking/wait_request.ts";
import { reapQueue } from "../../_internal/parking/wait_queue.ts";
import {
  headerIn,
  OWN,
  STATE as STATE_WORD,
  type WaitTable,
} from "../../_internal/parking/wait_table.ts";

import { type CoreType, plural, QueuedCore, type Settings } from "../_core.ts";
import {
  MAX_READER_THREADS,
  newReaderSlab,
  ReaderTable,
} from "./reader_table.ts";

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

export function isLockHeldBy(
  [table, readers]: SharedArrayBuffer[],
  threadId: number,
  index: number,
): boolean {
  const state = Atomics.load(headerIn(table!, index), STATE);
  if ((state & WRITER) === threadId) return true;
  return readers !== undefined &&
    new ReaderTable().adopt(readers, index).has(threadId);
}

export class LockState extends QueuedCore {
  /** Only a `ReadWriteLock` has them. */
  readonly readers: ReaderTable | undefined;

  /** Whether the latest hold was a `withLock` call's, whose owner the async context knows. */
  wasTakenByCall = false;

  #spins: SpinRecord | undefined = undefined;
  /** Saves the fast paths a load. */
  readonly #table: WaitTable = this.queue.table;

  constructor(
    type: CoreType,
    settings: Settings,
    readers?: ReaderTable,
  ) {
    super(type, undefined, settings);
    this.readers = readers;
  }

  override share(): SharedArrayBuffer[] {
    const buffers = super.share();
    this.readers?.share(buffers[1]!, this.slabIndex);
    return buffers;
  }

  protected override newSlab(): SharedArrayBuffer[] {
    return this.readers
      ? [...super.newSlab(), newReaderSlab()]
      : super.newSlab();
  }

  override adopt(
    buffers: SharedArrayBuffer[],
    threadId: number | undefined,
  ): void {
    super.adopt(buffers, threadId);
    this.readers?.adopt(buffers[1]!, this.slabIndex);
  }

  /** Readers never barge, or a stream of them would keep every writer out until it was starving. */
  fairness(want: number): number {
    if (this.settings.fair) return FAIR;
    return want === READ ? AGEING | NO_BARGING : AGEING;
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

  admits(want: number): boolean {
    return this.writer === 0 &&
      (want === READ || this.readers === undefined ||
        this.readers.checkEmpty());
  }

  /** Without the mutex, and only where there are no readers. */
  tryWriteFast(): boolean {
    const table = this.#table;
    return this.readers === undefined &&
      Atomics.compareExchange(table.words, STATE, FREE, table.threadId) ===
        FREE;
  }

  /** Under the mutex, so that nothing but WRITER can change meanwhile. */
  tryWrite(): boolean {
    const { words, threadId, readers } = this;
    const state = Atomics.load(words, STATE);
    if (state & WRITER || readers?.checkEmpty() === false) return false;
    if (
      Atomics.compareExchange(words, STATE, state, state | threadId) !== state
    ) return false;
    if (readers === undefined || readers.checkEmpty()) return true;
    Atomics.and(words, STATE, ~WRITER);
    return false;
  }

  releaseWrite(): void {
    const isQueued = Atomics.and(this.#table.words, STATE, ~WRITER) < 0;
    if (isQueued) this.queue.wake();
  }

  /** Without the mutex. */
  tryReadFast(): boolean {
    const readers = this.readers!;
    const { words, threadId } = this.#table;
    const holds = readers.holds;
    if (holds === 0 && !readers.claim(threadId)) return false;
    if (Atomics.load(words, STATE) === FREE) {
      readers.setHolds(holds + 1);
      return true;
    }
    // A writer may have seen the cell and parked.
    if (holds === 0) this.#vacateCell();
    return false;
  }

  /** Under the mutex. */
  tryRead(): boolean {
    if (this.writer !== 0) return false;
    this.addReads(1);
    return true;
  }

  /** Only for a thread that knows that no other thread has the write lock. */
  addReads(count: number): void {
    const readers = this.readers!;
    if (
      readers.holds === 0 &&
      !this.queue.exclusive(() => readers.claimAny(this.threadId))
    ) {
      throw new RangeError(
        `Cannot lock ${this.label} for reading as ${MAX_READER_THREADS} threads, the most there can be, already do`,
      );
    }
    readers.setHolds(readers.holds + count);
  }

  releaseReads(count: number): void {
    const readers = this.readers!;
    readers.setHolds(readers.holds - count);
    if (readers.holds === 0) this.#vacateCell();
  }

  #vacateCell(): void {
    if (this.readers!.vacate()) this.queue.wake();
  }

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

  /** Who holds the lock and how many wait, for messages. */
  describe(): string {
    const { writer } = this;
    const reads = this.readers?.totalHolds ?? 0;
    let holder = "free";
    if (writer === this.threadId) holder = "held by this thread";
    else if (writer !== 0) holder = `held by another thread (#${writer})`;
    else if (reads > 0) holder = `held by ${plural(reads, "reader")}`;
    const died = this.isInconsistent ? ", its holder died" : "";
    return `${holder}${died}, ${this.queue.length} waiting`;
  }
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
    Atomics.and(lock.words, STATE, ~WRITER);
    // The signal that a condition's waiters expect may have died with it.
    lock.queue.signalAll(undefined, true);
    lock.queue.wakeAll();
  });
}
