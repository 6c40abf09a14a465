// The lock of one key of a `KeyedLock`: a thin lock, which inflates to an ordinary fair one.
//
// While thin it is one hold and a list of plain calls, each handed the lock by the one before. A
// plain call has no timeout or signal and is inside no other lock, so it cannot give up, re-enter
// or be part of a deadlock. Any other call that has to wait inflates the lock, and so does any code
// that reads the `state` behind its hold. The hold and the calls then move to the ordinary lock.

import {
  checkFunction,
  checkWaitOptions,
  describe,
  isThenable,
} from "../../_internal/check.ts";
import {
  type Continuation,
  resume,
  suspend,
} from "../../_internal/event_loop/continuation.ts";
import { observers } from "../../_internal/hangs/monitor.ts";
import {
  listWaits,
  type WaitSource,
  withoutOrigin,
} from "../../_internal/hangs/waits.ts";
import { currentTask } from "../../_internal/task_context.ts";
import { currentFrame, runInFrame } from "../../_internal/lock_context.ts";
import { workEndsWithRequest } from "../../_internal/runtime/platform.ts";
import { workerRole } from "../../_internal/runtime/thread.ts";
import { isSimulating } from "../../_internal/simulator.ts";
import type { LockGuard } from "../types.ts";
import { BY_CALL, Hold, type LockSide } from "./hold.ts";
import { LockCore, REENTRANT_LOCK } from "./lock_core.ts";
import { type AsyncOptions, holdDuringSoon } from "./locker.ts";
import { localKey } from "../../_internal/hangs/records.ts";

type Callback<T> = (guard: LockGuard) => T | PromiseLike<T>;

/** The keys of one `KeyedLock` that are in use. */
export class KeyTable<K> {
  readonly label: string;
  /** One lock is kept beside the map, since V8 reallocates a map each time that it becomes empty. */
  #aside: KeyLock<K> | undefined;
  readonly #locks = new Map<K, KeyLock<K>>();
  #lastRank = 0;
  /** Set once a plain call has had to wait. */
  listing: WaitSource | undefined;

  constructor(label: string) {
    this.label = label;
  }

  get size(): number {
    return this.#locks.size + (this.#aside === undefined ? 0 : 1);
  }

  /** The lock of `key`. A new one is listed only once a call enters it. */
  lockOf(key: K): KeyLock<K> {
    const aside = this.#aside;
    if (aside !== undefined && aside.key === key) return aside;
    return this.#locks.get(key) ?? new KeyLock(this, key, ++this.#lastRank);
  }

  add(lock: KeyLock<K>): void {
    // Only the map finds NaN.
    if (this.#aside === undefined && !Number.isNaN(lock.key)) {
      this.#aside = lock;
    } else this.#locks.set(lock.key, lock);
  }

  delete(lock: KeyLock<K>): void {
    if (lock === this.#aside) this.#aside = undefined;
    else this.#locks.delete(lock.key);
  }

  reveal(): void {
    this.#aside?.reveal();
    for (const lock of this.#locks.values()) lock.reveal();
  }
}

/** Lets a dump or a watch find the plain calls, which then move to ordinary locks. */
function listThinWaits<K>(table: KeyTable<K>): WaitSource {
  const source: WaitSource = {
    previous: undefined,
    next: undefined,
    listing: undefined,
    gate: table,
    isBlocking: false,
    waits: () => [],
    fail() {},
    reveal: () => table.reveal(),
  };
  listWaits(source);
  return source;
}

class KeyCore extends LockCore {
  readonly #lock: KeyLock<unknown>;
  /** The calls that came from the thin lock. They are first in line and cannot give up. */
  inherited = 0;

  constructor(lock: KeyLock<unknown>) {
    super(REENTRANT_LOCK, { fair: true });
    this.#lock = lock;
  }

  override get label(): string {
    return this.#lock.label;
  }

  override get orderKey(): string {
    const { key, table } = this.#lock;
    const name = key instanceof Object ? localKey(key) : String(key);
    return `${localKey(table)} ${typeof key} ${name}`;
  }

  override releaseWrite(): void {
    super.releaseWrite();
    if (this.inherited === 0) return;
    this.inherited--;
    this.#lock.leave();
  }
}

/** A waiting `withLock` that makes one promise, where an ordinary one makes three. */
class PlainCall<T> implements Continuation {
  next: PlainCall<unknown> | undefined;
  readonly #suspension = suspend();
  readonly #fn: Callback<T>;
  readonly #resolve: (value: never) => void;
  readonly #reject: (reason: unknown) => void;
  #hold: Hold | undefined;

  constructor(
    fn: Callback<T>,
    resolve: (value: T) => void,
    reject: (reason: unknown) => void,
  ) {
    this.#fn = fn;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  start(hold: Hold): void {
    this.#hold = hold;
    this.next = undefined;
    resume(this.#suspension, this);
  }

  proceed(): void {
    const hold = this.#hold!;
    let result: T | PromiseLike<T>;
    try {
      hold.outer = currentFrame();
      result = runInFrame(hold, this.#fn);
      if (isThenable(result)) {
        Promise.resolve(result).then(
          (value) => this.#end(this.#resolve, value),
          (error) => this.#end(this.#reject, error),
        );
        return;
      }
    } catch (error) {
      return this.#end(this.#reject, error);
    }
    this.#end(this.#resolve, result);
  }

  #end(settle: (outcome: never) => void, outcome: unknown): void {
    this.#hold!.end();
    settle(outcome as never);
  }
}

/** A pool that stops, a request that ends and a report on a task can only reach the waiters of an ordinary lock. */
function isPlain(options: AsyncOptions): boolean {
  return options?.timeout === undefined && options?.signal === undefined &&
    currentFrame() === undefined && workerRole() === undefined &&
    !workEndsWithRequest() && currentTask() === 0;
}

export class KeyLock<K> implements LockSide {
  readonly table: KeyTable<K>;
  readonly key: K;
  /** Its place in the order in which `withLocks` takes keys. */
  readonly rank: number;
  /** The calls that hold it, wait for it, or will as soon as they have their other keys. */
  #users = 0;
  #hold: Hold | undefined;
  #first: PlainCall<unknown> | undefined;
  #last: PlainCall<unknown> | undefined;
  #core: KeyCore | undefined;

  constructor(table: KeyTable<K>, key: K, rank: number) {
    this.table = table;
    this.key = key;
    this.rank = rank;
  }

  get label(): string {
    return `key ${describe(this.key)} of ${this.table.label}`;
  }

  get isExclusive(): boolean {
    return true;
  }

  get blocking(): LockSide["blocking"] {
    return this.state.writeLocker.blocking;
  }

  get state(): LockCore {
    return this.#core ?? this.#inflate();
  }

  #inflate(): LockCore {
    const core = this.#core = new KeyCore(this);
    const locker = core.writeLocker;
    if (this.#hold !== undefined) {
      core.tryWriteFast();
      core.inherited++;
      core.heldBy = BY_CALL;
      this.#hold.locker = locker;
    }
    withoutOrigin(() => {
      for (let next = this.#first; next !== undefined; next = next.next) {
        const call = next;
        core.inherited++;
        locker.contend(BY_CALL, undefined).then((hold) => call.start(hold));
      }
    });
    this.#hold = this.#first = this.#last = undefined;
    return core;
  }

  reveal(): void {
    if (this.#first !== undefined) this.#inflate();
  }

  enter(): void {
    if (this.#users++ === 0) this.table.add(this);
  }

  leave(): void {
    if (--this.#users === 0) this.table.delete(this);
  }

  withLock<T>(fn: Callback<T>, options: AsyncOptions): Promise<T> {
    checkFunction("run withLock()", "the callback", fn);
    checkWaitOptions("lock", options);
    const staysThin = this.#core === undefined && !isSimulating() &&
      observers.size === 0 &&
      options?.owner === undefined && !options?.signal?.aborted &&
      (this.#hold === undefined || isPlain(options));
    if (!staysThin) {
      const outcome = this.state.writeLocker.withLock(fn, options);
      this.enter();
      return outcome.finally(() => this.leave());
    }
    this.enter();
    if (this.#hold === undefined) {
      return holdDuringSoon(this.#hold = new Hold(this, BY_CALL), fn);
    }
    return new Promise((resolve, reject) => {
      const call = new PlainCall(fn, resolve, reject);
      if (this.#last === undefined) {
        this.#first = this.#last = call;
        this.table.listing ??= listThinWaits(this.table);
      } else this.#last = this.#last.next = call;
    });
  }

  release(): void {
    this.leave();
    const call = this.#first;
    if (call === undefined) return this.#hold = undefined;
    this.#first = call.next;
    if (call.next === undefined) this.#last = undefined;
    call.start(this.#hold = new Hold(this, BY_CALL));
  }
}
