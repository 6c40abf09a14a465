// Back-pressure: how many more tasks an executor can take, and the producers that wait for capacity.

import { refusal } from "../../_internal/check.ts";
import { createTimeoutError } from "../../_internal/errors.ts";
import type { WaitOptions } from "../../_internal/types.ts";
import { WaiterQueue } from "./waiters.ts";
import type { Slot } from "../types.ts";

export class Capacity {
  readonly #name: string;
  /** Never above 0 while a producer waits, so nobody barges. */
  #free: number;
  readonly #producers: WaiterQueue<Slot>;
  readonly #unusedSlots = new WeakSet<Slot>();

  constructor(name: string, limit: number) {
    this.#name = name;
    this.#free = limit;
    this.#producers = new WaiterQueue("reserve capacity in", `a ${name}`);
  }

  get hasWaiters(): boolean {
    return this.#producers.size > 0;
  }

  checkSlot(action: string, slot: Slot): void {
    if (this.#unusedSlots.has(slot)) return;
    const rule =
      `slot must be an unused one from this ${this.#name}'s reserve()`;
    throw new TypeError(refusal(action, rule, slot));
  }

  /** Takes the capacity that `slot` reserves, or else free capacity. False if there is none. */
  take(slot: Slot | undefined): boolean {
    if (slot !== undefined && this.#unusedSlots.delete(slot)) return true;
    if (this.#free === 0) return false;
    this.#free--;
    return true;
  }

  give(): void {
    if (this.#producers.size === 0) this.#free++;
    else this.#producers.serve(this.#newSlot());
  }

  reserve(options: WaitOptions | undefined): Promise<Slot> {
    if (this.take(undefined)) return Promise.resolve(this.#newSlot());
    return this.#producers.wait(
      options,
      () =>
        createTimeoutError(
          `reserve capacity in the ${this.#name}`,
          options!.timeout!,
          "it is full",
        ),
    );
  }

  refuseWaiters(error: () => Error): void {
    if (this.#producers.size > 0) this.#producers.failAll(error());
  }

  #newSlot(): Slot {
    const slot: Slot = {
      [Symbol.dispose]: () => {
        if (this.#unusedSlots.delete(slot)) this.give();
      },
    };
    this.#unusedSlots.add(slot);
    return slot;
  }
}
