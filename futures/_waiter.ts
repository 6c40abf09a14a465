import { createTimeoutError } from "../_internal/errors.ts";
import { armGiveUp } from "../_internal/event_loop/give_up.ts";
import { keepRequestFor } from "../_internal/event_loop/keep_request.ts";
import { knownTask } from "../_internal/task_context.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { type Cell, type Dependent, PENDING } from "./_cell.ts";
import { chain } from "./_then.ts";

/** The cell's outcome as a plain promise. Giving up as `options` say leaves nothing on the cell. `action` completes "Cannot …". */
export function waitFor(
  cell: Cell,
  options: WaitOptions | undefined,
  action: string,
): Promise<unknown> {
  cell.observe();
  if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
  if (options === undefined || cell.state !== PENDING) {
    return chain(cell, undefined, undefined);
  }
  const { timeout } = options;
  const timeoutError = () => createTimeoutError(action, timeout!);
  if (timeout === 0) return Promise.reject(timeoutError());
  const wait = new Promise((resolve, reject) => {
    const disarm = armGiveUp(options, (reason) => {
      cell.unsubscribe(waiter);
      reject(reason);
    }, timeoutError);
    const waiter: Dependent = {
      previous: undefined,
      next: undefined,
      isAwait: timeout === undefined || timeout === Infinity,
      task: knownTask(),
      notify() {
        disarm?.();
        chain(cell, resolve, reject);
      },
    };
    cell.subscribe(waiter);
  });
  return keepRequestFor(wait);
}
