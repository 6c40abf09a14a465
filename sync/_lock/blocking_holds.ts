// The `lockSync` holds that a thread has on one lock, so that nested code can find and re-enter
// them.
//
// Most such holds are lone: the thread has no other on that lock, and no code looks for it. Storing
// a new object for each would cost as much as an atomic operation. So a lone hold is recorded in
// two fields, and its `Hold` object is made only when re-entry or its guard needs one.

import {
  currentPosition,
  type Position,
} from "../../_internal/lock_context.ts";
import { refusal } from "../../_internal/check.ts";
import { showAs } from "../_core.ts";
import { BY_RUN, describeHold, Hold, type LockSide } from "./hold.ts";

import type { LockGuard } from "../types.ts";

/** A side of a lock. The two sides of a `ReadWriteLock` share their `blocking`. */
export interface BlockingSide extends LockSide {
  readonly blocking: BlockingHolds;
  /** Gives the shared state back, for a hold that has no scope. */
  releaseShared(): void;
}

const NOWHERE: Position = { run: 0, ownershipScope: 0, isPast: true };

export class BlockingHolds {
  /** The others follow through `outer`. */
  #innermost: Hold | undefined;
  /** The side that the lone hold is on. Its guard clears this, in `dropLone` or `claimLone`. */
  #loneLocker: BlockingSide | undefined;
  #lonePosition: Position = NOWHERE;
  #loneHold: Hold | undefined;

  constructor() {
    // Here, as the guards' own constructors are on the lock's fast path.
    showAs(Hold.prototype, describeHold);
    showAs(BlockingGuard.prototype, (guard) => describeHold(guard.hold));
  }

  /** The newest one, of either side. */
  get innermost(): Hold | undefined {
    if (this.#loneLocker !== undefined && this.#loneHold === undefined) {
      this.#innermost = this.#loneHold = new Hold(
        this.#loneLocker,
        BY_RUN,
        this.#lonePosition,
      );
    }
    return this.#innermost;
  }

  add(locker: BlockingSide): Hold {
    const outer = this.innermost;
    const hold = new Hold(
      locker,
      BY_RUN,
      currentPosition(),
    );
    if (outer?.position?.run === hold.position!.run) hold.outer = outer;
    return this.#innermost = hold;
  }

  /** For a hold that is no longer live. */
  remove(hold: Hold): void {
    if (this.#innermost !== hold) return;
    let outer = hold.outer;
    while (outer !== undefined && !outer.isLive) outer = outer.outer;
    this.#innermost = outer as Hold | undefined;
  }

  /** Like `add`, for a hold that is not nested. If it is the only one, it is recorded with no `Hold`. */
  addLazily(locker: BlockingSide): Hold | undefined {
    if (this.#loneLocker !== undefined || this.#innermost !== undefined) {
      return this.add(locker);
    }
    this.#loneLocker = locker;
    if (this.#lonePosition.isPast === true) {
      this.#lonePosition = currentPosition();
    }
    return undefined;
  }

  /** For the lone hold's guard: forgets the hold. False if a `Hold` has been made for it. */
  dropLone(): boolean {
    if (this.#loneHold !== undefined) return false;
    this.#loneLocker = undefined;
    return true;
  }

  /** For the lone hold's guard: gives its `Hold`, which from then on is like any other. */
  claimLone(): Hold {
    const hold = this.#loneHold ?? this.innermost!;
    this.#loneLocker = this.#loneHold = undefined;
    return hold;
  }
}

/** What `lockSync` returns, contended or not, so that a caller's `unlock` is compiled for one class. */
export class BlockingGuard implements LockGuard {
  // `declare` saves writing each field twice, which shows on the lock's fast path.
  declare private readonly locker: BlockingSide;
  /** `undefined` for a lone hold that has no `Hold` yet, and `null` if it was released without one. */
  declare private claimed: Hold | undefined | null;

  constructor(locker: BlockingSide, hold: Hold | undefined) {
    this.locker = locker;
    this.claimed = hold;
  }

  get hold(): Hold {
    if (this.claimed === undefined) {
      this.claimed = this.locker.blocking.claimLone();
    } else if (this.claimed === null) {
      this.claimed = new Hold(this.locker, BY_RUN);
      this.claimed.isLive = false;
    }
    return this.claimed;
  }

  get isHeld(): boolean {
    return this.hold.isHeld;
  }

  get ownerDied(): boolean {
    return this.hold.ownerDied;
  }

  markConsistent(): void {
    this.hold.markConsistent();
  }

  unlock(): void {
    if (!this.releaseIfLone()) this.hold.unlock();
  }

  [Symbol.dispose](): void {
    if (!this.releaseIfLone()) this.hold.end();
  }

  private releaseIfLone(): boolean {
    const { locker } = this;
    if (this.claimed !== undefined || !locker.blocking.dropLone()) return false;
    this.claimed = null;
    locker.releaseShared();
    return true;
  }
}

/** The hold behind a guard that the user has passed in. It throws for anything else. */
export function holdOf(action: string, name: string, guard: unknown): Hold {
  if (guard instanceof Hold) return guard;
  if (guard instanceof BlockingGuard) return guard.hold;
  throw new TypeError(refusal(action, `${name} must be a lock guard`, guard));
}
