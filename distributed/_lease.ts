// One hold of a DistributedLock: renewing it, and giving it up before the store would.

import { IllegalLockStateError } from "../_internal/errors.ts";
import {
  currentClock,
  startTimer,
  type Timer,
} from "../_internal/event_loop/timer.ts";
import { ignore, untilGivenUp } from "./_wait.ts";
import type { DistributedLockGuard } from "./distributed_lock_guard.ts";
import { LeaseLostError } from "./lease_lost_error.ts";
import type { LeaseStore } from "./lease_store.ts";

/** A holder trusts this much of its lease. The rest allows for late timers and drifting clocks. */
const TRUSTED_SHARE = 0.8;
/** A renewal is sent each quarter of a lease, even if the last one hangs. So three are tried before it is lost. */
const RENEWAL_SHARE = 0.25;

/** Time since it was made. It also reads the wall clock, as the monotonic one stops while a machine sleeps. */
export class Stopwatch {
  readonly #clock = currentClock();
  readonly #start = this.#clock.now();
  readonly #wallStart = Date.now();

  get elapsed(): number {
    return Math.max(
      this.#clock.now() - this.#start,
      Date.now() - this.#wallStart,
    );
  }
}

export interface Terms {
  readonly store: LeaseStore;
  readonly name: string;
  readonly holder: string;
  readonly duration: number;
}

/** Frees the lease if it can. If not, the lease runs out by itself, so that is the longest wait. */
export function release(
  { store, name, holder, duration }: Terms,
): Promise<void> {
  return untilGivenUp(
    { timeout: duration },
    () => new Error("The store did not answer"),
    async () => await store.release(name, holder),
  ).catch(ignore);
}

export class Lease implements DistributedLockGuard {
  readonly token: number;
  readonly #terms: Terms;
  readonly #controller = new AbortController();
  readonly #onEnd: () => void;
  /** Started before the latest successful request was sent, so ahead of the store's own count. */
  #age: Stopwatch;
  #expiry: Timer | undefined;
  #renewal: Timer | undefined;
  #renewalError: unknown;
  #unlocked: Promise<void> | undefined;

  /** `onEnd` is called once: at the loss of the lease, or after its release. */
  constructor(terms: Terms, token: number, age: Stopwatch, onEnd: () => void) {
    this.#terms = terms;
    this.token = token;
    this.#age = age;
    this.#onEnd = onEnd;
    this.#scheduleExpiry();
    this.#scheduleRenewal(age.elapsed);
  }

  get isHeld(): boolean {
    return !this.signal.aborted;
  }

  get signal(): AbortSignal {
    // After a pause, other code can run before the overdue timer does.
    if (this.#timeLeft <= 0) this.#expire();
    return this.#controller.signal;
  }

  unlock(): Promise<void> {
    if (this.#unlocked !== undefined) {
      return Promise.reject(
        new IllegalLockStateError(
          `Cannot unlock "${this.#terms.name}" as this guard is already unlocked`,
        ),
      );
    }
    const { aborted: wasLost, reason } = this.signal;
    // In a later microtask, since the signal must abort before anyone else can acquire.
    this.#unlocked = Promise.resolve(this.#terms).then(release);
    this.#end(undefined);
    return this.#unlocked.then(() => {
      if (wasLost) throw reason;
      this.#onEnd();
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#unlocked ?? this.unlock();
  }

  get #timeLeft(): number {
    return this.#terms.duration * TRUSTED_SHARE - this.#age.elapsed;
  }

  #scheduleExpiry(): void {
    this.#expiry?.cancel();
    this.#expiry = startTimer(this.#timeLeft, () => this.#expire());
  }

  #scheduleRenewal(elapsed: number): void {
    const delay = this.#terms.duration * RENEWAL_SHARE - elapsed;
    this.#renewal = startTimer(Math.max(delay, 0), () => this.#renew());
  }

  async #renew(): Promise<void> {
    if (!this.isHeld) return;
    this.#scheduleRenewal(0);
    const { store, name, holder, duration } = this.#terms;
    const age = new Stopwatch();
    try {
      if (!await store.renew(name, holder, duration)) {
        this.#lose("it has passed to someone else");
      } else if (this.isHeld && age.elapsed < this.#age.elapsed) {
        this.#age = age;
        this.#renewalError = undefined;
        this.#scheduleExpiry();
      }
    } catch (error) {
      this.#renewalError = error;
    }
  }

  #expire(): void {
    this.#lose("it was not renewed in time", this.#renewalError);
  }

  #lose(why: string, cause?: unknown): void {
    if (this.#controller.signal.aborted) return;
    this.#end(
      new LeaseLostError(
        `Lost the lease on "${this.#terms.name}" as ${why}`,
        cause === undefined ? undefined : { cause },
      ),
    );
    this.#onEnd();
  }

  #end(reason: unknown): void {
    this.#expiry?.cancel();
    this.#renewal?.cancel();
    this.#controller.abort(reason);
  }
}
