// Who on this thread owns an exclusive lock.

import { currentRun } from "../../_internal/lock_context.ts";
import {
  createTimeoutError,
  DeadlockError,
  IllegalLockStateError,
} from "../../_internal/errors.ts";
import { LoneWait } from "../../_internal/hangs/waits.ts";
import { simulator } from "../../_internal/simulator.ts";
import { BlockingHolds } from "./blocking_holds.ts";
import { cycleCause, watchForCycles } from "./cycle_check.ts";
import { BY_CALL, BY_RUN, type Hold, type Ownership } from "./hold.ts";
import type { LockState } from "./lock_state.ts";
import { type AsyncOptions, HELD_BY_OTHER_CODE, Locker } from "./locker.ts";
import { findHold, findSuspended, isInside } from "./ownership.ts";
import { Scope, Tree } from "./scope.ts";
import { localKey } from "../../_internal/hangs/records.ts";
import type { LockGuard } from "../types.ts";

export class WriteLocker extends Locker {
  /** The owner's holds, once there has been more than one. */
  #tree: Tree | undefined;

  constructor(state: LockState) {
    super(state, new BlockingHolds(), true);
  }

  get holdCount(): number {
    return this.state.isWrittenHere ? this.#tree?.holds ?? 1 : 0;
  }

  /** Those that wait for the lock on any thread, and those that wait for a turn inside it. */
  get queueLength(): number {
    return this.state.queue.length + (this.#tree?.waiterCount ?? 0);
  }

  protected tryTakeShared(): boolean {
    return this.state.tryWriteFast();
  }

  releaseShared(): void {
    this.state.releaseWrite();
  }

  release(hold: Hold): void {
    if (hold.scope === undefined) this.releaseShared();
    else this.#releaseNested(hold, hold.scope);
  }

  #free(): void {
    this.#tree = undefined;
    this.state.releaseWrite();
  }

  #end(tree: Tree): void {
    const home = tree.leaveHome();
    if (home === undefined) this.#free();
    else this.resume(home);
  }

  #releaseNested(hold: Hold, scope: Scope): void {
    scope.tree.branches.delete(hold);
    Scope.close(scope);
    if (!scope.tree.isHeld) return;
    if (scope.tree.holds === 0) this.#end(scope.tree);
    else if (scope.tree.awaitsAbsentee) this.#giveUp(scope.tree, undefined);
    if (scope.wasReentered && hold.position?.run !== currentRun()) {
      throw new IllegalLockStateError(
        `Cannot vouch for ${this.state.label} as a lockSync() hold was re-entered and then kept across an await, so two async functions may have overlapped: use withLock()`,
      );
    }
  }

  scopeOf(hold: Hold): Scope {
    if (hold.scope === undefined) {
      hold.scope = new Scope(this.#tree = new Tree());
    }
    return hold.scope;
  }

  /** Gives a read hold only if the caller has no write hold. The acquire is then an upgrade. */
  protected findOwner(
    named: Hold | undefined,
    blocking: boolean,
  ): Hold | undefined {
    const own = this.state.isWrittenHere
      ? findHold(this, true, blocking)
      : undefined;
    if (named === undefined) {
      return own ??
        (this.state.readers && findHold(this, false, blocking));
    }
    if (named.locker !== this) return own ?? named;
    // Code that runs inside a child of the named hold would otherwise wait for its own turn to end.
    return own?.scope?.isWithin(named.scope) ? own : named;
  }

  protected tryReenter(
    owner: Hold,
    ownership: Ownership,
    named: Hold | undefined,
  ): Hold | undefined {
    if (owner.locker !== this) return undefined;
    if (this.scopeOf(owner).turn !== undefined) return undefined;
    this.noteReentry(owner, named);
    return this.#nest(owner, ownership, named);
  }

  /**
   * Records a re-entry of a `lockSync` hold. The caller may be another async function that started
   * in the same tick, which the release reports.
   */
  noteReentry(owner: Hold, named: LockGuard | undefined): void {
    if (owner.ownership === BY_RUN && named === undefined) {
      this.scopeOf(owner).wasReentered = true;
    }
  }

  #nest(owner: Hold, ownership: Ownership, named: LockGuard | undefined): Hold {
    const hold = this.newHold(ownership);
    const isInCall = owner.ownership === BY_CALL;
    hold.scope = owner.scope!.openChild(isInCall || ownership === BY_CALL);
    if (ownership === BY_CALL || isInCall && named === undefined) {
      hold.scope.tree.branches.add(hold);
    }
    return hold;
  }

  protected async awaitReentry(
    owner: Hold,
    ownership: Ownership,
    options: AsyncOptions,
  ): Promise<Hold> {
    const { label } = this.state;
    if (owner.locker !== this) {
      throw new DeadlockError(
        `Cannot lock ${label} as ${owner.locker.whyNotUpgrade}`,
      );
    }
    const timeout = options?.timeout ?? Infinity;
    const aim = { verb: "lock", needs: () => [localKey(owner.scope!)] };
    const timeoutError = () =>
      createTimeoutError(
        `lock ${label}`,
        timeout,
        timeout > 0 && cycleCause(aim) ||
          "it is held by this thread, in a nested hold that has the turn; to nest inside that one, pass { owner: guard }",
      );
    if (timeout === 0) throw timeoutError();
    const retry = this.retrier(ownership, options);
    const nest = () => this.#nest(owner, ownership, options?.owner);
    const turn = owner.scope!.awaitTurn(nest, options, timeoutError, (fail) => {
      if (simulator() !== undefined) return undefined;
      const listed = new LoneWait(this.state, aim, fail);
      listed.isTimed = timeout !== Infinity;
      watchForCycles();
      return listed;
    });
    const noted = simulator()?.noteWait(turn, `for its turn inside ${label}`);
    return await (noted ?? turn) ?? retry();
  }

  protected shortCircuit(owner: Hold | undefined): string | undefined {
    const { state } = this;
    if (owner !== undefined && owner.locker !== this) {
      return owner.locker.whyNotUpgrade;
    }
    const isHeldHere = state.isWrittenHere ||
      state.readers?.has(state.threadId);
    return isHeldHere ? HELD_BY_OTHER_CODE : undefined;
  }

  /** Gives up every hold in the tree of `waiter`, for a condition wait. */
  suspend(waiter: Hold): void {
    const { tree } = waiter.scope!;
    const parent = findSuspended(this.state);
    if (parent !== undefined && parent !== parent.scope!.tree.waiter) {
      (tree.home ??= parent.scope!.tree).absentees.set(tree, parent);
    }
    this.#giveUp(tree, waiter);
  }

  #giveUp(tree: Tree, waiter: Hold | undefined): void {
    tree.suspend(waiter);
    if (tree.reads > 0) this.state.releaseReads!(tree.reads);
    this.#free();
  }

  /** For a thread that has taken the shared state back. */
  resume(tree: Tree): void {
    this.#tree = tree;
    tree.resume();
    if (tree.reads > 0) this.state.addReads!(tree.reads);
    if (tree.holds === 0) this.#end(tree);
  }

  /** Whether the tree of `guard` has a hold in use that is neither `guard`'s nor the running code's. */
  hasBusyBranch(guard: Hold): boolean {
    const innermost = this.findOwner(guard, true)!.scope;
    for (const branch of guard.scope?.tree.branches ?? []) {
      if (!innermost!.isWithin(branch.scope) && !isInside(this.state, branch)) {
        return true;
      }
    }
    return false;
  }
}
