// Who on this thread owns a read lock. Read holds are only counted: they never take turns.

import { BY_RUN, Hold, type Ownership } from "./_hold.ts";
import { type AsyncOptions, HELD_BY_OTHER_CODE, Locker } from "./_locker.ts";
import { Scope } from "./_scope.ts";
import type { WriteLocker } from "./_write_locker.ts";

export class ReadLocker extends Locker {
  readonly #writeLocker: WriteLocker;

  constructor(writeLocker: WriteLocker) {
    super(writeLocker.state, false);
    this.#writeLocker = writeLocker;
  }

  protected tryFast(ownership: Ownership): Hold | undefined {
    return this.state.tryReadFast() ? new Hold(this, ownership) : undefined;
  }

  newRootHold(ownership: Ownership): Hold {
    return new Hold(this, ownership);
  }

  release({ scope }: Hold): void {
    if (scope !== undefined) scope.tree.reads--;
    if (scope === undefined || scope.tree.isHeld) this.state.releaseReads(1);
  }

  protected findOwner(
    named: Hold | undefined,
    blocking: boolean,
  ): Hold | undefined {
    return named ?? this.findHold(true, blocking) ??
      this.findHold(false, blocking);
  }

  /** One taken under a write hold joins its tree, so that a condition wait gives it up too. */
  protected tryReenter(owner: Hold, ownership: Ownership): Hold {
    this.state.addReads(1);
    const hold = new Hold(this, ownership);
    const scope = owner.locker === this
      ? owner.scope
      : this.#writeLocker.scopeOf(owner);
    if (scope !== undefined) {
      hold.scope = new Scope(scope.tree);
      scope.tree.reads++;
    }
    return hold;
  }

  protected awaitReentry(
    owner: Hold,
    ownership: Ownership,
    _options: AsyncOptions,
  ): Promise<Hold> {
    return Promise.resolve(this.tryReenter(owner, ownership));
  }

  /** A queued writer waits for this thread's other readers, so blocking behind it would never end. */
  protected shortCircuit(): Hold | string | undefined {
    const { state } = this;
    if (this.#writeLocker.holdCount > 0) return HELD_BY_OTHER_CODE;
    if (state.readers!.holds === 0 || state.isInconsistent) return undefined;
    state.addReads(1);
    return new Hold(this, BY_RUN);
  }
}
