// The order in which the async waiters of one local wait queue are served.

import { DeadlineHeap, type HeapNode } from "../util/heap.ts";
import { type Link, LinkedList } from "../util/linked_list.ts";

interface Gate {
  admits(want: number): boolean;
}

export interface InLine<W> extends Link<W> {
  readonly want: number;
}

/** First in, first out. */
export class Line<W extends InLine<W>> extends LinkedList<W> {
  /** The smallest `want` that would let a waiter go on. The line must not be empty. */
  get want(): number {
    return this.first!.want;
  }

  /** The waiter that should try next. */
  candidate(_gate: Gate): W | undefined {
    return this.first;
  }
}

/** The oldest waiter if the state admits it, and otherwise the one that wants least. */
export class OvertakingLine<W extends InLine<W>> extends Line<W> {
  readonly #byWant = new DeadlineHeap<HeapNode & { waiter: W }>();
  readonly #nodes = new Map<W, HeapNode & { waiter: W }>();

  override get want(): number {
    return this.#byWant.first!.waiter.want;
  }

  override candidate(gate: Gate): W | undefined {
    const oldest = this.first;
    return oldest === undefined || gate.admits(oldest.want)
      ? oldest
      : this.#byWant.first!.waiter;
  }

  override push(waiter: W): void {
    super.push(waiter);
    const node = { index: -1, waiter };
    this.#nodes.set(waiter, node);
    this.#byWant.push(node, waiter.want);
  }

  override remove(waiter: W): boolean {
    if (!super.remove(waiter)) return false;
    this.#byWant.remove(this.#nodes.get(waiter)!);
    this.#nodes.delete(waiter);
    return true;
  }
}
