// Drives a request by blocking the thread.

import { checkWaitOptions } from "../check.ts";
import { DeadlockError } from "../errors.ts";
import { observers } from "../hangs/monitor.ts";
import { BlockedWait, LISTED_AFTER_MS } from "../hangs/waits.ts";
import { canBlock } from "../runtime/platform.ts";
import { localWork, signalPoll, workerRole } from "../runtime/thread.ts";
import { simulator } from "../simulator.ts";
import type { SyncWaitOptions } from "../types.ts";
import type { WaitQueue } from "./wait_queue.ts";
import {
  AGEING,
  type Attempt,
  FAIR,
  NOT_YET,
  type Request,
  STARVATION_MS,
} from "./wait_request.ts";
import { NONE, PASSED, STARVING, UNPARKED } from "./wait_table.ts";

/** A pool or a cancellation cannot unpark a blocked thread, so the thread polls them this often. */
const PUMP_INTERVAL_MS = 1;
const CANCELLATION_INTERVAL_MS = 20;
/** Deadlock detection starts once a wait has lasted this long. */
const FIRST_DEADLOCK_CHECK_MS = 50;

let idleParker: Int32Array | undefined;

export function checkSyncWaitOptions(
  action: string,
  options: SyncWaitOptions | undefined,
): void {
  checkWaitOptions(action, options);
  if (
    options?.signal !== undefined && signalPoll(options.signal) === undefined
  ) {
    throw new TypeError(
      `Cannot ${action} as a blocked thread cannot see an ordinary signal abort: pass a pool task's this.signal, or use the async form`,
    );
  }
}

/** Whether a task's signal has aborted, without the help of the event loop. */
export function isAbortedSync(
  signal: AbortSignal | undefined,
): signal is AbortSignal {
  if (signal === undefined) return false;
  signalPoll(signal)?.();
  return signal.aborted;
}

/** A hint for the message of a wait that can never end. */
export function inlineModeHint(): string {
  for (const work of localWork) {
    if (work.holdsUp !== undefined) {
      return ", and a pool in inline mode cannot run while it blocks";
    }
  }
  return "";
}

/** Whether an inline task that cannot run while this thread blocks was given `primitive`. */
export function isHeldUpInline(primitive: object): boolean {
  return [...localWork].some((work) => work.holdsUp?.(primitive));
}

/** Waits until `request` succeeds, and gives its result. The options have been checked. */
export function waitBlocking<T>(
  queue: WaitQueue,
  request: Request<T>,
  options: SyncWaitOptions | undefined,
): T {
  if (isAbortedSync(options?.signal)) {
    queue.exclusive(() => request.conditionWait?.abandon());
    throw options.signal.reason;
  }
  const wait = new BlockingWait(queue, request, options);
  try {
    let result = wait.arrive();
    while (result === NOT_YET) {
      wait.park();
      result = wait.look();
    }
    return result;
  } finally {
    wait.leave();
  }
}

class BlockingWait<T> {
  readonly #queue: WaitQueue;
  readonly #request: Request<T>;
  #timeout: number;
  #signal: AbortSignal | undefined;
  #slot = NONE;
  #isDormant: boolean;
  #start = 0;
  #waited = 0;
  #parker = 0;
  #parkLimit = 0;
  #listed: BlockedWait | undefined;

  constructor(
    queue: WaitQueue,
    request: Request<T>,
    options: SyncWaitOptions | undefined,
  ) {
    this.#queue = queue;
    this.#request = request;
    this.#timeout = options?.timeout ?? Infinity;
    this.#signal = options?.signal;
    this.#isDormant = request.conditionWait !== undefined;
  }

  /** Tries once, then takes a place in line. */
  arrive(): Attempt<T> {
    const queue = this.#queue;
    const request = this.#request;
    const table = queue.table;
    queue.enter();
    try {
      queue.passOverLocalQueues();
      const result = queue.look(request, NONE);
      if (result !== NOT_YET) return result;
      simulator()?.noteBlocked(queue);
      if (this.#timeout === 0) this.#giveUp(queue.timeoutError(request, 0));
      this.#refuseIfHopeless();
      const slot = this.#slot = queue.occupy(request, request.fairness & FAIR);
      const ticket = table.takeTicket();
      table.setActive(slot, this.#isDormant ? 0 : 1, ticket, request.want);
      table.setDormant(slot, this.#isDormant ? 1 : 0, ticket);
      this.#prepareToPark();
      request.conditionWait?.begin?.();
    } finally {
      queue.exit();
    }
    this.#start = performance.now();
    return NOT_YET;
  }

  #refuseIfHopeless(): void {
    const { verb, subject, dueIn, park } = this.#request;
    const action = `Cannot ${verb} ${this.#queue.gate.label}`;
    if (subject !== undefined && isHeldUpInline(subject)) {
      throw new DeadlockError(
        `${action} as the wait depends on a task of a pool in inline mode, which cannot run while this thread blocks: use the async form`,
      );
    }
    if (!canBlock()) {
      throw new TypeError(
        `${action} as this runtime forbids this thread to block: use the async form`,
      );
    }
    if (
      this.#timeout === Infinity && dueIn === undefined &&
      (simulator() ||
        this.#signal === undefined && !this.#queue.table.isShared &&
          park === undefined)
    ) {
      throw new DeadlockError(
        `${action} as ${this.#request.obstacle()}, and only this thread has it${inlineModeHint()}: use the async form`,
      );
    }
  }

  #prepareToPark(): void {
    this.#parker = this.#queue.table.parker(this.#slot);
    this.#parkLimit = Math.min(
      simulator() ? Infinity : this.#queue.parkLimit(
        this.#slot,
        (this.#request.fairness & AGEING) !== 0,
      ),
      this.#request.dueIn?.(this.#slot) ?? Infinity,
    );
  }

  park(): void {
    let ms = Math.min(this.#parkLimit, this.#timeout - this.#waited);
    if (this.#signal !== undefined || workerRole() !== undefined) {
      ms = Math.min(ms, CANCELLATION_INTERVAL_MS);
    }
    workerRole()?.reapKilled?.();
    for (const work of localWork) {
      if (work.pump === undefined) continue;
      work.pump();
      ms = Math.min(ms, PUMP_INTERVAL_MS);
    }
    if (
      this.#request.checkForDeadlock !== undefined &&
      this.#timeout === Infinity &&
      !this.#isDormant
    ) {
      if (this.#waited >= FIRST_DEADLOCK_CHECK_MS) {
        this.#request.checkForDeadlock();
      } else ms = Math.min(ms, FIRST_DEADLOCK_CHECK_MS);
    }
    if (simulator() === undefined) ms = Math.min(ms, this.#checkForHangs());
    if (!this.#request.park?.(ms)) this.#parkInSlot(ms);
    this.#waited = performance.now() - this.#start;
  }

  /** Gives how long it may park before the next check. */
  #checkForHangs(): number {
    const request = this.#request;
    if (this.#waited < LISTED_AFTER_MS) {
      return request.onWait || observers.size > 0 ? LISTED_AFTER_MS : Infinity;
    }
    const listed = this.#listed ??= new BlockedWait(
      this.#queue.gate,
      request,
      this.#start,
    );
    listed.isTimed = this.#timeout !== Infinity;
    listed.ticket = this.#queue.table.ticket(this.#slot);
    listed.isDormant = this.#isDormant;
    request.onWait?.();
    const ms = listed.check();
    return listed.failure === undefined ? ms : 0;
  }

  #parkInSlot(ms: number): void {
    const table = this.#queue.table;
    const index = table.parkerIndex(this.#slot);
    if (table.isShared) Atomics.wait(table.words, index, this.#parker, ms);
    else if (table.words[index] === this.#parker) {
      Atomics.wait(
        idleParker ??= new Int32Array(new SharedArrayBuffer(4)),
        0,
        0,
        ms,
      );
    }
  }

  /** Tries from its place in line, and gives up if it is time to. */
  look(): Attempt<T> {
    const queue = this.#queue;
    const request = this.#request;
    const table = queue.table;
    const slot = this.#slot;
    // Before the mutex is taken, since an abort runs the signal's listeners.
    isAbortedSync(this.#signal);
    const interruption = workerRole()?.interruption() ?? this.#listed?.failure;
    queue.enter();
    try {
      table.unmark(slot, UNPARKED | PASSED);
      queue.passOverLocalQueues();
      if (this.#isDormant && table.dormant(slot) === 0) {
        this.#isDormant = false;
        this.#timeout = Infinity;
        this.#signal = undefined;
      }
      if (this.#signal?.aborted) this.#giveUp(this.#signal.reason);
      if (!this.#isDormant) {
        const result = queue.look(request, slot);
        if (result !== NOT_YET) {
          this.#vacate();
          return result;
        }
        if (request.fairness & AGEING && this.#waited >= STARVATION_MS) {
          table.mark(slot, STARVING);
        }
      }
      if (interruption !== undefined) this.#giveUp(interruption);
      if (this.#waited >= this.#timeout) {
        this.#giveUp(queue.timeoutError(request, this.#timeout));
      }
      this.#prepareToPark();
      return NOT_YET;
    } finally {
      queue.exit();
    }
  }

  /**
   * Called in the critical section that found the waiter unsignalled, so that no signal is lost.
   */
  #giveUp(reason: unknown): never {
    this.#vacate();
    if (this.#isDormant) this.#request.conditionWait!.abandon();
    throw reason;
  }

  #vacate(): void {
    if (this.#slot !== NONE) this.#queue.table.vacate(this.#slot);
    this.#slot = NONE;
  }

  leave(): void {
    if (this.#slot !== NONE) this.#queue.exclusive(() => this.#vacate());
    this.#listed?.end();
  }
}
