import { nextTick } from "node:process";
import { setImmediate } from "node:timers";
import { denoCore } from "../../../_internal/runtime/platform.ts";
import { workerScope } from "../../../_internal/runtime/worker_scope.ts";
import { webLocks } from "../../../_internal/runtime/workers.ts";
import { defineTasks, type Lock } from "../../../mod.ts";
import { Outbox } from "../../../scheduling/_pool/worker/outbox.ts";

const ENDS = {
  close: () => close(),
  exit: () => Deno.exit(1),
  throw: () =>
    queueMicrotask(() => {
      throw new Error("boom");
    }),
};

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
  // deno-lint-ignore require-yield
  *spin() {
    while (true);
  },
  /** Ends the worker as a stop does that has escaped from its script: past all handlers, with Deno's words. */
  dieOfStrayStop(ms: number, dying: Int32Array) {
    setTimeout(() => {
      Atomics.store(dying, 0, 1);
      Atomics.notify(dying, 0);
      denoCore()!.reportUnhandledException!(new Error("execution terminated"));
    }, ms);
    return new Promise<never>(() => {});
  },
  /** Loops the first time that the worker's end comes to `step`, until the hardTimeout stops it there. */
  closeSlowly(step: "last words" | "farewell", lock: Lock) {
    lock.lockSync();
    let isFirst = true;
    const stall = () => {
      if (!isFirst) return;
      isFirst = false;
      while (true);
    };
    if (step === "last words") Outbox.prototype.sendLastWords = stall as never;
    else {
      const scope = workerScope()!;
      const { post } = scope;
      scope.post = (message) => (stall(), post(message));
    }
    close();
  },
}, {
  /** Holds a Web Lock, which the runtime frees when the thread has ended. */
  init: (name: string) =>
    webLocks() &&
    new Promise<void>((held) =>
      webLocks()!.request(name, () => new Promise(() => held()))
    ),
});
