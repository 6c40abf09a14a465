// How well a SharedMap that evicts keeps what is asked for most.

import { SharedMap } from "../../sync/mod.ts";

const KEYS = 100_000;
const REQUESTS = 300_000;

/** Keys of which the nth is asked for in proportion to 1 / n ** skew. The same in every run. */
function zipfLoad(skew: number): Int32Array {
  let sum = 0;
  const sums = Float64Array.from(
    { length: KEYS },
    (_, n) => sum += (n + 1) ** -skew,
  );
  let state = 1;
  return Int32Array.from({ length: REQUESTS }, () => {
    state = state * 48_271 % 0x7fff_ffff;
    const drawn = state / 0x7fff_ffff * sum;
    let [low, high] = [0, KEYS - 1];
    while (low < high) {
      const middle = low + high >> 1;
      if (sums[middle]! < drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  });
}

/** In per cent, after a third of the load has warmed the cache. */
function missRate(load: Int32Array, request: (key: number) => boolean): number {
  load.subarray(0, REQUESTS / 3).forEach(request);
  const counted = load.subarray(REQUESTS / 3);
  return 100 * counted.filter((key) => !request(key)).length / counted.length;
}

/** The miss rates of a map, and of an exact LRU cache of as many entries. */
export function missRates(
  skew: number,
  maxTotalBytes: number,
): { map: number; lru: number } {
  const load = zipfLoad(skew);
  const cache = new SharedMap<number, number>({ maxTotalBytes, evict: true });
  const map = missRate(load, (key) => {
    if (cache.get(key) === key) return true;
    cache.set(key, key);
    return false;
  });
  const capacity = cache.size;
  const recent = new Set<number>();
  const oldestFirst = recent.values();
  const lru = missRate(load, (key) => {
    const isHit = recent.delete(key);
    recent.add(key);
    if (recent.size > capacity) recent.delete(oldestFirst.next().value!);
    return isHit;
  });
  return { map, lru };
}
