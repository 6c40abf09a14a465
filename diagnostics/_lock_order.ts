// Remembers which locks were asked for inside which, and finds an order that contradicts those.

import { formatSite } from "../_internal/hangs/cycles.ts";
import type { Nesting } from "../sync/_lock/tracer.ts";

/** Bounds the memory of a program that nests ever new locks. The oldest are forgotten first. */
const MOST_PAIRS = 20_000;

export class LockOrder {
  /** By the key of the outer lock, then by that of the inner. */
  readonly #nestings = new Map<string, Map<string, Nesting>>();
  #size = 0;

  /** Gives a message if `nesting` is new, and closes a ring of locks. */
  add(nesting: Nesting): string | undefined {
    const { outer, inner } = nesting;
    if (this.#nestings.get(outer.key)?.has(inner.key)) return undefined;
    const earlier = this.#path(inner.key, outer.key);
    this.#forgetOldest();
    const inside = this.#nestings.get(outer.key) ?? new Map();
    this.#nestings.set(outer.key, inside.set(inner.key, nesting));
    this.#size++;
    return earlier &&
      `Lock order: these locks were nested in opposite orders, which can deadlock:${
        [...earlier, nesting].map(({ thread, outer, inner }) =>
          `\n  ${thread} asked for ${inner.label}${
            formatSite(inner.at)
          } while it held ${outer.label}`
        ).join("")
      }\nTake locks in one order everywhere.`;
  }

  #forgetOldest(): void {
    for (const [key, inside] of this.#nestings) {
      if (this.#size < MOST_PAIRS) return;
      this.#nestings.delete(key);
      this.#size -= inside.size;
    }
  }

  /** The fewest nestings that lead from one lock to the other. */
  #path(from: string, to: string): Nesting[] | undefined {
    const reachedBy = new Map<string, Nesting | undefined>([[from, undefined]]);
    for (const key of reachedBy.keys()) {
      if (reachedBy.has(to)) break;
      for (const [next, nesting] of this.#nestings.get(key) ?? []) {
        if (!reachedBy.has(next)) reachedBy.set(next, nesting);
      }
    }
    const path: Nesting[] = [];
    for (
      let step = reachedBy.get(to);
      step;
      step = reachedBy.get(step.outer.key)
    ) {
      path.unshift(step);
    }
    return path.length > 0 ? path : undefined;
  }
}
