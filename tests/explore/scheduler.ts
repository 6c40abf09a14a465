// Who runs next. Each worker has a scheduler, and the one that is running decides for all, so a
// real switch of threads happens only when the decision is for another thread.
//
// Free:          any thread, or any timeout that the scenario asked for, once the running thread
//                sleeps, spins or ends; and the death of the scenario's victim, at any of its steps.
// A preemption:  either of the first two while the running thread could go on; and, at any time,
//                the end of a sleep that the library limited by itself (an unasked wake-up).
//
// When nothing is free, only an unasked wake-up could help. That is a lost wake-up, unless the
// scenario has a stalled or dead thread, which is what those wake-ups are for.

import {
  type Board,
  FLAGS,
  HAS_KILLED,
  IDLE_TIME,
  MAX_STEPS,
  MAX_THREADS,
  NOW,
  STEP,
  WAITER_COUNT,
} from "./board.ts";
import type { Scenario } from "./scenario.ts";
import { choose, DIVERGED, mayPreempt } from "./search.ts";

const { load, notify, store, wait } = Atomics;

// States of a thread.
const RUNNABLE = 0;
export const BLOCKED = 1;
export const IN_EVENT_LOOP = 2;
const SPINNING = 3;
export const DELAYED = 4;
export const AWAITING_FLAG = 5;
export const AWAITING_QUIET = 6;
const ENDED = 7;
const STATE_NAMES = [
  "can run",
  "is blocked",
  "is idle in its event loop",
  "spins",
  "lets time pass",
  "waits for another thread of the scenario",
  "waits for quiet",
  "has ended",
];

// An option is one of these plus a thread.
export const RUN = 0;
export const ASKED = 4;
export const UNASKED = 8;
const THREAD = 3;
const KILL = 12;
export const NOBODY = -1;

/** Flags from here on say that a thread has ended. */
export const FIRST_END_FLAG = 16;
/** An early unasked wake-up moves the clock this far at most, or a waiter could look stalled. */
const LONGEST_LEAP_MS = 1;

/** Thrown through a killed thread, by everything that it tries to do. */
export const KILLED = Symbol("killed");

export interface Host {
  /** Ends the exploration. */
  fail(message: string): never;
  /** Unwinds this thread, which is dead from now on. */
  kill(): never;
  /** Set during a replay. */
  trace: ((text: string) => void) | undefined;
}

export class Scheduler {
  readonly board: Board;
  readonly me: number;
  readonly #count: number;
  readonly #scenario: Scenario;
  readonly #host: Host;
  readonly #options = new Int32Array(16);
  #length = 0;
  /** Counts the times that another thread has run in between. */
  switches = 0;

  constructor(board: Board, me: number, scenario: Scenario, host: Host) {
    this.board = board;
    this.me = me;
    this.#count = scenario.threads.length;
    this.#scenario = scenario;
    this.#host = host;
  }

  /** A decision that is not about who runs. Options after the first `free` cost a preemption. */
  decide(free: number, total: number, favoursFirst = false) {
    if (++this.board.run[STEP] >= MAX_STEPS) {
      this.#host.fail(`Livelock: not finished after ${MAX_STEPS} steps`);
    }
    const chosen = choose(this.board, free, total, favoursFirst);
    if (chosen === DIVERGED) this.diverged();
    return chosen;
  }

  diverged(): never {
    this.#host.fail(
      "Diverged: the schedule is for other code, or the scenario is not deterministic",
    );
  }

  /** Comes before each thing that this thread does to shared memory. */
  step() {
    this.#length = 0;
    this.#offer(RUN + this.me);
    if (this.#scenario.victim === this.me) this.#offer(KILL);
    const free = this.#length;
    if (mayPreempt(this.board)) {
      this.#offerThreads(RUNNABLE, this.me);
      this.#offerTimers(ASKED);
      this.#offerTimers(UNASKED);
    }
    const chosen = this.decide(free, this.#length, true);
    if (chosen === 0) return;
    if (this.#options[chosen] === KILL) this.#host.kill();
    this.#host.trace?.("is preempted");
    this.#switchTo(this.#take(this.#options[chosen], false));
  }

  /** Lets others run until this thread is woken. Gives `RUN`, `ASKED` or `UNASKED`. */
  sleep(state: number, askedAt = Infinity, unaskedAt = Infinity) {
    const { board, me } = this;
    board.states[me] = state;
    board.askedAt[me] = askedAt;
    board.unaskedAt[me] = unaskedAt;
    this.#switchTo(this.pickNext());
    return board.wokenBy[me];
  }

  get canAnotherRun() {
    this.#length = 0;
    this.#offerThreads(RUNNABLE, this.me);
    return this.#length > 0;
  }

  /** Sleeps until another thread has written something, or none can run. */
  yield() {
    this.sleep(SPINNING);
  }

  /** To be called when shared memory has changed. */
  wakeSpinners() {
    const { states } = this.board;
    for (let t = 0; t < this.#count; t++) {
      if (states[t] === SPINNING) states[t] = RUNNABLE;
    }
  }

  raise(flag: number) {
    const { awaited, run, states } = this.board;
    run[FLAGS] |= 1 << flag;
    for (let t = 0; t < this.#count; t++) {
      if (states[t] === AWAITING_FLAG && awaited[t] === flag) {
        states[t] = RUNNABLE;
      }
    }
  }

  /** Joins the futex queue. A notify then sends `event`, or for 0 ends this thread's sleep. */
  enqueue(address: number, event: number) {
    const { run, waiters } = this.board;
    const at = run[WAITER_COUNT]++;
    waiters.address[at] = address;
    waiters.thread[at] = this.me;
    waiters.event[at] = event;
  }

  notify(address: number, count: number) {
    const { run, states, waiters } = this.board;
    let woken = 0;
    for (let at = 0; at < run[WAITER_COUNT] && woken < count; at++) {
      if (waiters.address[at] !== address) continue;
      if (waiters.event[at] === 0) states[waiters.thread[at]] = RUNNABLE;
      else this.send(waiters.thread[at], waiters.event[at]);
      this.#dequeue(at--);
      woken++;
    }
    return woken;
  }

  /** Leaves the futex queue: with this thread's blocking wait, or with all of its waits. */
  withdraw(all: boolean) {
    const { run, waiters } = this.board;
    for (let at = 0; at < run[WAITER_COUNT]; at++) {
      if (waiters.thread[at] !== this.me) continue;
      if (all || waiters.event[at] === 0) this.#dequeue(at--);
    }
  }

  #dequeue(at: number) {
    const { address, event, thread } = this.board.waiters;
    for (const last = --this.board.run[WAITER_COUNT]; at < last; at++) {
      address[at] = address[at + 1];
      thread[at] = thread[at + 1];
      event[at] = event[at + 1];
    }
  }

  /** Puts an event, which is one bit, in a thread's inbox. */
  send(thread: number, event: number) {
    const { inboxes, states } = this.board;
    inboxes[thread] |= event;
    if (states[thread] === IN_EVENT_LOOP) states[thread] = RUNNABLE;
  }

  /** Sets the threads up for a new schedule, and picks the first. */
  begin() {
    const { awaited, states, unaskedAt } = this.board;
    unaskedAt.fill(Infinity);
    if (this.#scenario.startsInTurn) {
      states.fill(AWAITING_QUIET);
      for (let t = 0; t < this.#count; t++) awaited[t] = t;
    }
    const { victim } = this.#scenario;
    if (victim !== undefined) {
      states[MAX_THREADS - 1] = AWAITING_FLAG;
      awaited[MAX_THREADS - 1] = FIRST_END_FLAG + victim;
    }
    return this.pickNext();
  }

  end() {
    this.withdraw(true);
    this.board.states[this.me] = ENDED;
    this.raise(FIRST_END_FLAG + this.me);
  }

  /** Picks a thread while this one cannot go on. `NOBODY` once all have ended. */
  pickNext() {
    this.#length = 0;
    this.#offerThreads(RUNNABLE, NOBODY);
    if (this.#length === 0) this.#offerNextSpinner();
    if (this.#length === 0) this.#offerFirstAwaitingQuiet();
    this.#offerTimers(ASKED);
    const free = this.#length;
    if (free === 0) return this.#passTime();
    this.#offerTimers(UNASKED);
    return this.#take(this.#options[this.decide(free, this.#length)], false);
  }

  #passTime() {
    const { run, states, time, unaskedAt } = this.board;
    let earliest = Infinity;
    let ended = 0;
    let isDelayed = false;
    for (let t = 0; t < this.#count; t++) {
      if (states[t] === ENDED) ended++;
      else earliest = Math.min(earliest, unaskedAt[t]);
      isDelayed ||= states[t] === DELAYED;
    }
    if (ended === this.#count) return NOBODY;
    if (earliest === Infinity) this.#stuck("Hang: no thread can ever run");
    if (!isDelayed) {
      const { safetyNetMs, victim } = this.#scenario;
      if (!safetyNetMs || victim !== undefined && !run[HAS_KILLED]) {
        this.#stuck("Lost wake-up: only a sleeper's safety net could help");
      }
      time[IDLE_TIME] += Math.max(earliest - time[NOW], 0);
      if (time[IDLE_TIME] > safetyNetMs) {
        this.#stuck(`Hang: not finished after ${safetyNetMs} ms of sleep`);
      }
    }
    for (let t = 0; t < this.#count; t++) {
      if (states[t] !== ENDED && unaskedAt[t] === earliest) {
        this.#offer(UNASKED + t);
      }
    }
    const chosen = this.decide(this.#length, this.#length);
    return this.#take(this.#options[chosen], true);
  }

  #stuck(what: string): never {
    const states = [...this.board.states.subarray(0, this.#count)]
      .map((state, t) => `T${t} ${STATE_NAMES[state]}`);
    this.#host.fail(`${what} (${states.join(", ")})`);
  }

  #offer(option: number) {
    this.#options[this.#length++] = option;
  }

  #offerThreads(state: number, except: number) {
    for (let t = 0; t < this.#count; t++) {
      if (t !== except && this.board.states[t] === state) this.#offer(RUN + t);
    }
  }

  #offerTimers(kind: number) {
    const { askedAt, states, unaskedAt } = this.board;
    const deadlines = kind === ASKED ? askedAt : unaskedAt;
    for (let t = 0; t < this.#count; t++) {
      const sleeps = states[t] === BLOCKED || states[t] === IN_EVENT_LOOP;
      if (sleeps && deadlines[t] !== Infinity) this.#offer(kind + t);
    }
  }

  /** In rotation, as a free choice among spinners would have no end. */
  #offerNextSpinner() {
    for (let i = 1; i <= this.#count; i++) {
      const t = (this.me + i) % this.#count;
      if (this.board.states[t] === SPINNING) return this.#offer(RUN + t);
    }
  }

  #offerFirstAwaitingQuiet() {
    const { awaited, states } = this.board;
    let first = NOBODY;
    for (let t = 0; t < this.#count; t++) {
      if (states[t] !== AWAITING_QUIET) continue;
      if (first === NOBODY || awaited[t] < awaited[first]) first = t;
    }
    if (first !== NOBODY) this.#offer(RUN + first);
  }

  /** Carries an option out, and gives the thread that is to run. */
  #take(option: number, isOnTime: boolean) {
    const { askedAt, states, unaskedAt, wokenBy } = this.board;
    const thread = option & THREAD;
    const kind = wokenBy[thread] = option - thread;
    if (kind === ASKED) this.moveClock(askedAt[thread], true);
    if (kind === UNASKED) this.moveClock(unaskedAt[thread], isOnTime);
    states[thread] = RUNNABLE;
    return thread;
  }

  /** For a timer that fires. A distant one that nobody was waiting for just fires early. */
  moveClock(deadline: number, isAwaited: boolean) {
    const { time } = this.board;
    if (isAwaited || deadline - time[NOW] <= LONGEST_LEAP_MS) {
      time[NOW] = Math.max(time[NOW], deadline);
    }
  }

  #switchTo(thread: number) {
    if (thread === this.me) return;
    this.switches++;
    this.passBaton(thread);
    this.awaitBaton();
  }

  passBaton(thread: number) {
    store(this.board.batons, thread, 1);
    if (thread !== this.me) notify(this.board.batons, thread);
  }

  awaitBaton() {
    const { batons } = this.board;
    while (load(batons, this.me) === 0) wait(batons, this.me, 0);
    store(batons, this.me, 0);
  }
}
