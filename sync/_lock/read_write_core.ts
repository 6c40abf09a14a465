// What a `ReadWriteLock` adds to a lock's state: the threads that read.
//
// A reader fills its cell and then reads STATE. A writer sets WRITER and then reads the cells. So at
// least one sees the other, and backs off. The writer does both steps under the mutex, so no other
// holder of the mutex sees them half done.

import { NO_BARGING } from "../../_internal/parking/wait_request.ts";
import { type CoreType, plural } from "../_core.ts";
import { fromHandle } from "../_registry.ts";
import type { Handle } from "../types.ts";
import { BARE_READ_WRITE_LOCK, LockCore } from "./lock_core.ts";
import { clearWriter, isWrittenBy, READ, WRITE } from "./lock_state.ts";
import {
  MAX_READER_THREADS,
  newReaderSlab,
  ReaderTable,
} from "./reader_table.ts";

export class ReadWriteCore extends LockCore {
  override readonly readers: ReaderTable = new ReaderTable();

  override share(): SharedArrayBuffer[] {
    const buffers = super.share();
    this.readers.share(buffers[1]!, this.slabIndex);
    return buffers;
  }

  protected override newSlab(): SharedArrayBuffer[] {
    return [...super.newSlab(), newReaderSlab()];
  }

  override adopt(
    buffers: SharedArrayBuffer[],
    threadId: number | undefined,
  ): void {
    super.adopt(buffers, threadId);
    this.readers.adopt(buffers[1]!, this.slabIndex);
  }

  /** Readers never barge, or a stream of them would keep every writer out until it was starving. */
  override fairness(want: number): number {
    return super.fairness(want) | (want === READ ? NO_BARGING : 0);
  }

  override admits(want: number): boolean {
    return super.admits(want) && (want === READ || this.readers.checkEmpty());
  }

  override tryWriteFast(): boolean {
    return false;
  }

  override tryWrite(): boolean {
    const { readers } = this;
    if (!this.admits(WRITE) || !super.tryWrite()) return false;
    if (readers.checkEmpty()) return true;
    clearWriter(this);
    return false;
  }

  /** Without the mutex. */
  tryReadFast(): boolean {
    const { readers } = this;
    const holds = readers.holds;
    if (holds === 0 && !readers.claim(this.threadId)) return false;
    if (this.isOpen) {
      readers.setHolds(holds + 1);
      return true;
    }
    // A writer may have seen the cell and parked.
    if (holds === 0) this.vacateCell();
    return false;
  }

  /** Under the mutex. */
  override tryRead(): boolean {
    if (this.writer !== 0) return false;
    this.addReads(1);
    return true;
  }

  /** Only for a thread that knows that no other thread has the write lock. */
  override addReads(count: number): void {
    const { readers } = this;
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

  override releaseReads(count: number): void {
    const { readers } = this;
    readers.setHolds(readers.holds - count);
    if (readers.holds === 0) this.vacateCell();
  }

  private vacateCell(): void {
    if (this.readers.vacate()) this.queue.wake();
  }

  protected override describeHolder(): string {
    const reads = this.readers.totalHolds;
    return this.writer === 0 && reads > 0
      ? `held by ${plural(reads, "reader")}`
      : super.describeHolder();
  }
}

export const READ_WRITE_LOCK: CoreType<ReadWriteCore> = /* @__PURE__ */ Object
  .assign(
    BARE_READ_WRITE_LOCK,
    {
      create: (settings) => new ReadWriteCore(READ_WRITE_LOCK, settings),
      isHeldBy: (buffers, threadId, index) =>
        isWrittenBy(buffers, threadId, index) ||
        new ReaderTable().adopt(buffers[1]!, index).has(threadId),
    } satisfies Omit<CoreType, "kind">,
  ) as CoreType<ReadWriteCore>;

export function readWriteCoreOf(handle: Handle<string>): ReadWriteCore {
  const core: LockCore = fromHandle(READ_WRITE_LOCK, handle);
  if (core instanceof ReadWriteCore) return core;
  // A condition made it, and still uses it, before a split bundle had loaded this file.
  const { buffers } = handle as Handle<string> & {
    buffers: SharedArrayBuffer[];
  };
  const readers = new ReaderTable().adopt(buffers[1]!, core.slabIndex);
  return Object.setPrototypeOf(
    Object.assign(core, { readers }),
    ReadWriteCore.prototype,
  );
}
