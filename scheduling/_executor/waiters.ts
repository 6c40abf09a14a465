import { armGiveUp } from "../../_internal/event_loop/give_up.ts";
import { keepRequestFor } from "../../_internal/event_loop/keep_request.ts";
import { LoneWait } from "../../_internal/hangs/waits.ts";
import { simulator } from "../../_internal/simulator.ts";
import { currentTask } from "../../_internal/task_context.ts";
import { type Link, LinkedList } from "../../_internal/util/linked_list.ts";
import type { WaitOptions } from "../../_internal/types.ts";

interface Waiter<T> extends Link<Waiter<T>> {
  readonly resolve: (value: T) => void;
  readonly reject: (error: unknown) => void;
  readonly disarm: (() => void) | undefined;
  readonly listed: LoneWait | undefined;
}

/** Async waiters, first come first served. Each is served or gives up, never both. */
export class WaiterQueue<T> {
  readonly #waiters = new LinkedList<Waiter<T>>();
  readonly #aim: { verb: string; label: string };

  /** Messages say that a task waits to `verb` the `label`. */
  constructor(verb: string, label: string) {
    this.#aim = { verb, label };
  }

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
      const giveUp = (reason: unknown) => {
        this.#remove(waiter);
        reject(reason);
      };
      // Only a task's wait can hold up a disposal.
      const isListed = currentTask() !== 0 && simulator() === undefined &&
        (options?.timeout ?? Infinity) === Infinity;
      const waiter: Waiter<T> = {
        previous: undefined,
        next: undefined,
        resolve,
        reject,
        disarm: armGiveUp(options, giveUp, timeoutError),
        listed: isListed
          ? new LoneWait(this.#aim, this.#aim, giveUp)
          : undefined,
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
    const waiter = this.#waiters.first!;
    waiter.disarm?.();
    this.#remove(waiter);
    return waiter;
  }

  #remove(waiter: Waiter<T>): void {
    this.#waiters.remove(waiter);
    waiter.listed?.end();
  }
}
