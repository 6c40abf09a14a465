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
  readonly persistent: boolean;
  callback: TimerCallback | undefined;
  suspension: Suspension = suspend();

  constructor(callback: TimerCallback, persistent: boolean) {
    this.persistent = persistent;
    this.callback = callback;
  }

  cancel(): void {
    this.callback = this.suspension = undefined;
    if (this.index >= 0) monotonicClock!.drop(this);
  }

  proceed(): void {
    const { callback } = this;
    this.cancel();
    try {
      fire(callback);
    } finally {
      monotonicClock!.afterTimer();
    }
  }
}

/** Real time, with one platform timer for all of its own. */
class MonotonicClock implements Clock {
  readonly #heap = new DeadlineHeap<QueuedTimer>();
  #persistentCount = 0;
  // Taken while time is real, so that a fake clock cannot hold these timers up.
  readonly #performance = performance;
  #setTimeout = setTimeout;
  #clearTimeout = clearTimeout;
  #id: TimeoutId | undefined;
  /** When the platform timer fires. -Infinity while due timers run, so that none is set. */
  #alarm = Infinity;
  #dueBy = 0;

  now(): number {
    return this.#performance.now();
  }

  startAt(
    deadline: number,
    callback: TimerCallback,
    persistent: boolean,
  ): Timer {
    if (deadline === Infinity) return NEVER;
    const timer = new QueuedTimer(callback, persistent);
    this.#heap.push(timer, deadline);
    if (persistent && this.#persistentCount++ === 0) this.#updatePersistence();
    if (deadline < this.#alarm) {
      // Resetting the platform timer is slow. Setting it to half the delay lets shorter ones reuse it.
      this.#setAlarm(deadline, this.#id === undefined ? 1 : 0.5);
    } else if (this.#id !== undefined && this.#isAlarmSuspect()) {
      this.#setAlarm(this.#nextDeadline, 1);
    }
    return timer;
  }

  get #nextDeadline(): number {
    const timer = this.#heap.first;
    return timer === undefined ? Infinity : this.#heap.deadlineOf(timer);
  }

  drop(timer: QueuedTimer): void {
    this.#heap.remove(timer);
    if (this.#heap.size === 0) this.#clearAlarm();
    if (timer.persistent && --this.#persistentCount === 0) {
      this.#updatePersistence();
    }
  }

  /** As between platform timers, the effects of one play out before the next fires. */
  afterTimer(): void {
    const isNextDue = this.#nextDeadline <= this.#dueBy;
    // A fake clock may hold `nextTick` up as well.
    if (isNextDue && !isTimeFaked()) afterMicrotasks(this.#fireNext);
    else this.#fireNext();
  }

  readonly #fireNext = (): void => {
    const timer = this.#heap.first;
    if (timer === undefined) {
      this.#alarm = Infinity;
    } else if (this.#nextDeadline > this.#dueBy) {
      this.#setAlarm(this.#nextDeadline, 1);
    } else {
      this.drop(timer);
      resume(timer.suspension, timer);
    }
  };

  readonly #onAlarm = (): void => {
    this.#id = undefined;
    this.#alarm = -Infinity;
    this.#dueBy = this.now();
    this.#fireNext();
  };

  /** A stand-in for `setTimeout` that has since been removed may have taken the alarm with it. */
  #isAlarmSuspect(): boolean {
    return this.#setTimeout !== setTimeout && !isTimeFaked();
  }

  #setAlarm(deadline: number, fraction: number): void {
    this.#clearAlarm();
    if (!isTimeFaked()) {
      this.#setTimeout = setTimeout;
      this.#clearTimeout = clearTimeout;
    }
    const now = this.now();
    const wait = Math.max(deadline - now, 0) * fraction;
    const ms = Math.min(wait, LONGEST_STEP_MS);
    this.#alarm = Math.min(now + ms, deadline);
    // Browsers refuse these functions as methods of anything but the global object.
    const set = this.#setTimeout;
    this.#id = set(this.#onAlarm, Math.ceil(ms));
    if (this.#persistentCount === 0) this.#updatePersistence();
  }

  #clearAlarm(): void {
    if (this.#id === undefined) return;
    const clear = this.#clearTimeout;
    clear(this.#id);
    this.#id = undefined;
    this.#alarm = Infinity;
  }

  #updatePersistence(): void {
    if (this.#id === undefined) return;
    setPersistent(this.#id, this.#persistentCount > 0);
  }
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

let monotonicClock: MonotonicClock | undefined;
let directClock: DirectClock | undefined;

/** The clock that a timer started now belongs to. */
export function currentClock(): Clock {
  const simulated = simulator();
  if (simulated !== undefined) return simulated.clock;
  if (!workEndsWithRequest() && !isTimeFaked()) {
    return monotonicClock ??= new MonotonicClock();
  }
  if (!directClock?.isInForce) directClock = new DirectClock();
  return directClock;
}

/** Calls back after at least `ms`, in the caller's async context. `Infinity` starts nothing. */
export function startTimer(ms: number, callback: () => void): Timer {
  const clock = currentClock();
  return clock.startAt(clock.now() + ms, callback, true);
}
