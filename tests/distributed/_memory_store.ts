import type { LeaseStore } from "../../distributed/mod.ts";

/** A store that answers within microtasks, for tests of the client's timing under a fake clock. */
export class MemoryStore implements LeaseStore {
  holder: string | undefined;
  #expiry = 0;
  #token = 0;
  #tick = -Infinity;

  acquire(_name: string, holder: string, duration: number) {
    if (this.holder !== holder) {
      if (this.holder && Date.now() < this.#expiry) {
        return Promise.resolve(undefined);
      }
      this.#token++;
    }
    this.holder = holder;
    this.#expiry = Date.now() + duration;
    return Promise.resolve<number | undefined>(this.#token);
  }

  renew(_name: string, holder: string, duration: number) {
    if (this.holder === holder) this.#expiry = Date.now() + duration;
    return Promise.resolve(this.holder === holder);
  }

  release(_name: string, holder: string) {
    if (this.holder === holder) this.holder = undefined;
    return Promise.resolve();
  }

  hasReached(_name: string, tick: number) {
    return Promise.resolve(this.#tick >= tick);
  }

  advance(_name: string, tick: number) {
    const isNew = tick > this.#tick;
    if (isNew) this.#tick = tick;
    return Promise.resolve(isNew);
  }
}

/** Moves a fake clock in small steps, with time for promises after each. */
export async function pass(
  time: { tick(ms: number): void },
  ms: number,
  step = 10,
) {
  for (let left = ms;; left -= step) {
    for (let i = 0; i < 100; i++) await undefined;
    if (left <= 0) return;
    time.tick(Math.min(step, left));
  }
}
