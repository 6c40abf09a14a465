// Who on this thread owns a read lock. Read holds are only counted: they never take turns.

import { BY_CALL, BY_RUN, type Hold, type Ownership } from "./hold.ts";
import { type AsyncOptions, HELD_BY_OTHER_CODE, Locker } from "./locker.ts";
import { findHold } from "./ownership.ts";
import type { ReadWriteCore } from "./read_write_core.ts";
import { Scope } from "./scope.ts";
import type { WriteLocker } from "./write_locker.ts";
import type { LockGuard } from "../types.ts";

export class ReadLocker extends Locker {
  declare readonly state: ReadWriteCore;
  readonly #writeLocker: WriteLocker;

  constructor(writeLocker: WriteLocker) {
    super(writeLocker.state, writeLocker.blocking, false);
    this.#writeLocker = writeLocker;
  }

  get whyNotUpgrade(): string {
    return "the caller holds its read lock, and two readers that waited to write would deadlock; release the read lock first";
  }

  protected tryTakeShared(): boolean {
    return this.state.tryReadFast();
  }

  releaseShared(): void {
    this.state.releaseReads(1);
  }

  release(hold: Hold): void {
    const tree = hold.scope?.tree;
    if (tree !== undefined) {
      tree.reads--;
      tree.branches.delete(hold);
    }
    if (tree === undefined || tree.isHeld) this.releaseShared();
  }

  protected findOwner(
    named: Hold | undefined,
    blocking: boolean,
  ): Hold | undefined {
    return named ?? findHold(this, true, blocking) ??
      findHold(this, false, blocking);
  }

  /** A read hold under a write hold joins its tree, so that a condition wait gives both up. */
  protected tryReenter(
    owner: Hold,
    ownership: Ownership,
    named: LockGuard | undefined,
  ): Hold {
    this.state.addReads(1);
    const hold = this.newHold(ownership);
    if (owner.locker !== this) this.#writeLocker.noteReentry(owner, named);
    const scope = owner.locker === this
      ? owner.scope
      : this.#writeLocker.scopeOf(owner);
    if (scope !== undefined) {
      hold.scope = new Scope(scope.tree);
      scope.tree.reads++;
      if (ownership === BY_CALL) scope.tree.branches.add(hold);
    }
    return hold;
  }

  protected awaitReentry(
    owner: Hold,
    ownership: Ownership,
    options: AsyncOptions,
  ): Promise<Hold> {
    return Promise.resolve(this.tryReenter(owner, ownership, options?.owner));
  }

  /** A queued writer waits for this thread's other readers, so blocking behind it would never end. */
  protected shortCircuit(): Hold | string | undefined {
    const { state } = this;
    if (state.isWrittenHere) return HELD_BY_OTHER_CODE;
    if (state.readers.holds === 0 || state.isInconsistent) return undefined;
    state.addReads(1);
    return this.newHold(BY_RUN);
  }
}
