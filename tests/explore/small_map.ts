// A tiny SharedMap, with a known seed, so that keys collide in every run alike.

import { Entry } from "../../sync/_map/entry.ts";
import { precedes } from "../../sync/_map/groups.ts";
import { HASH } from "../../sync/_map/layout.ts";
import { SharedMap, type SharedMapOptions } from "../../sync/mod.ts";

// deno-lint-ignore no-explicit-any
export type SmallMap = SharedMap<number, any>;

export function smallMap(options?: SharedMapOptions): SmallMap {
  const { getRandomValues } = crypto;
  crypto.getRandomValues = (zeros) => zeros;
  const map = new SharedMap<number>({ maxTotalBytes: 1088, ...options });
  // Its memory is made on first use.
  map.clear();
  crypto.getRandomValues = getRandomValues;
  map.toHandle();
  return map;
}

/** Of the two stripes, the hash's top bit picks one, and its low bits a bucket. They come in the order of its list. */
export function keysOfOneBucket(stripe: number, count: number, group?: number) {
  const entry = new Entry();
  const keys = [];
  for (let key = 0; keys.length < count; key++) {
    entry.setKey(key, 0, 0);
    const hash = entry.words[HASH];
    if (group !== undefined && (hash >>> 10 & 1) !== group) continue;
    if (hash >>> 31 === stripe && (hash & 0x3ff) < 64) keys.push([key, hash]);
  }
  return keys.sort(([, a], [, b]) => precedes(a, b) ? -1 : 1).map(([key]) =>
    key
  );
}

export const [A, B, C] = keysOfOneBucket(1, 3);
/** In the other stripe. */
export const [FAR] = keysOfOneBucket(0, 1);

// When their stripe gets a second group, the first keys stay and the others move to it.
export const [STAYS, SPLITS] = keysOfOneBucket(1, 2, 0);
export const [MOVES, ...BYSTANDERS] = keysOfOneBucket(1, 4, 1);

/** One that is large enough for its index to grow, which it does when `SPLITS` is added. */
export function aboutToSplit(value: unknown) {
  const map = smallMap({ maxTotalBytes: 2048 });
  for (const key of BYSTANDERS) map.set(key, 0);
  return map.set(STAYS, value).set(MOVES, value);
}

/** The same memory, as another thread has it. */
export function twin<M extends SmallMap>(map: M) {
  const handle = { ...map.toHandle(), id: `0@${crypto.randomUUID()}` };
  return SharedMap.fromHandle(handle) as M;
}

/** One letter, often enough to take two cells. */
export function text(letter: string) {
  return letter.repeat(40);
}

/** How many one-cell entries an empty one holds. */
export const CAPACITY = 10;

/** Replaces the contents with as many small entries as fit, and counts them. */
export function refill(map: SmallMap) {
  map.clear();
  for (let count = 0;; count++) {
    try {
      map.set(-1 - count, count);
    } catch (error) {
      if (error instanceof RangeError) return count;
      throw error;
    }
  }
}
