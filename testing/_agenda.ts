// The steps that a run could take next, and its virtual time.
//
// Time moves only to the deadline of a timer, and not past the limit of a step that is ready.
// A grant or a task's start takes no time, and a pause up to `maxPause`.

import { DeadlineHeap, type HeapNode } from "../_internal/util/heap.ts";
import type { Candidate, Strategy } from "./_strategy.ts";
import type { Actor } from "./_tasks.ts";

/** After this many steps at one instant, a loop is taken to be polling for the time to pass. */
const STEPS_PER_INSTANT = 1000;
/** A busy loop on the clock sees a millisecond pass after this many readings. */
const READINGS_PER_MS = 1000;

export class Step implements Candidate, HeapNode {
  index = -1;
  timesPassed = 0;
  /** The time by which it must be taken, once it is ready. */
  limit = 0;
  isTimer = false;
  readonly actor: Actor;
  readonly text: string;
  readonly take: () => void;
  /** The steps of one sequence keep their order. */
  readonly sequence: unknown;

  constructor(
    actor: Actor,
    text: string,
    take: () => void,
    sequence?: unknown,
  ) {
    this.actor = actor;
    this.text = text;
    this.take = take;
    this.sequence = sequence;
  }

  get owner(): object {
    return this.actor.task ?? this.actor;
  }
}

export class Agenda {
  /** Milliseconds since the run began. */
  now = 0;
  readonly #strategy: Strategy;
  readonly #ready = new Set<Step>();
  readonly #timers = new DeadlineHeap<Step>();
  #stepsThisInstant = 0;
  #readings = 0;

  constructor(strategy: Strategy) {
    this.#strategy = strategy;
  }

  get isEmpty(): boolean {
    return this.#ready.size + this.#timers.size === 0;
  }

  /** `now`, for the code under test. */
  read(): number {
    if (++this.#readings % READINGS_PER_MS === 0) this.now++;
    return this.now;
  }

  /** Makes `step` ready. It may be left for up to `ms`. */
  add(step: Step, ms = 0): void {
    step.limit = this.now + ms;
    this.#ready.add(step);
  }

  addTimer(step: Step, deadline: number): void {
    step.isTimer = true;
    if (deadline !== Infinity) this.#timers.push(step, deadline);
  }

  remove(step: Step): void {
    if (step.index >= 0) this.#timers.remove(step);
    else this.#ready.delete(step);
  }

  /** Chooses a step and removes it. Unless it `mayIdle`, it skips no time while nothing is ready. */
  next(mayIdle: boolean): Step | undefined {
    for (;;) {
      const candidates = this.#candidates(mayIdle);
      if (candidates.length === 0) return undefined;
      const step = this.#strategy.choose(candidates);
      if (this.#ready.delete(step)) {
        this.#readings = 0;
        if (++this.#stepsThisInstant > STEPS_PER_INSTANT) this.#useUp(step);
        return step;
      }
      this.#advanceTo(this.#timers.deadlineOf(step));
    }
  }

  #candidates(mayIdle: boolean): Step[] {
    const candidates: Step[] = [];
    const sequences = new Set<unknown>();
    let limit = mayIdle || this.#ready.size > 0 ? Infinity : this.now;
    for (const step of this.#ready) {
      limit = Math.min(
        limit,
        step.isTimer ? -1 : Math.max(step.limit, this.now),
      );
      if (sequences.has(step.sequence)) continue;
      if (step.sequence !== undefined) sequences.add(step.sequence);
      candidates.push(step);
    }
    const timer = this.#timers.first;
    if (timer && this.#timers.deadlineOf(timer) <= limit) {
      candidates.push(timer);
    }
    return candidates;
  }

  #advanceTo(deadline: number): void {
    if (deadline > this.now) {
      this.now = deadline;
      this.#stepsThisInstant = 0;
    }
    for (let timer; (timer = this.#timers.first);) {
      if (this.#timers.deadlineOf(timer) > deadline) break;
      this.#timers.remove(timer);
      this.add(timer);
    }
  }

  /** Lets `step` take all the time that it may, up to the next timer. */
  #useUp(step: Step): void {
    const timer = this.#timers.first;
    const end = Math.min(
      step.limit,
      timer ? this.#timers.deadlineOf(timer) : Infinity,
    );
    if (end !== Infinity) this.now = Math.max(this.now, end);
  }
}
