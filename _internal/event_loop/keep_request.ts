import { workEndsWithRequest } from "../runtime/platform.ts";
import { RequestTie } from "./request_tie.ts";

function ignore(): void {}

/** `wait`, made safe on workerd, which kills a request that waits only for what another will do. */
export function keepRequestFor<T>(wait: Promise<T>): Promise<T> {
  if (!workEndsWithRequest()) return wait;
  try {
    const tie = new RequestTie(ignore, ignore);
    return wait.finally(() => tie.end());
  } catch {
    // Timers throw while a module loads, when there is no request to keep.
    return wait;
  }
}
