// One hold of a lock. Users see it as a `LockGuard`.

import type { Frame, Position } from "../../_internal/lock_context.ts";
import { IllegalLockStateError } from "../../_internal/errors.ts";

import type { LockState } from "./lock_state.ts";
import { LOST, type Scope, SUSPENDED } from "./scope.ts";
import type { LockGuard } from "../types.ts";

/** Owned by the guard alone: from `tryLock`. */
export const BY_GUARD = 0;
/** Owned by the running synchronous code: from `lockSync` or `withLockSync`. */
export const BY_RUN = 1;
/** Owned by a `withLock` call, through its async context. */
export const BY_CALL = 2;
/** As `BY_GUARD`, from `lock`. */
export const BY_AWAIT = 3;
export type Ownership =
  | typeof BY_GUARD
  | typeof BY_RUN
  | typeof BY_CALL
  | typeof BY_AWAIT;
/** For reports: by a guard whose task may itself be waiting for the lock. */
export const BY_A_WAITER = 4;

/** The read or the write side of a lock, as its holds see it. */
export interface LockSide {
  readonly state: LockState;
  readonly isExclusive: boolean;
  readonly blocking: { remove(hold: Hold): void };
  /** On the read side: completes "Cannot lock … as" for its holder, who asks to write. */
  readonly whyNotUpgrade?: string;
  release(hold: Hold): void;
}

export class Hold implements LockGuard, Frame {
  // `declare` saves writing each field twice, which shows on the lock's fast path.
  /** It changes only when a thin lock inflates. */
  declare locker: LockSide;
  declare readonly ownership: Ownership;
  /** Not yet released. Unlike `isHeld`, it stays true through a condition wait. */
  declare isLive: boolean;
  /** Its place among nested holds. One that stands alone, as most do, has none. */
  declare scope: Scope | undefined;
  /** Where a blocking hold was taken. */
  declare readonly position: Position | undefined;
  /** The enclosing frame of any lock, or the enclosing blocking hold of this one. */
  declare outer: Frame | undefined;

  constructor(
    locker: LockSide,
    ownership: Ownership,
    position?: Position,
  ) {
    this.locker = locker;
    this.ownership = ownership;
    this.isLive = true;
    this.scope = undefined;
    this.position = position;
    this.outer = undefined;
  }

  get isHeld(): boolean {
    return this.isLive && (this.scope === undefined || this.scope.tree.isHeld);
  }

  /** A condition wait has given it up, and will take it back. */
  get isSuspended(): boolean {
    return this.isLive && this.scope?.tree.status === SUSPENDED;
  }

  get ownerDied(): boolean {
    return this.isHeld && this.locker.state.isInconsistent;
  }

  markConsistent(): void {
    const { state, isExclusive } = this.locker;
    if (!this.isHeld || !isExclusive) {
      const cause = isExclusive
        ? "the guard does not hold it"
        : "a read hold cannot repair its data";
      throw new IllegalLockStateError(
        `Cannot mark ${state.label} consistent as ${cause}`,
      );
    }
    state.markConsistent();
  }

  unlock(): void {
    if (!this.isLive || this.isSuspended) this.#refuseUnlock();
    else this.end();
  }

  #refuseUnlock(): void {
    if (this.scope?.tree.status === LOST) return;
    const cause = this.isLive
      ? "a condition wait has given the hold up and has not returned"
      : "this guard has already been released";
    throw new IllegalLockStateError(
      `Cannot unlock ${this.locker.state.label} as ${cause}`,
    );
  }

  [Symbol.dispose](): void {
    this.end();
  }

  /** Releases it, unless that has been done. */
  end(): void {
    if (!this.isLive) return;
    this.isLive = false;
    const { locker } = this;
    if (this.ownership === BY_RUN) locker.blocking.remove(this);
    locker.release(this);
  }
}

export function describeHold({ isHeld, locker }: Hold): string {
  const verb = isHeld ? "holds" : "does not hold";
  return `LockGuard { ${verb} ${locker.state.label} }`;
}
