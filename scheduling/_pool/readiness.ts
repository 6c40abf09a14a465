import { RejectedExecutionError } from "../../_internal/errors.ts";
import { Cell, FAILED, FULFILLED } from "../../futures/_cell.ts";

/** What the callers of `ready()` wait for. */
export class Readiness {
  #cell: Cell | undefined;

  get isAwaited(): boolean {
    return this.#cell !== undefined;
  }

  await(): Cell {
    const cell = this.#cell ??= new Cell();
    cell.observe();
    return cell;
  }

  end(error: Error | undefined): void {
    this.#cell?.settle(error === undefined ? FULFILLED : FAILED, error);
    this.#cell = undefined;
  }

  shutdown(): void {
    if (!this.isAwaited) return;
    const message = "Cannot start the workers as the WorkerPool is shut down";
    this.end(new RejectedExecutionError(message));
  }
}
