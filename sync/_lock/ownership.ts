// Finds the holds that the running code owns.

import {
  currentFrame,
  currentPosition,
  currentRun,
} from "../../_internal/lock_context.ts";
import type { BlockingSide } from "./blocking_holds.ts";
import { Hold } from "./hold.ts";
import type { LockState } from "./lock_state.ts";

/** The innermost hold of one side of a lock. `blocking` says whether blocking holds count. */
export function findHold(
  { state, blocking: holds }: BlockingSide,
  isExclusive: boolean,
  blocking: boolean,
): Hold | undefined {
  const matches = (hold: Hold) =>
    hold.locker.isExclusive === isExclusive && hold.isHeld;
  if (blocking && holds.innermost?.position?.run === currentRun()) {
    const { ownershipScope } = currentPosition();
    for (
      let hold: Hold | undefined = holds.innermost;
      hold;
      hold = hold.outer as Hold | undefined
    ) {
      if (hold.position!.ownershipScope === ownershipScope && matches(hold)) {
        return hold;
      }
    }
  }
  return findCall(state, matches);
}

/** The innermost `withLock` call whose hold a condition wait has given up. */
export function findSuspended(state: LockState): Hold | undefined {
  return findCall(state, (hold) => hold.isSuspended);
}

/** Whether the running code is inside the `withLock` call that has `hold`. */
export function isInside(state: LockState, hold: object): boolean {
  return findCall(state, (other) => other === hold) !== undefined;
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
