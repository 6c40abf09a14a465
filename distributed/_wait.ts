// Waiting on a network, where a call that is under way cannot be taken back.

import { armGiveUp } from "../_internal/event_loop/give_up.ts";
import { startTimer } from "../_internal/event_loop/timer.ts";
import type { WaitOptions } from "../_internal/types.ts";

export const SECOND = 1000;
export const DAY = 86_400 * SECOND;

export function ignore(): void {}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const wake = () => {
      timer.cancel();
      signal?.removeEventListener("abort", wake);
      resolve();
    };
    const timer = startTimer(ms, wake);
    signal?.addEventListener("abort", wake);
  });
}

/**
 * Runs `work` until the caller gives up, which aborts the signal that `work` was given. A value
 * that arrives after that goes to `discard`. A timeout of 0 is left to `work`, to try once.
 */
export function untilGivenUp<T>(
  options: WaitOptions | undefined,
  timeoutError: () => Error,
  work: (signal: AbortSignal) => Promise<T>,
  discard?: (late: T) => void,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const { timeout, signal } = options ?? {};
    signal?.throwIfAborted();
    const controller = new AbortController();
    const disarm = armGiveUp(
      { timeout: timeout || undefined, signal },
      (reason) => {
        reject(reason);
        controller.abort(reason);
      },
      timeoutError,
    );
    work(controller.signal).then((value) => {
      disarm?.();
      if (controller.signal.aborted) discard?.(value);
      else resolve(value);
    }, (error) => {
      disarm?.();
      reject(error);
    });
  });
}

/** Calls `setUp` on first use, and again only if it failed. */
export function lazily<T>(setUp: () => Promise<T>): () => Promise<T> {
  let done: Promise<T> | undefined;
  return () =>
    done ??= setUp().catch((error) => {
      done = undefined;
      throw error;
    });
}
