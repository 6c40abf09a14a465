// What every pool runs. Each function stands alone, as one peer sends it as source text.

import type { Item } from "./values.ts";

export const work = {
  increment: (n: number) => n + 1,
  restock: (item: Item) => ({ ...item, id: item.id + 1 }),
  echo: (value: string | Uint8Array) => value,
  /** About 1 ms of arithmetic, each step waiting for the last. */
  churn: (seed: number) => {
    let x = seed + 1;
    for (let i = 0; i < 600_000; i++) {
      x ^= x << 13;
      x ^= x >>> 17;
      x ^= x << 5;
    }
    return x;
  },
};

export type TaskName = keyof typeof work;
export type Argument<K extends TaskName> = Parameters<typeof work[K]>[0];
export type Outcome<K extends TaskName> = ReturnType<typeof work[K]>;
