/** What a node carries to be in a `DeadlineHeap`. */
export interface HeapNode {
  readonly deadline: number;
  /** Breaks ties: lower goes first. */
  readonly order: number;
  /** The node's place in the heap; -1 outside it. */
  index: number;
}

function precedes(a: HeapNode, b: HeapNode): boolean {
  return a.deadline < b.deadline ||
    a.deadline === b.deadline && a.order < b.order;
}

/** A binary heap, earliest deadline first, that drops any of its nodes in logarithmic time. */
export class DeadlineHeap<T extends HeapNode> {
  readonly #nodes: T[] = [];

  get first(): T | undefined {
    return this.#nodes[0];
  }

  push(node: T): void {
    this.#rise(node, this.#nodes.push(node) - 1);
  }

  /** The node must be in this heap. */
  remove(node: T): void {
    const nodes = this.#nodes;
    const last = nodes.pop()!;
    if (last !== node) this.#rise(last, this.#sinkGap(node.index));
    node.index = -1;
    // `pop` alone keeps the array's memory.
    if (nodes.length === 0) nodes.length = 0;
  }

  /** Moves a gap down to a leaf, where the node that fills it most likely belongs. */
  #sinkGap(index: number): number {
    const nodes = this.#nodes;
    for (let child; (child = 2 * index + 1) < nodes.length; index = child) {
      if (
        child + 1 < nodes.length && precedes(nodes[child + 1]!, nodes[child]!)
      ) child++;
      this.#place(nodes[child]!, index);
    }
    return index;
  }

  #rise(node: T, index: number): void {
    while (index > 0) {
      const parentIndex = (index - 1) >> 1;
      const parent = this.#nodes[parentIndex]!;
      if (!precedes(node, parent)) break;
      this.#place(parent, index);
      index = parentIndex;
    }
    this.#place(node, index);
  }

  #place(node: T, index: number): void {
    this.#nodes[index] = node;
    node.index = index;
  }
}
