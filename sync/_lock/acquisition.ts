// The slow path of a lock: one wait for the shared state.

import type { SyncWaitOptions } from "../../_internal/types.ts";
import { waitBlocking } from "../../_internal/parking/wait_blocking.ts";
import {
  type Attempt,
  type ConditionWait,
  NOT_YET,
  type Request,
} from "../../_internal/parking/wait_request.ts";
import { cycleCause, watchForCycles } from "./cycle_check.ts";
import { searchForDeadlock } from "./deadlock.ts";
import { type LockState, READ } from "./lock_state.ts";

export abstract class Acquisition<T> implements Request<T> {
  declare readonly state: LockState;
  declare readonly want: number;
  declare readonly fairness: number;
  readonly #recover: boolean;
  #search: Generator<void, void> | undefined;
  declare readonly conditionWait?: ConditionWait<T>;

  constructor(state: LockState, want: number, recover: boolean) {
    this.state = state;
    this.want = want;
    this.fairness = state.fairness(want);
    this.#recover = recover;
  }

  /** Records, on this thread, that it now has the lock. */
  abstract granted(): T;

  get verb(): string {
    return "lock";
  }

  refuse(poisoned: boolean): void {
    if (poisoned || !this.#recover && this.state.isInconsistent) {
      throw this.state.ownerDiedError();
    }
  }

  attempt(): Attempt<T> {
    const isTaken = this.want === READ
      ? this.state.tryRead!()
      : this.state.tryWrite();
    return isTaken ? this.granted() : NOT_YET;
  }

  obstacle(): string {
    const { state } = this;
    const hint = state.isWrittenHere
      ? "; if the caller is the holder, re-enter from inside withLock() or pass { owner: guard }"
      : "";
    return `it is ${state.describe()}${hint}`;
  }

  onWait(): void {
    watchForCycles();
  }

  cycle(): string | undefined {
    return cycleCause(this);
  }

  checkForDeadlock(): void {
    (this.#search ??= searchForDeadlock(this.state)).next();
  }

  block(options: SyncWaitOptions | undefined): T {
    try {
      return waitBlocking(this.state.queue, this, options);
    } finally {
      this.#search?.return();
    }
  }
}
