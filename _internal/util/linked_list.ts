/** What a node carries to be in one `LinkedList` at a time. */
export interface Link<T> {
  previous: T | undefined;
  next: T | undefined;
}

/** A first-in, first-out list that drops any of its nodes in constant time. */
export class LinkedList<T extends Link<T>> {
  first: T | undefined;
  last: T | undefined;
  size = 0;

  /** Appends a node that is in no list. */
  push(node: T): void {
    const last = this.last;
    node.previous = last;
    if (last === undefined) this.first = node;
    else last.next = node;
    this.last = node;
    this.size++;
  }

  /** False if the node is in no list. It must not be in another one. */
  remove(node: T): boolean {
    const { previous, next } = node;
    if (previous !== undefined) previous.next = next;
    else if (this.first === node) this.first = next;
    else return false;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    node.previous = node.next = undefined;
    this.size--;
    return true;
  }

  shift(): T | undefined {
    const node = this.first;
    if (node !== undefined) this.remove(node);
    return node;
  }

  /** A copy, for loops that change the list. */
  toArray(): T[] {
    const nodes: T[] = [];
    for (let node = this.first; node !== undefined; node = node.next) {
      nodes.push(node);
    }
    return nodes;
  }
}
