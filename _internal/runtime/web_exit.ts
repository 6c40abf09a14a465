// Closing a Web Worker so that its thread ends, and no more of its code runs without its locks.
//
// After `close()`, code runs on for a moment on Deno, and to the end of the task in a browser.
// On Deno 2.9, `close()` in a microtask then stops only the microtasks. The rest of that turn of the
// event loop still runs: ticks, the listeners of sockets, immediates. A second `close()` does nothing.
// So a tick is queued that stops the thread from outside a microtask, which ends the turn.

import { denoCore, newSharedWord } from "./platform.ts";

/** Unwinds the stack, with no `catch` or `finally`. Outside Deno it waits to be terminated. */
function halt(): never {
  denoCore()?.reportUnhandledException?.("It was stopped as it was ending");
  const never = newSharedWord();
  while (true) Atomics.wait(never, 0, 0);
}

/**
 * Calls `last`, and then the runtime's own `close`. A stop from outside may cut it short anywhere, so
 * the turn's end is arranged first, and it may be called again.
 */
export function closeAfter(last: () => void, close: () => void): never {
  const core = denoCore();
  // Its hook runs before each tick, so the ticks that are queued already do not.
  core?.setAsyncHooksEmit?.(halt, halt, halt);
  core?.queueNextTick?.({ callback: halt });
  try {
    last();
  } finally {
    close();
    halt();
  }
}
