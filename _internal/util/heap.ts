/** What a node carries to be in a `DeadlineHeap`. */
export interface HeapNode {
  /** The node's place in the heap; -1 outside it. */
  index: number;
}

/**
 * A binary heap, earliest deadline first. Most deadlines are withdrawn before they come, so
 * removing a node only leaves a hole under its key, and holes are cleared away in bulk. For the
 * same reason a new node waits at the end, unsorted, for as long as the root comes before it.
 */
export class DeadlineHeap<T extends HeapNode> {
  readonly #nodes: (T | undefined)[] = [];
  readonly #deadlines: number[] = [];
  readonly #orders: number[] = [];
  #size = 0;
  /** How many places from the start are in heap order. */
  #sorted = 0;
  /** Equal deadlines leave in the order in which they came. */
  #pushes = 0;

  get size(): number {
    return this.#size;
  }

  get first(): T | undefined {
    if (this.#size === 0) return undefined;
    while (this.#nodes[0] === undefined) {
      this.#sort();
      const last = --this.#sorted;
      this.#swap(0, last);
      this.#nodes.pop();
      this.#deadlines.pop();
      this.#orders.pop();
      this.#sink(0);
    }
    return this.#nodes[0];
  }

  push(node: T, deadline: number): void {
    node.index = this.#nodes.push(node) - 1;
    this.#deadlines.push(deadline);
    this.#orders.push(this.#pushes++);
    this.#size++;
    if (deadline < this.#deadlines[0]!) this.#sort();
  }

  /** The node must be in this heap. */
  deadlineOf(node: T): number {
    return this.#deadlines[node.index]!;
  }

  /** The node must be in this heap. */
  remove(node: T): void {
    this.#nodes[node.index] = undefined;
    node.index = -1;
    if (--this.#size * 4 < this.#nodes.length) this.#dropHoles();
  }

  #sort(): void {
    for (; this.#sorted < this.#nodes.length; this.#sorted++) {
      let index = this.#sorted;
      while (index > 0 && this.#precedes(index, (index - 1) >> 1)) {
        this.#swap(index, (index - 1) >> 1);
        index = (index - 1) >> 1;
      }
    }
  }

  #dropHoles(): void {
    const nodes = this.#nodes;
    for (let from = 0, to = 0; to < this.#size; from++) {
      if (nodes[from] !== undefined) this.#swap(from, to++);
    }
    nodes.length = this.#deadlines.length = this.#orders.length = this.#size;
    this.#sorted = this.#size;
    for (let i = (this.#size >> 1) - 1; i >= 0; i--) this.#sink(i);
  }

  #sink(index: number): void {
    const { length } = this.#nodes;
    for (let child; (child = 2 * index + 1) < length; index = child) {
      if (child + 1 < length && this.#precedes(child + 1, child)) child++;
      if (!this.#precedes(child, index)) return;
      this.#swap(child, index);
    }
  }

  #precedes(a: number, b: number): boolean {
    const deadlines = this.#deadlines;
    return deadlines[a]! < deadlines[b]! ||
      deadlines[a] === deadlines[b] && this.#orders[a]! < this.#orders[b]!;
  }

  #swap(a: number, b: number): void {
    const nodes = this.#nodes,
      deadlines = this.#deadlines,
      orders = this.#orders;
    const node = nodes[a], deadline = deadlines[a]!, order = orders[a]!;
    const other = nodes[a] = nodes[b];
    deadlines[a] = deadlines[b]!;
    orders[a] = orders[b]!;
    nodes[b] = node;
    deadlines[b] = deadline;
    orders[b] = order;
    if (other !== undefined) other.index = a;
    if (node !== undefined) node.index = b;
  }
}
