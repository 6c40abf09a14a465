// Starts the workers that a pool's calls and its `ready()` call for, and fails both when none can be had.

import { Readiness } from "../readiness.ts";
import type { CallQueue } from "./call_queue.ts";
import type { Supervisor } from "./supervisor.ts";

export class Staffing {
  readonly readiness: Readiness = new Readiness();
  readonly #size: number;
  readonly #supervisor: Supervisor;
  readonly #queue: CallQueue;
  readonly #onGrow: () => void;

  constructor(
    size: number,
    supervisor: Supervisor,
    queue: CallQueue,
    onGrow: () => void,
  ) {
    this.#size = size;
    this.#supervisor = supervisor;
    this.#queue = queue;
    this.#onGrow = onGrow;
  }

  staff(demand: number = this.#queue.size): void {
    const supervisor = this.#supervisor;
    const queue = this.#queue;
    if (this.readiness.isAwaited) demand = this.#size;
    if (!supervisor.isShortOf(demand) || queue.isStopping) return;
    supervisor.grow(demand);
    this.#onGrow();
    const obstacle = supervisor.obstacle();
    if (obstacle === undefined) return;
    if (this.readiness.isAwaited) this.readiness.end(obstacle());
    for (const part of supervisor.vacancies.splice(0).flat()) {
      queue.drop(part, obstacle());
    }
    if (supervisor.active.length === 0) queue.dropWaiting(obstacle);
  }

  checkReadiness(): void {
    if (!this.readiness.isAwaited) return;
    const ready = this.#supervisor.active.filter((worker) => worker.isReady);
    if (ready.length === this.#size) this.readiness.end(undefined);
  }
}
