import { nextTick } from "node:process";
import { setImmediate } from "node:timers";
import { denoCore } from "../../../_internal/runtime/platform.ts";
import { webLocks } from "../../../_internal/runtime/workers.ts";
import { defineTasks, type Lock } from "../../../mod.ts";

const ENDS = {
  close: () => close(),
  exit: () => Deno.exit(1),
  throw: () =>
    queueMicrotask(() => {
      throw new Error("boom");
    }),
};

/** Ends the worker as a stop does that has escaped from its script: past all handlers, with Deno's words. */
function dieOfStrayStop() {
  setTimeout(() =>
    denoCore()!.reportUnhandledException!(new Error("execution terminated"))
  );
  return new Promise<never>(() => {});
}

export default defineTasks(import.meta.url, {
  /** Dies in the microtask of an op, after which Deno goes on with its turn. */
  async dieWithCallbacks(
    end: keyof typeof ENDS,
    lock: Lock,
    writes: Int32Array,
  ) {
    await lock.lock();
    await Deno.stat(import.meta.filename!);
    for (const queue of [setImmediate, nextTick]) {
      queue(() => Atomics.add(writes, 0, 1));
    }
    ENDS[end]();
    return new Promise<never>(() => {});
  },
  *spin() {
    while (true);
  },
  dieOfStrayStop,
}, {
  /** Holds a Web Lock, which the runtime frees when the thread has ended. */
  init: (name: string) =>
    name === "stray" ? dieOfStrayStop() : webLocks() &&
      new Promise<void>((held) =>
        webLocks()!.request(name, () => new Promise(() => held()))
      ),
});
