import {
  checkFunction,
  checkInteger,
  checkOptional,
  checkOptions,
} from "../_internal/check.ts";
import { createTimeoutError, TimeoutError } from "../_internal/errors.ts";
import { currentClock } from "../_internal/event_loop/timer.ts";
import { checkName, MAX_NAME_LENGTH } from "./_check.ts";
import { DAY, ignore, pause, SECOND, untilGivenUp } from "./_wait.ts";
import {
  DistributedLock,
  type DistributedLockOptions,
} from "./distributed_lock.ts";
import type { DistributedLockGuard } from "./distributed_lock_guard.ts";
import type { LeaseStore } from "./lease_store.ts";

/** Options of {@linkcode oncePerTick}. */
export interface TickOptions extends DistributedLockOptions {
  /** Names the job across the fleet. */
  name: string;
  /** Milliseconds between ticks. For an uneven schedule, the shortest gap. */
  period: number;
  /**
   * Set it when a timer fires the job every `period`, as `scheduleAtFixedRate` does, so that jitter
   * costs no tick. Leave it off for cron. Default: false.
   */
  fixedRate?: boolean;
}

const PREFIX = "tick:";
const LONGEST_POLL_MS = 250;

/**
 * Gives the function that says which tick a firing belongs to. Ticks are periods counted from the
 * Unix epoch, and start a little early, since cron fires right at their edge.
 *
 * A timer may fire at any phase, and one near an edge would jitter across it, missing one tick
 * and repeating the next. So at a fixed rate, a firing that is close enough keeps step with the
 * one before. Cron must not: on an uneven schedule, old and new instances would disagree.
 */
function tickCounter(
  period: number,
  fixedRate: boolean,
): (now: number) => number {
  const lead = Math.min(period / 10, 5 * SECOND);
  let last: { tick: number; position: number } | undefined;
  return (now) => {
    const position = (now + lead) / period;
    let tick = Math.floor(position);
    if (fixedRate && last !== undefined) {
      const inStep = last.tick + Math.round(position - last.position);
      if (position > inStep - 0.25 && position < inStep + 1.25) tick = inStep;
    }
    last = { tick, position };
    return tick * period;
  };
}

/**
 * Wraps a periodic job so that, of all the instances that fire it, one runs each tick. Give the
 * result to `Deno.cron` or a `ScheduledExecutor`.
 *
 * A tick runs at most once: it is not repeated if the job throws or its instance dies. Runs hold a
 * {@linkcode DistributedLock}, so they do not overlap; a tick waits one period for the run before
 * it, and is then skipped. The job is given a signal, which aborts with the caller's or when the
 * lease is lost, and the tick's start in epoch milliseconds.
 *
 * @throws {TypeError} If an argument has the wrong type.
 * @throws {RangeError} If the name, the period or the lease is out of range.
 * @throws {TimeoutError} From the wrapped job, if the store does not answer.
 * @throws {LeaseLostError} From the wrapped job, if the lease was lost while it ran.
 *
 * @example Usage
 * ```ts
 * import { KvLeaseStore, oncePerTick } from "@latchwork/concurrent/distributed";
 * import { assertEquals } from "@std/assert";
 *
 * using kv = await Deno.openKv(":memory:");
 * const ticks: number[] = [];
 * const instances = [1, 2, 3].map(() =>
 *   oncePerTick(new KvLeaseStore(kv), (_signal, tick) => ticks.push(tick), {
 *     name: "digest",
 *     period: 3_600_000,
 *   })
 * );
 * await Promise.all(instances.map((fire) => fire()));
 * assertEquals(ticks.length, 1);
 * ```
 */
export function oncePerTick(
  store: LeaseStore,
  job: (signal: AbortSignal, tick: number) => unknown,
  options: TickOptions,
): (signal?: AbortSignal) => Promise<void> {
  const action = "wrap a job";
  checkFunction(action, "job", job);
  checkOptions(action, options ?? null);
  const { period, lease, fixedRate = false } = options;
  checkName(action, "name", options.name, MAX_NAME_LENGTH - PREFIX.length);
  checkInteger(action, "period", period, 1, 366 * DAY);
  checkOptional(action, "fixedRate", fixedRate, "boolean");
  const name = PREFIX + options.name;
  const lock = new DistributedLock(store, name, { lease });
  const tickAt = tickCounter(period, fixedRate);
  // The limit is long, so that a short period survives a slow store.
  const timeout = Math.max(period, 30 * SECOND);
  const silent = () =>
    createTimeoutError(`claim "${name}"`, timeout, "the store is silent");
  const release = (guard: DistributedLockGuard | undefined) =>
    guard?.unlock().catch(ignore);
  const tryLock = (signal: AbortSignal) =>
    lock.lock({ timeout: 0, signal }).catch((error) => {
      if (!(error instanceof TimeoutError)) throw error;
      return undefined;
    });

  /** Gives no guard if the tick is taken, or the run before it lasts another period. */
  async function lockFor(tick: number, signal: AbortSignal | undefined) {
    const clock = currentClock();
    const end = clock.now() + period;
    const wait = { signal, timeout };
    const isTaken = async () => await store.hasReached(name, tick);
    for (let poll = 8; !await untilGivenUp(wait, silent, isTaken); poll *= 2) {
      const guard = await untilGivenUp(wait, silent, tryLock, release);
      const left = end - clock.now();
      if (guard !== undefined || left <= 0) return guard;
      await pause(Math.min(poll, LONGEST_POLL_MS, left), signal);
    }
    return undefined;
  }

  return async (argument) => {
    // Other schedulers pass arguments of their own.
    const signal = argument instanceof AbortSignal ? argument : undefined;
    const tick = tickAt(Date.now());
    // The claim cannot be undone, so it comes last: failing before it leaves the tick to the others.
    const guard = await lockFor(tick, signal);
    if (guard === undefined) return;
    try {
      signal?.throwIfAborted();
      const claim = async () => await store.advance(name, tick);
      if (await untilGivenUp({ timeout }, silent, claim)) {
        const signals = signal ? [signal, guard.signal] : [guard.signal];
        await job(AbortSignal.any(signals), tick);
      }
    } catch (error) {
      await release(guard);
      throw error;
    }
    await guard.unlock();
  };
}
