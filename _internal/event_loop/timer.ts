// The timers behind every delay and async timeout.
//
// A timer belongs to the clock that was in force when it started, as a platform timer does: one
// started in real time ignores a fake clock, and one started under a fake clock goes with it.

import {
  type Continuation,
  resume,
  suspend,
  type Suspension,
} from "./continuation.ts";
import { type Clock, fire, type Timer, type TimerCallback } from "./clock.ts";
import { DeadlineHeap, type HeapNode } from "../util/heap.ts";
import { afterMicrotasks, bindContext } from "./later.ts";
import {
  builtinDate,
  setPersistent,
  type TimeoutId,
  workEndsWithRequest,
} from "../runtime/platform.ts";
import { isSimulating, simulator } from "../simulator.ts";

export type { Clock, Timer };

/** Platform timers overflow at 2 ** 31, so longer waits are made of several. */
const LONGEST_STEP_MS = 2 ** 30;
/**
 * On workerd a timer's id means another timer in any other request, so none is ever cleared.
 * Waits there go in short steps, and a cancelled one ends with its step.
 */
const UNCLEARED_STEP_MS = 1000;
const NEVER: Timer = { cancel() {} };

const RealDate = /* @__PURE__ */ builtinDate();
const realSetTimeout = Date === RealDate ? setTimeout : undefined;

/** A fake clock replaces both `Date` and `setTimeout`. A date mock or a spy replaces only one. */
function isTimeFaked(): boolean {
  return Date !== RealDate && setTimeout !== realSetTimeout && !isSimulating();
}

class QueuedTimer implements Continuation, HeapNode, Timer {
  index = -1;
  declare readonly persistent: boolean;
  declare callback: TimerCallback | undefined;
  suspension: Suspension = suspend();

  constructor(callback: TimerCallback, persistent: boolean) {
    this.persistent = persistent;
    this.callback = callback;
  }

  cancel(): void {
    this.callback = this.suspension = undefined;
    if (this.index >= 0) drop(this);
  }

  proceed(): void {
    const { callback } = this;
    this.cancel();
    try {
      fire(callback);
    } finally {
      afterTimer();
    }
  }
}

// Real time has one platform timer, the alarm, for all of its own.
const heap = /* @__PURE__ */ new DeadlineHeap<QueuedTimer>();
let persistentCount = 0;
// Taken while time is real, so that a fake clock cannot hold these timers up.
let realTime: Performance | undefined;
let setAlarmTimeout: typeof setTimeout;
let clearAlarmTimeout: typeof clearTimeout;
let alarmId: TimeoutId | undefined;
/** When the alarm fires. -Infinity while due timers run, so that none is set. */
let alarmAt = Infinity;
let dueBy = 0;

const MONOTONIC_CLOCK: Clock = {
  now: () => realTime!.now(),
  startAt(deadline, callback, persistent) {
    if (deadline === Infinity) return NEVER;
    const timer = new QueuedTimer(callback, persistent);
    heap.push(timer, deadline);
    if (persistent && persistentCount++ === 0) updatePersistence();
    if (deadline < alarmAt) {
      // Resetting the platform timer is slow. Setting it to half the delay lets shorter ones reuse it.
      setAlarm(deadline, alarmId === undefined ? 1 : 0.5);
    } else if (alarmId !== undefined && isAlarmSuspect()) {
      setAlarm(nextDeadline(), 1);
    }
    return timer;
  },
};

function nextDeadline(): number {
  const timer = heap.first;
  return timer === undefined ? Infinity : heap.deadlineOf(timer);
}

function drop(timer: QueuedTimer): void {
  heap.remove(timer);
  if (heap.size === 0) clearAlarm();
  if (timer.persistent && --persistentCount === 0) updatePersistence();
}

/** As between platform timers, the effects of one play out before the next fires. */
function afterTimer(): void {
  // A fake clock may hold `nextTick` up as well.
  if (nextDeadline() <= dueBy && !isTimeFaked()) afterMicrotasks(fireNext);
  else fireNext();
}

function fireNext(): void {
  const timer = heap.first;
  if (timer === undefined) {
    alarmAt = Infinity;
  } else if (nextDeadline() > dueBy) {
    setAlarm(nextDeadline(), 1);
  } else {
    drop(timer);
    resume(timer.suspension, timer);
  }
}

function onAlarm(): void {
  alarmId = undefined;
  alarmAt = -Infinity;
  dueBy = realTime!.now();
  fireNext();
}

/** A stand-in for `setTimeout` that has since been removed may have taken the alarm with it. */
function isAlarmSuspect(): boolean {
  return setAlarmTimeout !== setTimeout && !isTimeFaked();
}

function takePlatformTimers(): void {
  setAlarmTimeout = setTimeout;
  clearAlarmTimeout = clearTimeout;
}

function setAlarm(deadline: number, fraction: number): void {
  clearAlarm();
  if (!isTimeFaked()) takePlatformTimers();
  const now = realTime!.now();
  const ms = Math.min(Math.max(deadline - now, 0) * fraction, LONGEST_STEP_MS);
  alarmAt = Math.min(now + ms, deadline);
  alarmId = setAlarmTimeout(onAlarm, Math.ceil(ms));
  if (persistentCount === 0) updatePersistence();
}

function clearAlarm(): void {
  if (alarmId === undefined) return;
  clearAlarmTimeout(alarmId);
  alarmId = undefined;
  alarmAt = Infinity;
}

function updatePersistence(): void {
  if (alarmId !== undefined) setPersistent(alarmId, persistentCount > 0);
}

/**
 * Time by `Date`, with a platform timer for each of its own. A fake clock needs that, since it
 * drops its timers unannounced and expects them to fire within `tick()`. So does workerd, which
 * drops those of a finished request: a shared one would take other requests' timers with it.
 */
class DirectClock implements Clock {
  readonly #date = Date;
  readonly #canClear = !workEndsWithRequest() || isTimeFaked();
  #lastId = 0;
  #generation = 0;

  get isInForce(): boolean {
    return this.#date === Date;
  }

  now(): number {
    return this.#date.now();
  }

  startAt(deadline: number, callback: TimerCallback): Timer {
    if (deadline === Infinity || !this.isInForce) return NEVER;
    let run: (() => void) | undefined = bindContext<void, void>(() =>
      fire(callback)
    );
    let left = Math.max(Math.ceil(deadline - this.now()), 0);
    let id: TimeoutId;
    const step = () => {
      if (run === undefined) return;
      const ms = Math.min(
        left,
        this.#canClear ? LONGEST_STEP_MS : UNCLEARED_STEP_MS,
      );
      left -= ms;
      id = this.#setTimeout(left > 0 ? step : finish, ms);
    };
    const finish = () => {
      const due = run;
      run = undefined;
      due?.();
    };
    step();
    const generation = this.#generation;
    return {
      cancel: () => {
        if (run === undefined) return;
        run = undefined;
        if (!this.#canClear) return;
        // Under any other clock the id is someone else's.
        if (this.isInForce && generation === this.#generation) clearTimeout(id);
      },
    };
  }

  #setTimeout(callback: () => void, ms: number): TimeoutId {
    const id = setTimeout(callback, ms);
    // One `FakeTime` differs from the one before only in that its ids start again.
    if (Number(id) <= this.#lastId) this.#generation++;
    this.#lastId = Number(id);
    return id;
  }
}

let directClock: DirectClock | undefined;

/** The clock that a timer started now belongs to. */
export function currentClock(): Clock {
  const simulated = simulator();
  if (simulated !== undefined) return simulated.clock;
  if (!workEndsWithRequest() && !isTimeFaked()) {
    if (realTime === undefined) takePlatformTimers();
    realTime ??= performance;
    return MONOTONIC_CLOCK;
  }
  if (!directClock?.isInForce) directClock = new DirectClock();
  return directClock;
}

/** Calls back after at least `ms`, in the caller's async context. `Infinity` starts nothing. */
export function startTimer(ms: number, callback: () => void): Timer {
  const clock = currentClock();
  return clock.startAt(clock.now() + ms, callback, true);
}
