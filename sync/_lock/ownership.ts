// Finds the holds that the running code owns.

import {
  currentFrame,
  currentRealm,
  currentRun,
} from "../../_internal/lock_context.ts";
import { Hold } from "./hold.ts";
import type { LockState } from "./lock_state.ts";

/** The innermost hold of one side of a lock. `blocking` says whether blocking holds count. */
export function findHold(
  state: LockState,
  isExclusive: boolean,
  blocking: boolean,
): Hold | undefined {
  const matches = (hold: Hold) =>
    hold.locker.isExclusive === isExclusive && hold.isHeld;
  if (blocking && state.blocking.innermost?.run === currentRun()) {
    const realm = currentRealm();
    for (
      let hold: Hold | undefined = state.blocking.innermost;
      hold;
      hold = hold.outerBlocking
    ) {
      if (hold.realm === realm && matches(hold)) return hold;
    }
  }
  return findCall(state, matches);
}

/** The innermost `withLock` call whose hold a condition wait has given up. */
export function findSuspended(state: LockState): Hold | undefined {
  return findCall(state, (hold) => hold.isSuspended);
}

/** Whether the running code is inside the `withLock` call that has `hold`. */
export function isInside(hold: Hold): boolean {
  return findCall(hold.locker.state, (other) => other === hold) !== undefined;
}

function findCall(
  state: LockState,
  matches: (hold: Hold) => boolean,
): Hold | undefined {
  for (let frame = currentFrame(); frame !== undefined; frame = frame.outer) {
    // A distributed lock has frames too.
    if (
      frame instanceof Hold && frame.locker.state === state && matches(frame)
    ) return frame;
  }
  return undefined;
}
