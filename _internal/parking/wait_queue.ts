// Whose turn it is, and whom to wake.
//
// Nothing is ever handed to a sleeping waiter. It is rung, and takes what it wants for itself, so
// it is granted or refused but never both, and one that cannot run holds nothing. Order comes from
// who may try: not while an earlier DUE waiter contends, nor, for a POLITE one, any earlier waiter.
//
// No wake-up is lost because every critical section ends in `#settle`, which sets QUEUED before it
// reads the state. A release either comes before that read, or sees QUEUED and calls `wake`.

import { TimeoutError } from "../errors.ts";
import { workerRole } from "../runtime/thread.ts";
import {
  type Attempt,
  type Gate,
  NOT_YET,
  PATIENCE_MS,
  type Request,
} from "./wait_request.ts";
import {
  ASYNC,
  DUE,
  FIRST_SLOT,
  isEarlier,
  MAX_SLOTS,
  NONE,
  PASSED,
  POLITE,
  RUNG,
  SLOT_WORDS,
  SPOILED,
  WaitTable,
} from "./wait_table.ts";

/** How long a rung waiter may keep others waiting. A blocked one is late only if it was killed. */
const ASYNC_GRACE_MS = 40;
const BLOCKING_GRACE_MS = 1000;
/** How often a sleeper looks unasked: behind an async waiter, which may stall, and otherwise. */
const WATCHFUL_SLEEP_MS = 20;
const LONGEST_SLEEP_MS = 200;

/** The async waiters of this thread that share a slot. */
export interface LocalLane {
  readonly slot: number;
  /** Has the lane look at the state soon. */
  ring(): void;
  /** Marks the slot DUE if its oldest waiter has waited long enough. */
  age(): void;
  /** Takes note of the signals that its dormant waiters have had. */
  collectSignals(): void;
  /** Keeps watch for rings from other threads. */
  watch(): void;
}

/** What a dead thread left in a table. */
export interface Remains {
  /** It was killed in a critical section. */
  readonly wasInside: boolean;
  readonly places: { channel: number; active: number; dormant: number }[];
}

export class WaitQueue {
  readonly gate: Gate;
  readonly table: WaitTable = new WaitTable(workerRole()?.id);
  /** This thread's lanes, oldest first. */
  readonly lanes: LocalLane[] = [];
  #depth = 0;
  #granted = false;
  /** A loop of `tryOnce` keeps this thread's own lanes from running, so it may pass them too. */
  #isPolling = false;
  #bellsToRing: number[] | undefined;
  /** For each slot seen holding others up: the ring that it has not answered, and since when. */
  #suspects: Map<number, { round: number; since: number }> | undefined;

  constructor(gate: Gate) {
    this.gate = gate;
  }

  share(): SharedArrayBuffer {
    const buffer = this.table.share();
    for (const lane of this.lanes) lane.watch();
    return buffer;
  }

  adopt(buffer: SharedArrayBuffer, member: number | undefined): void {
    this.table.adopt(buffer, member);
  }

  /** Starts a critical section. They nest. */
  enter(): void {
    if (this.#depth === 0) this.table.lock();
    this.#depth++;
  }

  /** Ends a critical section, and wakes whoever can now go on. */
  exit(): void {
    if (--this.#depth > 0) return;
    try {
      this.#settle();
    } finally {
      this.table.unlock();
    }
    // Only now, or the woken thread would run straight into the mutex.
    while (this.#bellsToRing?.length) {
      Atomics.notify(this.table.words, this.#bellsToRing.pop()!);
    }
    if (this.#granted) {
      this.#granted = false;
      this.gate.afterGrant?.();
    }
  }

  exclusive<T>(fn: () => T): T {
    this.enter();
    try {
      return fn();
    } finally {
      this.exit();
    }
  }

  /** To be called after a change of state that found QUEUED set. */
  wake(): void {
    this.enter();
    for (const lane of this.lanes) lane.age();
    this.exit();
  }

  /** Makes every contending waiter look, whatever its place. */
  wakeAll(): void {
    this.exclusive(() => {
      for (const slot of this.#slots()) {
        if (this.table.active(slot) > 0) this.#ring(slot);
      }
    });
  }

  /** One attempt by a newcomer, which respects the waiters' order. */
  tryOnce<T>(request: Request<T>): Attempt<T> {
    this.enter();
    this.#isPolling = true;
    try {
      return this.look(request, NONE);
    } finally {
      this.#isPolling = false;
      this.exit();
    }
  }

  /** Under the mutex: an attempt from `slot`'s place in line, or from the back for `NONE`. */
  look<T>(request: Request<T>, slot: number): Attempt<T> {
    if (slot === NONE && request.vigil !== undefined) {
      return request.vigil.arrive?.() ?? NOT_YET;
    }
    request.refuse?.(slot !== NONE && this.table.is(slot, SPOILED));
    if (!this.#isTurnOf(request, slot)) return NOT_YET;
    const result = request.attempt();
    if (result !== NOT_YET) this.#granted = true;
    return result;
  }

  #isTurnOf(request: Request<unknown>, own: number): boolean {
    const table = this.table;
    const polite = (request.manners & POLITE) !== 0;
    for (
      let slot = FIRST_SLOT, end = table.end;
      slot < end;
      slot += SLOT_WORDS
    ) {
      if (!table.contends(slot) || !table.isAhead(slot, own)) continue;
      if (!polite && !table.is(slot, DUE)) continue;
      if (
        !this.gate.admits(request.want) || !this.#passOverStalled(own)
      ) return false;
      return this.#isTurnOf(request, own);
    }
    return true;
  }

  /** Passes over the slots ahead that have left a ring unanswered for too long. True if any has. */
  #passOverStalled(own: number): boolean {
    const table = this.table;
    let passed = false;
    for (
      let slot = FIRST_SLOT, end = table.end;
      slot < end;
      slot += SLOT_WORDS
    ) {
      if (
        !table.contends(slot) || !table.is(slot, RUNG) ||
        !table.isAhead(slot, own)
      ) continue;
      if (!this.#isPolling && this.#laneAt(slot) !== undefined) continue;
      const round = table.round(slot);
      const now = performance.now();
      const suspect = (this.#suspects ??= new Map()).get(slot);
      if (suspect?.round !== round) {
        this.#suspects.set(slot, { round, since: now });
      } else if (
        now - suspect.since >=
          (table.is(slot, ASYNC) ? ASYNC_GRACE_MS : BLOCKING_GRACE_MS)
      ) {
        table.mark(slot, PASSED);
        passed = true;
      }
    }
    return passed;
  }

  /** Under the mutex: this thread is about to block, so nobody should wait for its lanes. */
  passOverOwnLanes(): void {
    for (const { slot } of this.lanes) {
      if (this.table.active(slot) === 0) continue;
      this.#ring(slot);
      this.table.mark(slot, PASSED);
    }
  }

  /** Under the mutex. */
  occupy(request: Request<unknown>, flags: number): number {
    const slot = this.table.occupy(flags, request.vigil?.channel ?? 0);
    if (slot !== NONE) return slot;
    throw new RangeError(
      `Cannot ${request.verb} ${this.gate.label} as all of its ${MAX_SLOTS} places for waiters are taken: each blocked thread takes one, as does each condition that a thread awaits`,
    );
  }

  /** Under the mutex: how long the occupant of `own` may sleep if nobody rings. */
  sleepLimit(own: number, isAgeing: boolean): number {
    const table = this.table;
    if (table.active(own) === 0) return LONGEST_SLEEP_MS;
    if (isAgeing && !table.is(own, DUE)) return PATIENCE_MS;
    for (
      let slot = FIRST_SLOT, end = table.end;
      slot < end;
      slot += SLOT_WORDS
    ) {
      if (
        table.active(slot) > 0 && table.is(slot, ASYNC) &&
        table.isAhead(slot, own)
      ) {
        return WATCHFUL_SLEEP_MS;
      }
    }
    return LONGEST_SLEEP_MS;
  }

  timeoutError(request: Request<unknown>, timeout: number): TimeoutError {
    return new TimeoutError(
      `Cannot ${request.verb} ${this.gate.label} within ${timeout} ms as ${request.obstacle()}`,
    );
  }

  /**
   * Rings the first blocked waiter that could go on, and the async ones ahead of it, whose threads
   * may be busy. Whoever is rung settles again after its look, which carries the wake-up onwards.
   */
  #settle(): void {
    const table = this.table;
    const end = table.end;
    let first = NONE;
    let firstDue = NONE;
    let sleepers = 0;
    for (let slot = FIRST_SLOT; slot < end; slot += SLOT_WORDS) {
      if (!table.contends(slot)) continue;
      if (table.isAhead(slot, first)) first = slot;
      if (table.is(slot, DUE) && table.isAhead(slot, firstDue)) firstDue = slot;
      if (!table.is(slot, RUNG)) sleepers++;
    }
    let blocked = NONE;
    if (sleepers > 0) {
      table.setQueued(true);
      for (let slot = FIRST_SLOT; slot < end; slot += SLOT_WORDS) {
        if (table.is(slot, ASYNC) || !table.isAhead(slot, blocked)) continue;
        if (this.#couldGo(slot, first, firstDue)) blocked = slot;
      }
      if (blocked !== NONE) this.#ring(blocked);
      for (let slot = FIRST_SLOT; slot < end; slot += SLOT_WORDS) {
        if (
          !table.is(slot, ASYNC) || table.is(slot, RUNG) ||
          !table.isAhead(slot, blocked)
        ) continue;
        if (!this.#couldGo(slot, first, firstDue)) continue;
        this.#ring(slot);
        sleepers--;
      }
    }
    // While a blocked waiter is on its way to settle again, running threads keep the fast path.
    table.setQueued(firstDue !== NONE || (sleepers > 0 && blocked === NONE));
  }

  #couldGo(slot: number, first: number, firstDue: number): boolean {
    const table = this.table;
    if (!table.contends(slot)) return false;
    const leader = table.is(slot, POLITE) ? first : firstDue;
    if (leader !== NONE && table.isAhead(leader, slot)) return false;
    return this.gate.admits(table.want(slot));
  }

  #ring(slot: number): void {
    const table = this.table;
    if (table.is(slot, RUNG)) return;
    table.markRung(slot);
    const lane = this.#laneAt(slot);
    if (lane !== undefined) return lane.ring();
    const bell = table.bellIndex(slot);
    Atomics.add(table.words, bell, 1);
    (this.#bellsToRing ??= []).push(bell);
  }

  #laneAt(slot: number): LocalLane | undefined {
    for (const lane of this.lanes) if (lane.slot === slot) return lane;
    return undefined;
  }

  /** Makes the oldest dormant waiter on `channel` contend. */
  signal(channel: number): void {
    this.enter();
    const table = this.table;
    let oldest = NONE;
    for (
      let slot = FIRST_SLOT, end = table.end;
      slot < end;
      slot += SLOT_WORDS
    ) {
      if (
        table.dormant(slot) === 0 || table.channel(slot) !== channel
      ) continue;
      if (
        oldest === NONE ||
        isEarlier(table.dormantTicket(slot), table.dormantTicket(oldest))
      ) {
        oldest = slot;
      }
    }
    if (oldest !== NONE) this.#activate(oldest, 1);
    this.exit();
  }

  /** Makes all dormant waiters contend, oldest first: those on `channel`, or on every one. */
  signalAll(channel: number | undefined, spoiled: boolean): void {
    const table = this.table;
    this.exclusive(() => {
      const slots = this.dormantSlots(channel);
      slots.sort((a, b) => table.dormantTicket(a) - table.dormantTicket(b) | 0);
      for (const slot of slots) {
        if (spoiled) table.mark(slot, SPOILED);
        this.#activate(slot, table.dormant(slot));
      }
    });
  }

  #activate(slot: number, count: number): void {
    this.table.activate(slot, count);
    this.#laneAt(slot)?.collectSignals();
    // It went to sleep for long, not knowing that it would be behind a waiter that may stall.
    if (this.sleepLimit(slot, false) < LONGEST_SLEEP_MS) this.#ring(slot);
  }

  /** Under the mutex. */
  dormantSlots(channel: number | undefined): number[] {
    const table = this.table;
    return this.#slots().filter((slot) =>
      table.dormant(slot) > 0 &&
      (channel === undefined || table.channel(slot) === channel)
    );
  }

  /** Contending waiters on all threads. */
  get length(): number {
    return this.exclusive(() =>
      this.#slots().reduce((n, slot) => n + this.table.active(slot), 0)
    );
  }

  dormantCount(channel: number): number {
    return this.exclusive(() =>
      this.dormantSlots(channel).reduce(
        (n, slot) => n + this.table.dormant(slot),
        0,
      )
    );
  }

  /** Drops the places of a dead thread, and lets `repair` deal with what it held or waited on. */
  reap(dead: number, repair?: (remains: Remains) => void): void {
    const table = this.table;
    const wasInside = table.breakLockOf(dead);
    this.exclusive(() => {
      const slots = this.#slots().filter((slot) =>
        table.occupant(slot) === dead
      );
      const places = slots.map((slot) => ({
        channel: table.channel(slot),
        active: table.active(slot),
        dormant: table.dormant(slot),
      }));
      for (const slot of slots) table.vacate(slot);
      repair?.({ wasInside, places });
    });
  }

  #slots(): number[] {
    const slots: number[] = [];
    for (
      let slot = FIRST_SLOT, end = this.table.end;
      slot < end;
      slot += SLOT_WORDS
    ) {
      if (this.table.occupant(slot) !== 0) slots.push(slot);
    }
    return slots;
  }
}
