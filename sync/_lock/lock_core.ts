// All of a lock but its public class. `Condition.fromHandle` makes its lock from this, since the
// lock classes import `Condition`.

import type { CoreType } from "../_core.ts";
import { isWrittenBy, LockState } from "./lock_state.ts";
import { WriteLocker } from "./write_locker.ts";

export class LockCore extends LockState {
  readonly writeLocker: WriteLocker = new WriteLocker(this);
}

export const REENTRANT_LOCK: CoreType<LockCore> = {
  kind: "ReentrantLock",
  create: (settings) => new LockCore(REENTRANT_LOCK, settings),
  isHeldBy: isWrittenBy,
};

const otherTypes = new Map<string, CoreType<LockCore>>();

/**
 * Lets a condition's handle bring a lock of `type`. A bundle that lacks the lock's class drops the
 * call: nothing there could hold that lock, and so await or signal its conditions.
 */
export function withConditions<C extends LockCore>(
  type: CoreType<C>,
): CoreType<C> {
  otherTypes.set(type.kind, type);
  return type;
}

export function lockTypeOf(kind: string): CoreType<LockCore> {
  return otherTypes.get(kind) ?? REENTRANT_LOCK;
}
