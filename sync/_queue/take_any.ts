// Taking one value from whichever of several queues has one.
//
// An async call waits in every queue's line, and the first attempt that succeeds decides it.
// A blocked thread can park on only one word, so it uses the queues' `anyParker` (see state.ts).

import {
  createTimeoutError,
  DeadlockError,
  QueueClosedError,
} from "../../_internal/errors.ts";
import { armGiveUp } from "../../_internal/event_loop/give_up.ts";
import { spinUntil } from "../../_internal/parking/spin.ts";
import {
  inlineModeHint,
  isAbortedSync,
  waitBlocking,
} from "../../_internal/parking/wait_blocking.ts";
import { localWork } from "../../_internal/runtime/thread.ts";
import { WaitQueue } from "../../_internal/parking/wait_queue.ts";
import {
  type Attempt,
  BARGING,
  type Gate,
  NOT_YET,
  type Request,
} from "../../_internal/parking/wait_request.ts";
import { PASSED } from "../../_internal/parking/wait_table.ts";
import { simulator } from "../../_internal/simulator.ts";
import type { SyncWaitOptions, WaitOptions } from "../../_internal/types.ts";
import { PARKER_COUNT, PARKER_ID, type QueueState } from "./state.ts";

/** Where queues have different parkers, polls are a tenth of the time waited apart, within these. */
const SHORTEST_POLL_MS = 0.05;
const LONGEST_POLL_MS = 10;
/** More labels than this would bury the rest of a message. */
const MAX_LABELS = 4;

const WITHDRAWN = /* @__PURE__ */ Symbol("withdrawn");

/** Numbers this thread's choices, so that the queue that was chosen longest ago can go first. */
let choices = 0;

interface Taken {
  index: number;
  value: unknown;
}

/** One call's queues. */
class Selection implements Gate {
  readonly states: QueueState[];
  readonly verb = "take from";

  constructor(states: QueueState[]) {
    this.states = states;
  }

  get label(): string {
    const labels = this.states.slice(0, MAX_LABELS).map(({ label }) => label);
    const rest = this.states.length - labels.length;
    return `any of ${labels.join(", ")}${rest > 0 ? ` and ${rest} more` : ""}`;
  }

  admits(): boolean {
    return false;
  }

  obstacle(): string {
    return "each is empty";
  }

  closedError(): QueueClosedError {
    return new QueueClosedError(
      `Cannot ${this.verb} ${this.label} as each is closed and empty`,
    );
  }

  chosen(index: number, value: unknown): Taken {
    this.states[index]!.chosenAt = ++choices;
    return { index, value };
  }

  /** Takes from the queue that was chosen longest ago, among those that `hasValue` picks. */
  tryTake(hasValue: (state: QueueState) => boolean): Attempt<Taken> {
    const { states } = this;
    for (;;) {
      let best = -1;
      for (let index = 0; index < states.length; index++) {
        const state = states[index]!;
        if (best >= 0 && state.chosenAt >= states[best]!.chosenAt) continue;
        if (hasValue(state)) best = index;
      }
      if (best < 0) break;
      const { takers, poll } = states[best]!;
      const value = takers.queue.tryOnce(poll);
      if (value !== NOT_YET) return this.chosen(best, value);
    }
    if (states.every((state) => state.isDrained)) throw this.closedError();
    return NOT_YET;
  }

  /** Tries, and again after a short spin if another thread may be about to put. */
  trySoon(
    hasValue: (state: QueueState) => boolean,
    options: WaitOptions | undefined,
  ): Attempt<Taken> {
    const taken = this.tryTake(hasValue);
    if (taken !== NOT_YET || options?.timeout === 0) return taken;
    const { states } = this;
    const spins = states.find((state) => state.isShared)?.takers.spins;
    return spins && spinUntil(spins, () => states.some(hasValue))
      ? this.tryTake(hasValue)
      : NOT_YET;
  }
}

function hasValue(state: QueueState): boolean {
  return state.size > 0;
}

/** This thread's earlier async takes come first. */
function hasSpareValue(state: QueueState): boolean {
  return !state.takers.hasEarlierCalls() && hasValue(state);
}

export function takeAny(
  states: QueueState[],
  options: WaitOptions | undefined,
): Promise<Taken> {
  const selection = new Selection(states);
  try {
    options?.signal?.throwIfAborted();
    const taken = selection.trySoon(hasSpareValue, options);
    if (taken === NOT_YET) return awaitAny(selection, options);
    const { takers, take } = states[taken.index]!;
    const outcome = takers.resolveFairly(taken);
    return simulator()?.deliver(
      takers.queue,
      take as Request<Taken>,
      outcome,
    ) ?? outcome;
  } catch (error) {
    return Promise.reject(error);
  }
}

/**
 * The others are withdrawn only after the deciding attempt has left its queue's mutex, since two
 * threads could take two such mutexes in opposite orders. Until then their attempts take nothing.
 */
function awaitAny(
  selection: Selection,
  options: WaitOptions | undefined,
): Promise<Taken> {
  const timeoutError = () =>
    createTimeoutError(
      `${selection.verb} ${selection.label}`,
      options!.timeout!,
      selection.obstacle(),
    );
  if (options?.timeout === 0) throw timeoutError();
  const withdrawal = new AbortController();
  let disarm: (() => void) | undefined;
  return new Promise<Taken>((resolve, reject) => {
    let isDecided = false;
    let open = selection.states.length;
    const fail = (reason: unknown) => {
      if (!isDecided) reject(reason);
      isDecided = true;
    };
    disarm = armGiveUp(options, fail, timeoutError);
    selection.states.forEach(({ takers, take }, index) => {
      const attempt = (slot: number) => {
        if (isDecided) return undefined;
        const value = take.attempt(slot);
        if (value === NOT_YET) return value;
        isDecided = true;
        return selection.chosen(index, value);
      };
      takers.wait({ ...take, attempt }, { signal: withdrawal.signal }).then(
        (taken) => taken && resolve(taken as Taken),
        (error) => {
          if (!(error instanceof QueueClosedError)) fail(error);
          else if (--open === 0) fail(selection.closedError());
        },
      );
    });
  }).finally(() => {
    disarm?.();
    withdrawal.abort(WITHDRAWN);
  });
}

/** It waits in a line of its own, so that its attempts hold no other queue's mutex. */
class BlockingSelection extends Selection implements Request<Taken> {
  readonly want = 0;
  readonly fairness = BARGING;
  readonly #isEndless: boolean;
  #start = 0;
  #parker: Int32Array | undefined;
  #count = 0;
  #mustPoll = false;

  constructor(states: QueueState[], options: SyncWaitOptions | undefined) {
    super(states);
    this.#isEndless = (options?.timeout ?? Infinity) === Infinity &&
      options?.signal === undefined;
  }

  /** A queue that only an inline task could fill, if no other can be filled while this thread blocks. */
  get subject(): object | undefined {
    const open = this.states.filter((state) => !state.isClosed);
    const heldUp = open.filter(({ facade }) =>
      [...localWork].some((work) => work.holdsUp?.(facade!))
    );
    return open.every((state) => !state.isShared || heldUp.includes(state))
      ? heldUp[0]?.facade
      : undefined;
  }

  /** Reads the parker, then asks for unparks, then looks: a put that it misses changes the parker. */
  attempt(): Attempt<Taken> {
    const live = this.states.filter((state) =>
      state.isShared && !state.isClosed
    );
    const parker = this.#parker = live[0]?.takers.anyParker;
    if (parker !== undefined) this.#count = Atomics.load(parker, PARKER_COUNT);
    this.#mustPoll = live.some(({ takers }) =>
      takers.anyParker![PARKER_ID] !== parker![PARKER_ID]
    );
    for (const state of live) state.watch();
    if (live.some((state) => state.isClosed)) return this.attempt();
    return this.tryTake(hasValue);
  }

  park(ms: number): boolean {
    if (this.#parker === undefined) {
      if (!this.#isEndless) return false;
      throw new DeadlockError(
        `Cannot ${this.verb} ${this.label} as ${this.obstacle()}, and only this thread has the open ones${inlineModeHint()}: use the async form`,
      );
    }
    if (this.#mustPoll) {
      const step = (performance.now() - this.#start) / 10;
      ms = Math.min(ms, Math.max(step, SHORTEST_POLL_MS), LONGEST_POLL_MS);
    }
    Atomics.wait(this.#parker, PARKER_COUNT, this.#count, ms);
    return true;
  }

  /** Its places in the queues' lines hold nobody up. They are there to be counted. */
  block(options: SyncWaitOptions | undefined): Taken {
    const places: [WaitQueue, number][] = [];
    try {
      for (const { takers: { queue } } of this.states) {
        queue.exclusive(() => {
          const slot = queue.occupy(this, PASSED);
          queue.table.setActive(slot, 1, queue.table.takeTicket(), 0);
          places.push([queue, slot]);
        });
      }
      this.#start = performance.now();
      return waitBlocking(new WaitQueue(this), this, options);
    } finally {
      for (const [queue, slot] of places) {
        queue.exclusive(() => queue.table.vacate(slot));
      }
    }
  }
}

export function takeAnySync(
  states: QueueState[],
  options: SyncWaitOptions | undefined,
): Taken {
  if (isAbortedSync(options?.signal)) throw options.signal.reason;
  const taken = new Selection(states).trySoon(hasValue, options);
  return taken === NOT_YET
    ? new BlockingSelection(states, options).block(options)
    : taken;
}
