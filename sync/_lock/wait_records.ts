// Turns this thread's waits into records, with the locks that each waiter holds.
//
// An async waiter holds what its `withLock` calls do. A blocked one holds all that its thread does.
// Nothing says which task has a guard, so the holder of one is a guess, unless a tracer knows.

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
import { Hold } from "./hold.ts";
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
    if (frame instanceof Hold && frame.isHeld) holds.push(frame);
  }
  return holds;
}

function holdingOf(lock: LockState, isWrite: boolean, isGuess?: true): Holding {
  const mode = isWrite ? "write" : "read";
  return { key: lockKey(lock), label: lock.label, mode, isGuess };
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
  #shared: LockState[] | undefined;

  /** Guesses are made about the shared locks that this thread holds, and about `unshared`. */
  constructor(unshared: LockState[] = []) {
    this.#unshared = unshared;
  }

  get #held(): LockState[] {
    return this.#shared ??= heldCores()
      .filter((core) => core instanceof LockState).concat(this.#unshared);
  }

  record(source: WaitSource, wait: Wait): OwnWait {
    const { gate, isBlocking } = source;
    const { request, origin, isDormant } = wait;
    const wanted = gate instanceof LockState && !isDormant && !request.needs
      ? gate
      : undefined;
    const needs = request.needs?.() ?? (wanted ? [lockKey(wanted)] : []);
    const isRead = wanted !== undefined && request.want === READ;
    const locks = new Set<LockState>();
    const holds: Holding[] = [];
    // A task that has a guard may well wait for the same lock without awaiting that.
    const guards = (origin?.guards as Hold[] | undefined ?? [])
      .filter((hold) => hold.isHeld && hold.locker.state !== gate);
    for (const hold of [...holdsOf(origin?.frame), ...guards]) {
      const { state, isExclusive } = hold.locker;
      holds.push(holdingOf(state, isExclusive), ...turnsOf(hold));
      locks.add(state);
    }
    for (const lock of isBlocking || needs.length > 0 ? this.#held : []) {
      if (locks.has(lock) || lock === gate) continue;
      if (!isBlocking && lock.wasTakenByCall) continue;
      holds.push(holdingOf(lock, lock.isWrittenHere, !isBlocking || undefined));
      locks.add(lock);
    }
    if (wanted?.readers !== undefined && !isRead) {
      holds.push({ key: needs[0]!, label: gate.label, mode: "place" });
    }
    const plain = plainRecord(source, wait, this.#now);
    if (origin && origin.task > 0) {
      holds.push({ key: plain.task!, label: "", mode: "task" });
    }
    const record = { ...plain, needs, isRead, holds };
    if (wanted !== undefined) locks.add(wanted);
    return { source, wait, record, locks: [...locks] };
  }
}

/** Records of this thread's waits on anything, as `sampleWaits` chooses them. */
export function recordWaits(most: number): WaitRecord[] {
  const recorder = new WaitRecorder();
  return sampleWaits(most).map(([source, wait]) =>
    recorder.record(source, wait).record
  );
}
