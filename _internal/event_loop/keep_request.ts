import { workEndsWithRequest } from "../runtime/platform.ts";
import { simulator } from "../simulator.ts";
import { RequestTie } from "./request_tie.ts";

function ignore(): void {}

/**
 * `wait`, made safe on workerd, which kills a request that waits only for what another will do.
 * A simulation takes note of it, in case it never ends.
 */
export function keepRequestFor<T>(wait: Promise<T>): Promise<T> {
  if (!workEndsWithRequest()) return simulator()?.noteWait(wait) ?? wait;
  try {
    const tie = new RequestTie(ignore, ignore);
    return wait.finally(() => tie.end());
  } catch {
    // Timers throw while a module loads, when there is no request to keep.
    return wait;
  }
}
