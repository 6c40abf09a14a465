import { armGiveUp } from "../../_internal/event_loop/give_up.ts";
import { keepRequestFor } from "../../_internal/event_loop/keep_request.ts";
import { type Link, LinkedList } from "../../_internal/util/linked_list.ts";
import type { WaitOptions } from "../../_internal/types.ts";

interface Waiter<T> extends Link<Waiter<T>> {
  readonly resolve: (value: T) => void;
  readonly reject: (error: unknown) => void;
  disarm: (() => void) | undefined;
}

/** Async waiters, first come first served. Each is served or gives up, never both. */
export class WaiterQueue<T> {
  readonly #waiters = new LinkedList<Waiter<T>>();

  get size(): number {
    return this.#waiters.size;
  }

  /** The caller deals with a signal that has already aborted. */
  wait(
    options: WaitOptions | undefined,
    timeoutError: () => Error,
  ): Promise<T> {
    if (options?.timeout === 0) return Promise.reject(timeoutError());
    const wait = new Promise<T>((resolve, reject) => {
      const waiter: Waiter<T> = {
        previous: undefined,
        next: undefined,
        resolve,
        reject,
        disarm: armGiveUp(options, (reason) => {
          this.#waiters.remove(waiter);
          reject(reason);
        }, timeoutError),
      };
      this.#waiters.push(waiter);
    });
    return keepRequestFor(wait);
  }

  /** Gives `value` to the first waiter. There must be one. */
  serve(value: T): void {
    this.#shift().resolve(value);
  }

  failAll(error: unknown): void {
    while (this.size > 0) this.#shift().reject(error);
  }

  #shift(): Waiter<T> {
    const waiter = this.#waiters.shift()!;
    waiter.disarm?.();
    return waiter;
  }
}
