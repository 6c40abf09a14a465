// Ways to call a pool, each checking what comes back.

import type { Call } from "./pools.ts";
import { check } from "./row.ts";
import { item } from "../workers/values.ts";

/** Makes `calls` calls, each after the last has returned. */
export async function oneAtATime(
  call: Call<"increment">,
  calls: number,
): Promise<void> {
  for (let i = 0; i < calls; i++) check(await call(i), i + 1);
}

/** Makes `calls` calls, starting another whenever fewer than `width` are in flight. */
export async function numbersInFlight(
  call: Call<"increment">,
  width: number,
  calls: number,
): Promise<void> {
  let next = 0;
  await Promise.all(Array.from({ length: width }, async () => {
    while (next < calls) {
      const n = next++;
      check(await call(n), n + 1);
    }
  }));
}

/** The same with a small object each way. */
export async function objectsInFlight(
  call: Call<"restock">,
  width: number,
  calls: number,
): Promise<void> {
  let next = 0;
  await Promise.all(Array.from({ length: width }, async () => {
    while (next < calls) {
      const sent = item(next++);
      const { id, name } = await call(sent);
      check(id, sent.id + 1);
      check(name, sent.name);
    }
  }));
}
