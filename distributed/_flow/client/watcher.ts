// Waits for the outcomes of any number of flows, with one query for each poll.

import type { JobQueue } from "../queue/job_queue.ts";
import type { Outcome } from "../outcome.ts";
import { retryOutages } from "../../_retry.ts";
import { pause } from "../../_wait.ts";

export interface Waiter {
  /** `undefined` if the flow is no longer stored. */
  resolve(outcome: Outcome | undefined): void;
  reject(error: unknown): void;
}

export class Watcher {
  readonly #queue: JobQueue;
  readonly #waiters = new Map<string, Set<Waiter>>();
  /** Aborts when the last waiter has left. */
  #polling: AbortController | undefined;

  constructor(queue: JobQueue) {
    this.#queue = queue;
    queue.listeners.add({
      onEnded: (id, outcome) => this.#end(id, outcome),
      onChanged: (id) => {
        if (id === undefined) this.#check([...this.#waiters.keys()]);
        else if (this.#waiters.has(id)) this.#check([id]);
      },
    });
  }

  /** Gives the function that stops watching. */
  watch(id: string, waiter: Waiter): () => void {
    const waiters = this.#waiters.get(id) ?? new Set();
    this.#waiters.set(id, waiters.add(waiter));
    if (this.#polling === undefined) {
      this.#polling = new AbortController();
      this.#poll(this.#polling.signal);
    }
    // Its notification may have come already.
    if (this.#queue.notifications) this.#check([id]);
    return () => {
      if (waiters.delete(waiter) && waiters.size === 0) this.#take(id);
    };
  }

  /** Forgets every waiter. */
  stop(): void {
    for (const id of this.#waiters.keys()) this.#take(id);
  }

  #take(id: string): Waiter[] {
    const waiters = this.#waiters.get(id);
    if (waiters === undefined) return [];
    const taken = [...waiters];
    waiters.clear();
    this.#waiters.delete(id);
    if (this.#waiters.size === 0) {
      this.#polling?.abort();
      this.#polling = undefined;
    }
    return taken;
  }

  #end(id: string, outcome: Outcome | undefined): void {
    for (const waiter of this.#take(id)) waiter.resolve(outcome);
  }

  async #poll(signal: AbortSignal): Promise<void> {
    const release = this.#queue.notifications?.hold();
    if (release) signal.addEventListener("abort", release);
    while (!signal.aborted) {
      await pause(this.#queue.settings.pollInterval, signal);
      if (!signal.aborted) await this.#check([...this.#waiters.keys()]);
    }
  }

  async #check(ids: string[]): Promise<void> {
    const signal = this.#polling?.signal;
    if (signal === undefined) return;
    try {
      const states = await retryOutages(() => this.#queue.read(ids), signal);
      for (const id of ids) {
        const state = states.get(id);
        if (!state || state.outcome) this.#end(id, state?.outcome);
      }
    } catch (error) {
      if (signal.aborted) return;
      for (const id of ids) {
        for (const waiter of this.#take(id)) waiter.reject(error);
      }
    }
  }
}
