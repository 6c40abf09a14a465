import { defineTasks } from "../../mod.ts";
import { ENDED, STARTED } from "./pool/tasks.ts";

export default defineTasks(import.meta.url, {
  /** Works for a moment, whatever its signal says. Number 5 fails. */
  work(number: number, _to: number, probe: Int32Array) {
    Atomics.add(probe, STARTED, 1);
    for (
      const end = performance.now() + 0.1 * number;
      performance.now() < end;
    );
    Atomics.add(probe, ENDED, 1);
    if (number === 5) throw new RangeError("five");
  },
  /** Throws the signal's reason, or else an error with `message`. */
  async throwOnAbort(probe: Int32Array, message?: string) {
    const { signal } = this;
    Atomics.add(probe, STARTED, 1);
    if (!signal.aborted) {
      await new Promise((resolve) => signal.onabort = resolve);
    }
    throw message === undefined ? signal.reason : new Error(message);
  },
});
