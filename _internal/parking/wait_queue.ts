// Which waiter may go next, and which to unpark.
//
// A release never hands anything to a parked waiter. It unparks the waiter, which then tries to
// acquire for itself. So a waiter is granted or refused but never both, and a waiter that cannot
// run holds nothing.
//
// Two rules keep order. No waiter may try while an earlier STARVING one contends. A NO_BARGING
// waiter may not try while any earlier one contends.
//
// No wake-up is lost, because every critical section ends in `#settle`, which sets QUEUED before it
// reads the state. A release either comes before that read, or sees QUEUED and calls `wake`.

import { createTimeoutError, type TimeoutError } from "../errors.ts";
import { monotonicTime } from "../runtime/platform.ts";
import { workerRole } from "../runtime/thread.ts";
import {
  type Attempt,
  type Gate,
  NOT_YET,
  type Request,
  STARVATION_MS,
} from "./wait_request.ts";
import {
  ASYNC,
  breakLockOf,
  FIRST_SLOT,
  MAX_SLOTS,
  NO_BARGING,
  NONE,
  PASSED,
  POISONED,
  STARVING,
  UNPARKED,
  WaitTable,
} from "./wait_table.ts";

/**
 * How long an unparked waiter may take to run before others pass it. A blocked thread is that late
 * only if it was killed.
 */
const ASYNC_GRACE_MS = 40;
const BLOCKING_GRACE_MS = 1000;
/**
 * The timeouts of a park. The short one is for a waiter behind an async waiter, which may stall.
 */
const SHORT_PARK_MS = 20;
const LONGEST_PARK_MS = 200;

/** The async waiters of this thread that share a slot. */
export interface LocalWaitQueue {
  readonly slot: number;
  /** Makes its waiters try again soon. */
  unpark(): void;
  /** Marks the slot STARVING if its oldest waiter has waited long enough. */
  age(): void;
  /** Takes note of the signals that its dormant waiters have had. */
  collectSignals(): void;
  /** Parks, without blocking, until another thread unparks it. */
  watch(): void;
  /** Fails all of its waiters. */
  interrupt(reason: Error): void;
}

const NO_QUEUES: readonly LocalWaitQueue[] = [];

export class WaitQueue {
  declare readonly gate: Gate;
  readonly table: WaitTable = new WaitTable(workerRole()?.id);
  /** This thread's local wait queues, oldest first. The array is replaced, never changed. */
  localQueues: readonly LocalWaitQueue[] = NO_QUEUES;
  #depth = 0;
  #granted = false;
  /**
   * Set during `tryOnce`. A loop of those starves this thread's async waiters, so it may pass them
   * too.
   */
  #isPolling = false;
  #toNotify: number[] | undefined;
  /** For each slot that holds others up: its unpark count, and when that count was first seen. */
  #suspects: Map<number, { unparkCount: number; since: number }> | undefined;

  constructor(gate: Gate) {
    this.gate = gate;
  }

  share(buffer: SharedArrayBuffer, index?: number): SharedArrayBuffer {
    this.table.share(buffer, index);
    for (const local of this.localQueues) local.watch();
    return buffer;
  }

  removeLocalQueue(local: LocalWaitQueue): void {
    this.localQueues = this.localQueues.length === 1
      ? NO_QUEUES
      : this.localQueues.filter((other) => other !== local);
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
    // Notified after the unlock, or the woken thread would park again on the mutex.
    while (this.#toNotify?.length) {
      Atomics.notify(this.table.words, this.#toNotify.pop()!);
    }
    this.#toNotify = undefined;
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
    for (const local of this.localQueues) local.age();
    this.exit();
  }

  /** Unparks every contending waiter, whatever its place in line. */
  wakeAll(): void {
    this.exclusive(() => {
      for (const slot of this.slots()) {
        if (this.table.active(slot) > 0) this.#unpark(slot);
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
    if (slot === NONE && request.conditionWait !== undefined) {
      return request.conditionWait.arrive?.() ?? NOT_YET;
    }
    request.refuse?.(slot !== NONE && this.table.is(slot, POISONED));
    if (!this.#isTurnOf(request, slot)) return NOT_YET;
    const result = request.attempt(slot);
    if (result !== NOT_YET) this.#granted = true;
    return result;
  }

  #isTurnOf(request: Request<unknown>, own: number): boolean {
    const table = this.table;
    const neverBarges = (request.fairness & NO_BARGING) !== 0;
    for (let slot = FIRST_SLOT; slot < table.end; slot++) {
      if (!table.contends(slot) || !table.isAhead(slot, own)) continue;
      if (!neverBarges && !table.is(slot, STARVING)) continue;
      if (
        !this.gate.admits(request.want) || !this.#passOverStalled(own)
      ) return false;
      return this.#isTurnOf(request, own);
    }
    return true;
  }

  /** Passes over the slots ahead that have left an unpark unanswered for too long. True if any has. */
  #passOverStalled(own: number): boolean {
    const table = this.table;
    let passed = false;
    for (let slot = FIRST_SLOT; slot < table.end; slot++) {
      if (
        !table.contends(slot) || !table.is(slot, UNPARKED) ||
        !table.isAhead(slot, own)
      ) continue;
      if (!this.#isPolling && this.#localQueueAt(slot) !== undefined) continue;
      const unparkCount = table.unparkCount(slot);
      const now = monotonicTime();
      const suspect = (this.#suspects ??= new Map()).get(slot);
      if (suspect?.unparkCount !== unparkCount) {
        this.#suspects.set(slot, { unparkCount, since: now });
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

  /**
   * Under the mutex: lets others pass this thread's async waiters, as the thread is about to block.
   */
  passOverLocalQueues(): void {
    for (const { slot } of this.localQueues) {
      if (this.table.active(slot) === 0) continue;
      this.#unpark(slot);
      this.table.mark(slot, PASSED);
    }
  }

  /** Under the mutex. */
  occupy(request: Request<unknown>, flags: number): number {
    const slot = this.table.occupy(flags, request.conditionWait?.channel ?? 0);
    if (slot !== NONE) return slot;
    throw new RangeError(
      `Cannot ${request.verb} ${this.gate.label} as all of its ${MAX_SLOTS} places for waiters are taken: each blocked thread takes one, as does each condition that a thread awaits`,
    );
  }

  /** Under the mutex: the timeout for the next park of the waiter in slot `own`. */
  parkLimit(own: number, isAgeing: boolean): number {
    const table = this.table;
    if (table.active(own) === 0) return LONGEST_PARK_MS;
    if (isAgeing && !table.is(own, STARVING)) return STARVATION_MS;
    for (let slot = FIRST_SLOT; slot < table.end; slot++) {
      if (
        table.active(slot) > 0 && table.is(slot, ASYNC) &&
        table.isAhead(slot, own)
      ) {
        return SHORT_PARK_MS;
      }
    }
    return LONGEST_PARK_MS;
  }

  timeoutError(request: Request<unknown>, timeout: number): TimeoutError {
    return createTimeoutError(
      `${request.verb} ${this.gate.label}`,
      timeout,
      timeout > 0 && request.cycle?.() || request.obstacle(),
    );
  }

  /**
   * Unparks the first blocked waiter that could go on. It also unparks the async waiters ahead of
   * that one, since their threads may be too busy to run them. Each unparked waiter ends its
   * attempt here too, and so passes the wake-up on.
   */
  #settle(): void {
    const table = this.table;
    const end = table.end;
    let first = NONE;
    let firstStarving = NONE;
    let parked = 0;
    for (let slot = FIRST_SLOT; slot < end; slot++) {
      if (!table.contends(slot)) continue;
      if (table.isAhead(slot, first)) first = slot;
      if (table.is(slot, STARVING) && table.isAhead(slot, firstStarving)) {
        firstStarving = slot;
      }
      if (!table.is(slot, UNPARKED)) parked++;
    }
    let blocked = NONE;
    if (parked > 0) {
      table.setQueued(true);
      for (let slot = FIRST_SLOT; slot < end; slot++) {
        if (table.is(slot, ASYNC) || !table.isAhead(slot, blocked)) continue;
        if (this.#couldGo(slot, first, firstStarving)) blocked = slot;
      }
      if (blocked !== NONE) this.#unpark(blocked);
      for (let slot = FIRST_SLOT; slot < end; slot++) {
        if (
          !table.is(slot, ASYNC) || table.is(slot, UNPARKED) ||
          !table.isAhead(slot, blocked)
        ) continue;
        if (!this.#couldGo(slot, first, firstStarving)) continue;
        this.#unpark(slot);
        parked--;
      }
    }
    // An unparked blocked waiter will set QUEUED again. Until then, running threads keep the fast
    // path.
    table.setQueued(firstStarving !== NONE || (parked > 0 && blocked === NONE));
  }

  #couldGo(slot: number, first: number, firstStarving: number): boolean {
    const table = this.table;
    if (!table.contends(slot)) return false;
    const leader = table.is(slot, NO_BARGING) ? first : firstStarving;
    if (leader !== NONE && table.isAhead(leader, slot)) return false;
    return this.gate.admits(table.want(slot));
  }

  #unpark(slot: number): void {
    const table = this.table;
    if (table.is(slot, UNPARKED)) return;
    table.markUnparked(slot);
    const local = this.#localQueueAt(slot);
    if (local !== undefined) return local.unpark();
    const parker = table.parkerIndex(slot);
    Atomics.add(table.words, parker, 1);
    (this.#toNotify ??= []).push(parker);
  }

  #localQueueAt(slot: number): LocalWaitQueue | undefined {
    for (const local of this.localQueues) if (local.slot === slot) return local;
    return undefined;
  }

  /** Makes the oldest dormant waiter on `channel` contend. */
  signal(channel: number): void {
    this.exclusive(() => {
      const [oldest] = this.dormantSlots(channel);
      if (oldest !== undefined) this.#activate(oldest, 1);
    });
  }

  /** Makes all dormant waiters contend, oldest first: those on `channel`, or on every one. */
  signalAll(channel: number | undefined, poisoned: boolean): void {
    const table = this.table;
    this.exclusive(() => {
      for (const slot of this.dormantSlots(channel)) {
        if (poisoned) table.mark(slot, POISONED);
        this.#activate(slot, table.dormant(slot));
      }
    });
  }

  #activate(slot: number, count: number): void {
    this.table.activate(slot, count);
    this.#localQueueAt(slot)?.collectSignals();
    // It parked with the long timeout, and is now behind an async waiter, which may stall.
    if (this.parkLimit(slot, false) < LONGEST_PARK_MS) this.#unpark(slot);
  }

  /** Under the mutex: oldest first. */
  dormantSlots(channel: number | undefined): number[] {
    const table = this.table;
    return this.slots().filter((slot) =>
      table.dormant(slot) > 0 &&
      (channel === undefined || table.channel(slot) === channel)
    ).sort((a, b) => table.dormantTicket(a) - table.dormantTicket(b) | 0);
  }

  /** Contending waiters on all threads. */
  get length(): number {
    return this.exclusive(() =>
      this.slots().reduce((n, slot) => n + this.table.active(slot), 0)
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

  /** Under the mutex: those that are occupied. */
  slots(): number[] {
    const slots: number[] = [];
    for (let slot = FIRST_SLOT; slot < this.table.end; slot++) {
      if (this.table.occupant(slot) !== 0) slots.push(slot);
    }
    return slots;
  }
}

// Few primitives need what follows, and a bundler drops only functions, not methods.

/** Under the mutex: the sum of what the oldest waiter wants in each slot that contends ahead of `own`. */
export function wantedAhead({ table }: WaitQueue, own: number): number {
  let sum = 0;
  for (let slot = FIRST_SLOT; slot < table.end; slot++) {
    if (table.contends(slot) && table.isAhead(slot, own)) {
      sum += table.want(slot);
    }
  }
  return sum;
}

/** Under the mutex: passes over every slot ahead of `own`, until it next looks. */
export function passOverAhead({ table }: WaitQueue, own: number): void {
  for (let slot = FIRST_SLOT; slot < table.end; slot++) {
    if (table.isAhead(slot, own)) table.mark(slot, PASSED);
  }
}

/** What a dead thread left in a table. */
export interface Remains {
  /** It was killed in a critical section. */
  readonly wasInside: boolean;
  readonly places: { channel: number; active: number; dormant: number }[];
}

/** Drops the places of a dead thread, and lets `repair` deal with what it held or waited on. */
export function reapQueue(
  queue: WaitQueue,
  dead: number,
  repair?: (remains: Remains) => void,
): void {
  const { table } = queue;
  const wasInside = breakLockOf(table, dead);
  queue.exclusive(() => {
    const slots = queue.slots().filter((slot) => table.occupant(slot) === dead);
    const places = slots.map((slot) => ({
      channel: table.channel(slot),
      active: table.active(slot),
      dormant: table.dormant(slot),
    }));
    for (const slot of slots) table.vacate(slot);
    repair?.({ wasInside, places });
  });
}
