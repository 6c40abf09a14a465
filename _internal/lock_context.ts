// Which locks the running code counts as its own: in the async context, and on the stack.

import {
  type ContextStorage,
  createContextStorage,
  createDirectStorage,
} from "./runtime/context_storage.ts";
import { RESOLVED } from "./runtime/platform.ts";

/** One enclosing `withLock` call, or a guard that the running task has. */
export interface Frame {
  readonly isLive: boolean;
  readonly outer: Frame | undefined;
  /** The guard that it stands for. Such a frame serves reports, and gives no right to re-enter. */
  guard?: object;
}

let storage: ContextStorage<Frame> | undefined;

/** The innermost one that has not ended. */
export function currentFrame(): Frame | undefined {
  let frame = storage?.getStore();
  while (frame !== undefined && !frame.isLive) frame = frame.outer;
  return frame;
}

/** Calls `fn(frame)` with `frame` as the innermost one, also after `fn` awaits. */
export function runInFrame<F extends Frame, T>(
  frame: F,
  fn: (frame: F) => T,
): T {
  return (storage ??= createContextStorage<Frame>()).run(frame, fn, frame);
}

/** Makes `frame` the innermost one for the rest of the running task. Only Deno can. */
export function enterFrame(frame: Frame): void {
  (storage ??= createDirectStorage<Frame>())?.enterWith(frame);
}

/** Where a blocking hold was taken. */
export interface Position {
  /** From `currentRun`. */
  readonly run: number;
  /** It differs inside each `runWithoutLocks` call. A blocking hold is re-entered only in its own. */
  readonly ownershipScope: number;
  /** Set once it may have stopped being current. A lock's fast path reads this, which beats a call. */
  isPast: boolean;
}

let position: Position | undefined;

function leavePosition(): void {
  if (position === undefined) return;
  position.isPast = true;
  position = undefined;
}

let ownershipScope = 0;
let lastOwnershipScope = 0;

/** Calls `fn(argument)` in the caller's async context, but as the owner of no lock. */
export function runWithoutLocks<A, T>(fn: (argument: A) => T, argument: A): T {
  const outer = ownershipScope;
  leavePosition();
  ownershipScope =
    lastOwnershipScope =
      (lastOwnershipScope + 1 & 0x3fff_ffff) || 1;
  try {
    return storage?.getStore() === undefined
      ? fn(argument)
      : storage.run(undefined, fn, argument);
  } finally {
    ownershipScope = outer;
    leavePosition();
  }
}

let run = 0;
let runIsWatched = false;

function endRun(): void {
  run = run + 1 | 0;
  runIsWatched = false;
  leavePosition();
}

/** Numbers the running synchronous code. It changes before any microtask queued from now on runs. */
export function currentRun(): number {
  if (!runIsWatched) {
    runIsWatched = true;
    RESOLVED.then(endRun);
  }
  return run;
}

export function currentPosition(): Position {
  return position ??= { run: currentRun(), ownershipScope, isPast: false };
}
