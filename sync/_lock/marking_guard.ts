// Which task has a guard, for reports. It gives no right to re-enter.
//
// An acquire cannot mark the task that awaits it: a change to the async context there would reach
// callers that do not await, too. But a `using` declaration reads the guard's dispose method after
// that await, in the task alone. So a getter makes the mark. A guard can still be passed to another
// task, so the guesses of cycle_check.ts apply to it too.

import {
  currentFrame,
  enterFrame,
  type Frame,
} from "../../_internal/lock_context.ts";
import { contextAccess } from "../../_internal/runtime/async_context.ts";
import { startQuietTimer } from "../../_internal/runtime/background.ts";
import { BY_A_WAITER, Hold } from "./hold.ts";
import type { LockState } from "./lock_state.ts";

/** A mark adds a third to a `using`. So after this many, a thread makes none for `REST_MS`. */
const MARKS = 1000;
const REST_MS = 20;

let marks = 0;

/** Elsewhere than on Deno, a mark would slow every promise, or throw. */
export function mayMark(): boolean {
  return marks < MARKS && !!contextAccess;
}

class GuardFrame implements Frame {
  readonly outer: Frame | undefined = currentFrame();
  /** Cleared at the end, as the task's async context goes on referring to the frame. */
  guard: Hold | undefined;

  get isLive(): boolean {
    return !!this.guard?.isLive;
  }
}

export class MarkingGuard extends Hold {
  // @ts-expect-error TypeScript lets no getter override a method.
  override get [Symbol.dispose](): () => void {
    const frame = new GuardFrame();
    if (this.isLive) {
      frame.guard = this;
      enterFrame(frame);
      if (++marks === MARKS) startQuietTimer(REST_MS, () => marks = 0);
    }
    return () => {
      frame.guard = undefined;
      this.end();
    };
  }

  /** Gives the guard a property of its own, as assigning over a method does. */
  override set [Symbol.dispose](value: () => void) {
    Reflect.set({}, Symbol.dispose, value, this);
  }
}

/**
 * For an acquire that has to wait. If it comes from a task that has a guard of that lock, then it is
 * either the holder's own, or that of a task which the holder started and does not await.
 */
export function doubtOwnGuard(lock: LockState): void {
  for (let frame = currentFrame(); frame; frame = frame.outer) {
    if ((frame as GuardFrame).guard?.locker.state === lock) {
      frame.guard = undefined;
      lock.heldBy = BY_A_WAITER;
    }
  }
}
