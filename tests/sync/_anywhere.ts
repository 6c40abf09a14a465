// What a function sent to another thread may use by name, besides the exports of `sync/`.
import { asTaskSignal } from "../../_internal/runtime/thread.ts";
import type * as sync from "../../sync/mod.ts";

// Taken on import, so that they work under a fake clock too.
const { setTimeout, setInterval, clearInterval } = globalThis;

export function sleep(ms = 0) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** Keeps the thread busy. */
export function stall(ms: number) {
  const end = performance.now() + ms;
  while (performance.now() < end);
}

export function words(count = 1) {
  return new Int32Array(new SharedArrayBuffer(4 * count));
}

export function raise(flag: Int32Array) {
  Atomics.store(flag, 0, 1);
  Atomics.notify(flag, 0);
}

export function isRaised(flag: Int32Array) {
  return Atomics.load(flag, 0) !== 0;
}

/** Stops the thread, unknown to the library, until `flag` is raised. */
export function freeze(flag: Int32Array) {
  while (!isRaised(flag)) Atomics.wait(flag, 0, 0);
}

/** Appends a byte, and the time above it, to a log made by `words`. */
export function note(log: Int32Array, value: number) {
  Atomics.store(log, Atomics.add(log, 0, 1) + 1, value | Date.now() << 8);
}

export function notes(log: Int32Array) {
  return [...log.subarray(1, Atomics.load(log, 0) + 1)].map((entry) =>
    entry & 255
  );
}

/** Guards that outlive one call to a thread. */
export const kept: Record<string, sync.LockGuard> = {};

/** The reason with which these tests abort. */
export class Aborted extends Error {
  override name = "Aborted";
}

/** How one waiter waits, and what makes it leave. */
export interface Manner {
  blocking?: boolean;
  timeout?: number;
  abort?: Int32Array;
}

/** Calls `target[method]` or its blocking twin, with the options that `manner` describes. */
export async function wait(
  { blocking, timeout, abort }: Manner,
  // deno-lint-ignore no-explicit-any
  target: any,
  method: string,
  args: unknown[] = [],
  options = {},
) {
  const controller = new AbortController();
  const poll = () =>
    abort && isRaised(abort) && controller.abort(new Aborted());
  const signal = abort && asTaskSignal(controller.signal, poll);
  const timer = abort && setInterval(poll, 1);
  try {
    return await target[blocking ? `${method}Sync` : method](...args, {
      ...options,
      timeout,
      signal,
    });
  } finally {
    clearInterval(timer);
  }
}

/** Takes the lock, logs `id`, and lets go. */
export function visit(
  manner: Manner,
  lock: sync.Lock,
  log: Int32Array,
  id: number,
) {
  return wait(manner, lock, "withLock", [() => note(log, id)]);
}

/** A repeatable stream of integers below a bound. */
export function randomInts(seed: number) {
  return (bound: number) => {
    seed = Math.imul(seed, 1664525) + 1013904223 >>> 0;
    return (seed >>> 8) % bound;
  };
}
