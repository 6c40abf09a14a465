// What housekeeping needs in order to go unnoticed: timers that neither keep the process alive nor
// count as a leak in `deno test`, word of the process's end, and a console that works on any thread.

import {
  builtinModule,
  hasSharedMemory,
  isDeno,
  newSharedWord,
  setRealTimeout,
} from "./platform.ts";

interface Globals {
  WorkerGlobalScope?: unknown;
  process?: { on?(event: string, listener: () => void): void };
}

const globals = globalThis as Globals;
// Taken on import, since a fake clock replaces it.
const timeoutSignal = /* @__PURE__ */ (() => globalThis.AbortSignal?.timeout)();
const pending = new Set<AbortSignal>();

/** Calls back after `ms`, unless the process ends first. Deno lets it run before it fails a stalled top-level await. */
export function startQuietTimer(ms: number, callback: () => void): void {
  const signal = timeoutSignal.call(AbortSignal, Math.ceil(ms));
  // Node would collect the signal, and Deno's own `addEventListener` would keep the process alive.
  pending.add(signal);
  EventTarget.prototype.addEventListener.call(signal, "abort", () => {
    pending.delete(signal);
    callback();
  });
}

/**
 * A quiet timer that a stalled top-level await does not wait for. Before Deno 2.7.6 it needs another
 * event to wake it, and on a Deno with no shared memory it never goes off.
 */
export function startWeakTimer(ms: number, callback: () => void): void {
  if (!isDeno()) return startQuietTimer(ms, callback);
  if (!hasSharedMemory()) return;
  (Atomics as unknown as {
    waitAsync(...args: unknown[]): { value: Promise<unknown> };
  }).waitAsync(newSharedWord(), 0, 0, ms).value.then(callback);
}

/** Calls back whenever the process has nothing left to run. It goes on for a turn if that gives true. */
export function onIdleExit(callback: () => boolean): void {
  const listener = () => callback() && setRealTimeout(() => {}, 0);
  if (!isDeno()) return globals.process?.on?.("beforeExit", listener);
  addEventListener("beforeunload", (event) => {
    if (listener() !== false) event.preventDefault();
  });
}

function isNodeWorker(): boolean {
  return !isDeno() &&
    builtinModule<{ isMainThread: boolean }>("node:worker_threads")
        ?.isMainThread === false;
}

export function isMainThread(): boolean {
  return globals.WorkerGlobalScope === undefined && !isNodeWorker();
}

/** On Node a worker's console goes through the main thread, which may be blocked. */
export function printError(message: string): void {
  if (!isNodeWorker()) return console.error(message);
  builtinModule<{ writeSync(fd: number, text: string): void }>("node:fs")!
    .writeSync(2, `${message}\n`);
}
