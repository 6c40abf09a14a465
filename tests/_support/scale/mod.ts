// Shows that work grows with its size and not with the square of it, by counting steps. A clock
// could not: it varies with the machine, and quadratic work in a built-in is fast for a long while.
import { assertEquals, assertGreater } from "@std/assert";
import { test } from "../deadline.ts";
import { deno } from "../project.ts";

const SMALL = 1000;
const LARGE = 4 * SMALL;
/** Linear work grows 4 times, n log n under 5 times, and quadratic work 16 times. */
const MOST_GROWTH = 7;

/** The default export of a module of workloads. Each does `size` of something, and checks the outcome. */
export type Workloads = Record<string, (size: number) => unknown>;

/** The workloads of `module` whose steps grow too fast, each with its two counts. */
export async function superlinear(module: string) {
  const { stdout } = await deno([
    "run",
    "-A",
    "--import-map=tests/_adapters/import_map.json",
    "tests/_support/scale/count_steps.ts",
    module,
    `${SMALL}`,
    `${LARGE}`,
  ]);
  const counts = Object.entries<number[]>(JSON.parse(stdout));
  assertGreater(counts.length, 0);
  for (const [name, [small]] of counts) assertGreater(small, SMALL / 10, name);
  return Object.fromEntries(
    counts.filter(([, [small, large]]) => large > MOST_GROWTH * small),
  );
}

/** Tests each workload of `module` at `size`, where recursion would overflow, and counts the steps of all. */
export async function testAtScale(title: string, module: string, size: number) {
  const workloads: Workloads = (await import(module)).default;
  for (const [name, workload] of Object.entries(workloads)) {
    test(`${name}, at size ${size}`, () => workload(size));
  }
  test(`${title} take steps in proportion to their work`, async () => {
    assertEquals(await superlinear(module), {});
  });
}
