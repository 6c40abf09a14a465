// What a primitive tells the waiting layer. A slow path is written once, as a `Request`, and is
// then driven by `waitBlocking` or by `waitAsync`.

import type { WaitOptions } from "../types.ts";
import type { Line } from "./wait_order.ts";
import { NO_BARGING, STARVING } from "./wait_table.ts";

/** What an attempt gives when the waiter has to go on waiting. */
export const NOT_YET: unique symbol = /* @__PURE__ */ Symbol("not yet");
export type Attempt<T> = T | typeof NOT_YET;

/** Tries whenever it can, and may be overtaken for ever. */
export const BARGING = 0;
/** Strict arrival order. */
export const FAIR = NO_BARGING | STARVING;
/** Becomes `STARVING` once it has waited for `STARVATION_MS`. */
export const AGEING = 1 << 8;
export { NO_BARGING };

/**
 * How long a waiter may be barged past. Barging is fast because the running thread uses the lock
 * while the unparked one waits for a core; a hand-over leaves the lock idle for that time. One
 * hand-over each millisecond costs a few percent, and bounds every wait.
 */
export const STARVATION_MS = 1;

/** A local wait queue, as its `DueTimer` sees it. */
export interface Served {
  readonly slot: number;
  unpark(): void;
  serve(limit: number, present: undefined): void;
}

/** Has a local wait queue served when its oldest waiter is due. */
export interface DueTimer {
  readonly isSet: boolean;
  setFor(oldest: { readonly request: Request<unknown> }): void;
  cancel(): void;
}

/** The state that a queue's waiters wait on. */
export interface Gate {
  /** The primitive, as messages name it. */
  readonly label: string;
  /**
   * Whether an attempt for `want` would succeed now. Any change that could make it succeed must
   * call `wake`.
   */
  admits(want: number): boolean;
  /** The order of a thread's async waiters, if that is not first in, first out. */
  readonly Line?: typeof Line;
  /**
   * For a gate that serves a thread's async waits in the order of their calls, whatever other
   * threads do: whether a newcomer has to queue behind some.
   */
  hasEarlierCalls?(options: WaitOptions | undefined): boolean;
  /** For a gate whose requests have `dueIn`. */
  newDueTimer?(local: Served): DueTimer;
  /** Called after a successful attempt, once the table's mutex is free. */
  afterGrant?(): void;
}

/** One kind of wait. Unless said otherwise, its methods run under the table's mutex. */
export interface Request<T> {
  /** Completes "Cannot … <label>". */
  readonly verb: string;
  readonly want: number;
  /** `BARGING`, `FAIR`, or `AGEING` with or without `NO_BARGING`. */
  readonly fairness: number;
  /** Throws if the wait must fail, wherever it stands in line. */
  refuse?(poisoned: boolean): void;
  /** Takes what is wanted, if it is there. Only the waiter's own thread calls it. A newcomer's `slot` is `NONE`. */
  attempt(slot: number): Attempt<T>;
  /** For a wait that time ends, and no unpark: the milliseconds until its next attempt. */
  dueIn?(slot: number): number;
  /**
   * For a blocking wait that is unparked through a word outside its table: parks there for at most
   * `ms`, without the mutex. False if there is no such word. It refuses a hopeless wait itself.
   */
  park?(ms: number): boolean;
  /** Says, for a `TimeoutError`, why the wait has not ended. */
  obstacle(): string;
  /** The public object, if an inline task that was given it could be what ends the wait. */
  readonly subject?: object;
  readonly conditionWait?: ConditionWait<T>;
  /** Called now and then, without the mutex, during a long blocking wait with no timeout. */
  checkForDeadlock?(): void;
  /** For a wait that can be part of a cycle: called when it starts to contend and has to wait. */
  onWait?(): void;
  /** Takes the place of `obstacle` for a wait that is part of a cycle. */
  cycle?(): string | undefined;
}

/**
 * Makes a wait start dormant, as on a condition. The waiter contends only after a signal, and from
 * then on it cannot time out or abort.
 */
export interface ConditionWait<T> {
  /** Which signals it waits for. Above 0. */
  readonly channel: number;
  /** Called first, in case there is no need to wait. */
  arrive?(): Attempt<T>;
  /** Called once the waiter is in the table. */
  begin?(): void;
  /** Called if it times out or is aborted before its signal. */
  abandon(): void;
}
