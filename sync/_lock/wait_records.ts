// Turns this thread's waits into records, with the locks that each waiter holds.
//
// An async waiter holds what its `withLock` calls and `using` declarations do. A blocked one holds
// all that its thread does. It may hold any other guard of its thread, which is a guess.

import type { Holding, WaitRecord } from "../../_internal/hangs/cycles.ts";
import { wallTime } from "../../_internal/hangs/monitor.ts";
import {
  localKey,
  plainRecord,
  sampleWaits,
} from "../../_internal/hangs/records.ts";
import type { Wait, WaitSource } from "../../_internal/hangs/waits.ts";
import type { Frame } from "../../_internal/lock_context.ts";
import { heldCores, idOf } from "../_registry.ts";
import { BY_A_WAITER, BY_CALL, Hold } from "./hold.ts";
import { LockState, READ } from "./lock_state.ts";

/** A wait of this thread. */
export interface OwnWait {
  readonly source: WaitSource;
  readonly wait: Wait;
  readonly record: WaitRecord;
  /** The locks that it wants, holds or may hold. */
  readonly locks: LockState[];
}

export function lockKey(lock: LockState): string {
  return lock.queue.table.isShared ? idOf(lock) : localKey(lock);
}

/** The live holds of `frame` and of the calls around it. */
export function holdsOf(frame: Frame | undefined): Hold[] {
  const holds: Hold[] = [];
  for (; frame !== undefined; frame = frame.outer) {
    const hold = frame.guard ?? frame;
    if (hold instanceof Hold && hold.isHeld) holds.push(hold);
  }
  return holds;
}

function holdingOf(lock: LockState, isWrite: boolean, isGuess?: true): Holding {
  return {
    key: lockKey(lock),
    label: lock.label,
    mode: isWrite ? "write" : "read",
    isGuess,
  };
}

/** The turns that a nested hold keeps from its siblings, and from those of its ancestors. */
function turnsOf({ scope, locker }: Hold): Holding[] {
  const turns: Holding[] = [];
  for (; scope?.parent !== undefined; scope = scope.parent) {
    if (scope.parent.turn !== scope) continue;
    const { label } = locker.state;
    turns.push({ key: localKey(scope.parent), label, mode: "write" });
  }
  return turns;
}

/** Makes the records of one moment. */
export class WaitRecorder {
  readonly #now = wallTime();
  readonly #unshared: LockState[];
  #held: LockState[] | undefined;

  /** Guesses are made about the shared locks that this thread holds, and about `unshared`. */
  constructor(unshared: LockState[] = []) {
    this.#unshared = unshared;
  }

  record(source: WaitSource, wait: Wait): OwnWait {
    const { gate, isBlocking } = source;
    const { request, origin, isDormant } = wait;
    const wanted = gate instanceof LockState && !isDormant && !request.needs
      ? gate
      : undefined;
    const needs = request.needs?.() ?? (wanted ? [lockKey(wanted)] : []);
    const isRead = !!wanted && request.want === READ;
    const locks = new Set<LockState>();
    const holds: Holding[] = [];
    for (const hold of holdsOf(origin?.frame)) {
      const { state, isExclusive } = hold.locker;
      // A task that has a guard may well wait for the same lock without awaiting that.
      if (state === gate && hold.ownership !== BY_CALL) continue;
      holds.push(holdingOf(state, isExclusive), ...turnsOf(hold));
      locks.add(state);
    }
    const held = isBlocking || needs.length > 0
      ? this.#held ??= heldCores().filter((core) => core instanceof LockState)
        .concat(this.#unshared)
      : [];
    for (const lock of held) {
      const mayHold = lock === gate
        ? !isBlocking && lock.heldBy === BY_A_WAITER
        : isBlocking || lock.heldBy !== BY_CALL;
      if (!mayHold || locks.has(lock)) continue;
      holds.push(holdingOf(lock, lock.isWrittenHere, !isBlocking || undefined));
      locks.add(lock);
    }
    if (wanted?.readers && !isRead) {
      holds.push({ key: needs[0]!, label: gate.label, mode: "place" });
    }
    const plain = plainRecord(source, wait, this.#now);
    if (origin && origin.task > 0) {
      holds.push({ key: plain.task!, label: "", mode: "task" });
    }
    if (wanted) locks.add(wanted);
    return {
      source,
      wait,
      record: { ...plain, needs, isRead, holds },
      locks: [...locks],
    };
  }
}

/** Records of this thread's waits on anything, as `sampleWaits` chooses them. */
export function recordWaits(most: number): WaitRecord[] {
  const recorder = new WaitRecorder();
  return sampleWaits(most).map(([source, wait]) =>
    recorder.record(source, wait).record
  );
}
