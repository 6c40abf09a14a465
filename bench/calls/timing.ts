// How a load is timed, inside a process that was started for it.

import { median } from "../harness/row.ts";

/** The compiler shares the cores with the threads that it compiles for, and may need a second. */
const WARM_UP_MS = 1500;
const TIMED_MS = 300;

/** Nanoseconds for each of the `operations` of one run. */
export async function once(
  operations: number,
  run: () => unknown,
): Promise<number> {
  const start = performance.now();
  await run();
  return (performance.now() - start) * 1e6 / operations;
}

export async function warmUp(run: () => unknown): Promise<void> {
  const end = performance.now() + WARM_UP_MS;
  while (performance.now() < end) await run();
}

/** The median of several runs, after a warm-up. */
export async function hot(
  operations: number,
  run: () => unknown,
): Promise<number> {
  await warmUp(run);
  const times = [];
  const end = performance.now() + TIMED_MS;
  while (times.length < 3 || performance.now() < end) {
    times.push(await once(operations, run));
  }
  return median(times);
}
