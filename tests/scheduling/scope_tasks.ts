import { defineTasks } from "../../mod.ts";
import { STARTED } from "./pool/tasks.ts";

export default defineTasks(import.meta.url, {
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
