// Drives a request by blocking the thread.

import { checkWaitOptions } from "../check.ts";
import { DeadlockError } from "../errors.ts";
import { observers } from "../hangs/monitor.ts";
import { BlockedWait, LISTED_AFTER_MS } from "../hangs/waits.ts";
import { canBlock, monotonicTime, newSharedWord } from "../runtime/platform.ts";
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
import {
  NONE,
  PASSED,
  STARVING,
  UNPARKED,
  type WaitTable,
} from "./wait_table.ts";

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
  return [...localWork].find((work) => work.hint)?.hint ?? "";
}

function refuseIfHopeless(
  { gate, table }: WaitQueue,
  request: Request<unknown>,
  timeout: number,
  signal: AbortSignal | undefined,
): void {
  const { verb, subject, dueIn, park } = request;
  const refusal = (cause: string) =>
    `Cannot ${verb} ${gate.label} as ${cause}: use the async form`;
  for (const work of localWork) {
    const cause = subject && work.holdsUp?.(subject);
    if (cause) throw new DeadlockError(refusal(cause));
  }
  if (!canBlock()) {
    throw new TypeError(refusal("this runtime forbids this thread to block"));
  }
  const isAlone = simulator() || !(signal || table.isShared || park);
  if (timeout === Infinity && dueIn === undefined && isAlone) {
    throw new DeadlockError(refusal(
      `${request.obstacle()}, and only this thread has it${inlineModeHint()}`,
    ));
  }
}

/** Sees to what cannot unpark a blocked thread. Gives how long the thread may park before it must again. */
function pollPools(signal: AbortSignal | undefined): number {
  let ms = signal || workerRole() ? CANCELLATION_INTERVAL_MS : Infinity;
  workerRole()?.reapKilled?.();
  for (const work of localWork) {
    if (work.pump === undefined) continue;
    work.pump();
    ms = PUMP_INTERVAL_MS;
  }
  return ms;
}

function parkInSlot(
  table: WaitTable,
  slot: number,
  parker: number,
  ms: number,
): void {
  const index = table.parkerIndex(slot);
  if (table.isShared) Atomics.wait(table.words, index, parker, ms);
  else if (table.words[index] === parker) {
    idleParker ??= newSharedWord();
    Atomics.wait(idleParker, 0, 0, ms);
  }
}

/** Waits until `request` succeeds, and gives its result. The options have been checked. */
export function waitBlocking<T>(
  queue: WaitQueue,
  request: Request<T>,
  options: SyncWaitOptions | undefined,
): T {
  const { table } = queue;
  const { conditionWait, fairness } = request;
  let timeout = options?.timeout ?? Infinity;
  let signal: AbortSignal | undefined = options?.signal;
  let isDormant = conditionWait !== undefined;
  let slot = NONE;
  let start = 0;
  let waited = 0;
  let parker = 0;
  let parkLimit = 0;
  let listed: BlockedWait | undefined;

  /** Under the mutex: tries once, then takes a place in line. */
  function arrive(): Attempt<T> {
    queue.passOverLocalQueues();
    const result = queue.look(request, NONE);
    if (result !== NOT_YET) return result;
    simulator()?.noteBlocked(queue);
    if (timeout === 0) giveUp(queue.timeoutError(request, 0));
    refuseIfHopeless(queue, request, timeout, signal);
    slot = queue.occupy(request, fairness & FAIR);
    const ticket = table.takeTicket();
    table.setActive(slot, isDormant ? 0 : 1, ticket, request.want);
    table.setDormant(slot, isDormant ? 1 : 0, ticket);
    prepareToPark();
    conditionWait?.begin?.();
    return NOT_YET;
  }

  function prepareToPark(): void {
    parker = table.parker(slot);
    parkLimit = Math.min(
      simulator() ? Infinity : queue.parkLimit(slot, (fairness & AGEING) !== 0),
      request.dueIn?.(slot) ?? Infinity,
    );
  }

  function park(): void {
    let ms = Math.min(parkLimit, timeout - waited, pollPools(signal));
    if (request.checkForDeadlock && timeout === Infinity && !isDormant) {
      if (waited >= FIRST_DEADLOCK_CHECK_MS) request.checkForDeadlock();
      else ms = Math.min(ms, FIRST_DEADLOCK_CHECK_MS);
    }
    if (simulator() === undefined) ms = Math.min(ms, checkForHangs());
    if (!request.park?.(ms)) parkInSlot(table, slot, parker, ms);
    waited = monotonicTime() - start;
  }

  /** Gives how long it may park before the next check. */
  function checkForHangs(): number {
    if (waited < LISTED_AFTER_MS) {
      return request.onWait || observers.size > 0 ? LISTED_AFTER_MS : Infinity;
    }
    listed ??= new BlockedWait(queue.gate, request, start);
    listed.isTimed = timeout !== Infinity;
    listed.ticket = table.ticket(slot);
    listed.isDormant = isDormant;
    request.onWait?.();
    const ms = listed.check();
    return listed.failure === undefined ? ms : 0;
  }

  /** Under the mutex: tries from its place in line, and gives up if it is time to. */
  function look(interruption: Error | undefined): Attempt<T> {
    table.unmark(slot, UNPARKED | PASSED);
    queue.passOverLocalQueues();
    if (isDormant && table.dormant(slot) === 0) {
      isDormant = false;
      timeout = Infinity;
      signal = undefined;
    }
    if (signal?.aborted) giveUp(signal.reason);
    if (!isDormant) {
      const result = queue.look(request, slot);
      if (result !== NOT_YET) {
        vacate();
        return result;
      }
      if (fairness & AGEING && waited >= STARVATION_MS) {
        table.mark(slot, STARVING);
      }
    }
    if (interruption !== undefined) giveUp(interruption);
    if (waited >= timeout) giveUp(queue.timeoutError(request, timeout));
    prepareToPark();
    return NOT_YET;
  }

  /** Called in the critical section that found the waiter unsignalled, so that no signal is lost. */
  function giveUp(reason: unknown): never {
    vacate();
    if (isDormant) conditionWait!.abandon();
    throw reason;
  }

  function vacate(): void {
    if (slot !== NONE) table.vacate(slot);
    slot = NONE;
  }

  if (isAbortedSync(signal)) queue.exclusive(() => giveUp(signal!.reason));
  try {
    let result = queue.exclusive(arrive);
    if (result === NOT_YET) start = monotonicTime();
    while (result === NOT_YET) {
      park();
      // Before the mutex is taken, since an abort runs the signal's listeners.
      isAbortedSync(signal);
      const interruption = workerRole()?.interruption() ?? listed?.failure;
      result = queue.exclusive(() => look(interruption));
    }
    return result;
  } finally {
    if (slot !== NONE) queue.exclusive(vacate);
    listed?.end();
  }
}
