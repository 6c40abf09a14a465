// Quadratic work that the count has to notice, and other work that it has to let pass.
import { LinkedList } from "../../../_internal/util/linked_list.ts";
import futures from "../../futures/_workloads.ts";
import type { Workloads } from "./mod.ts";

const numbers = (size: number) => Array.from({ length: size }, (_, i) => i);

export default {
  "good: sort": (size) =>
    numbers(size).map((i) => i * 7919 % size).sort((a, b) => a - b),
  "good: dependents": futures["CompletableFuture drops half of its dependents"],
  async "bad: dependents in a list that searches"(size) {
    const { remove } = LinkedList.prototype;
    LinkedList.prototype.remove = function (node) {
      return this.toArray().some((other) => other === node) &&
        remove.call(this, node);
    };
    await futures["CompletableFuture drops half of its dependents"](size);
    LinkedList.prototype.remove = remove;
  },
  "bad: shift"(size) {
    for (const queue = numbers(size); queue.length > 0;) queue.shift();
  },
  "bad: splice"(size) {
    for (const queue = numbers(size); queue.length > 0;) queue.splice(0, 1);
  },
  "bad: indexOf"(size) {
    const queue = numbers(size);
    for (const item of queue) queue.indexOf(item);
  },
  "bad: spread"(size) {
    let queue: number[] = [];
    for (let i = 0; i < size / 4; i++) queue = [...queue, i];
  },
} satisfies Workloads;
