// A future's outcome as a plain promise.

import { TimeoutError } from "../_internal/errors.ts";
import { armGiveUp } from "../_internal/give_up.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { type Cell, type Dependent, FULFILLED, PENDING } from "./_cell.ts";

class Waiter implements Dependent {
  previous: Dependent | undefined = undefined;
  next: Dependent | undefined = undefined;
  readonly resolve: (value: unknown) => void;
  readonly reject: (error: unknown) => void;
  disarm: (() => void) | undefined = undefined;

  constructor(resolve: Waiter["resolve"], reject: Waiter["reject"]) {
    this.resolve = resolve;
    this.reject = reject;
  }

  notify(source: Cell): void {
    this.disarm?.();
    if (source.state === FULFILLED) this.resolve(source.value);
    else this.reject(source.value);
  }
}

export function promiseOf(cell: Cell): Promise<unknown> {
  if (cell.state === FULFILLED) return Promise.resolve(cell.value);
  return new Promise((resolve, reject) =>
    cell.subscribe(new Waiter(resolve, reject))
  );
}

/** Like `promiseOf`, but gives up as `options` say, and then leaves nothing on the cell. */
export function waitFor(
  cell: Cell,
  options: WaitOptions | undefined,
  subject: string,
): Promise<unknown> {
  cell.observe();
  if (options?.signal?.aborted) return Promise.reject(options.signal.reason);
  if (options === undefined || cell.state !== PENDING) return promiseOf(cell);
  const { timeout } = options;
  const timeoutError = () =>
    new TimeoutError(`Timed out after ${timeout} ms waiting for ${subject}`);
  if (timeout === 0) return Promise.reject(timeoutError());
  return new Promise((resolve, reject) => {
    const waiter = new Waiter(resolve, reject);
    waiter.disarm = armGiveUp(options, (reason) => {
      cell.unsubscribe(waiter);
      reject(reason);
    }, timeoutError);
    cell.subscribe(waiter);
  });
}
