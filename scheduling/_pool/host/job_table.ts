// The jobs that have left a pool's backlog, by id. A Map would do, but with every entry
// short-lived its outgrown tables keep dead jobs alive, and collecting those doubles a call's cost.

import type { CallJob } from "../job.ts";

const LAST_ID = 0x3fff_ffff;
const SMALLEST = 64;
const LARGEST_KEPT = 4096;

function emptySlots(length: number): (CallJob | undefined)[] {
  return new Array<CallJob | undefined>(length).fill(undefined);
}

/** A job is in the slot that its id's low bits name, so ids are chosen to suit the free slots. */
export class JobTable {
  size = 0;
  #slots = emptySlots(SMALLEST);
  #lastId = 0;

  /** An id for the next `add`. */
  newId(): number {
    if (2 * this.size >= this.#slots.length) this.#grow();
    const slots = this.#slots;
    let id = this.#lastId;
    do id = id === LAST_ID ? 1 : id + 1; while (
      slots[id & slots.length - 1] !== undefined
    );
    return this.#lastId = id;
  }

  add(job: CallJob, id: number): void {
    this.#slots[id & this.#slots.length - 1] = job;
    job.id = id;
    this.size++;
  }

  get(id: number): CallJob | undefined {
    const job = this.#slots[id & this.#slots.length - 1];
    return job?.id === id ? job : undefined;
  }

  delete(id: number): void {
    if (this.get(id) === undefined) return;
    this.#slots[id & this.#slots.length - 1] = undefined;
    if (--this.size === 0 && this.#slots.length > LARGEST_KEPT) {
      this.#slots = emptySlots(SMALLEST);
    }
  }

  /** Oldest first, unless ids have wrapped around. */
  toArray(): CallJob[] {
    return this.#slots.filter((job) => job !== undefined).sort((a, b) =>
      a.id - b.id
    );
  }

  #grow(): void {
    const slots = emptySlots(2 * this.#slots.length);
    for (const job of this.#slots) {
      if (job !== undefined) slots[job.id & slots.length - 1] = job;
    }
    this.#slots = slots;
  }
}
