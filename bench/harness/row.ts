// What a row of the table is made of.

/** The name of this library in each group. */
export const OURS = "Latchwork";

/** Sets a contender up. Whatever it starts is put on `stack`. */
export type Setup<T> = (stack: AsyncDisposableStack) => T | Promise<T>;

/** A bound on our figure, or on its ratio to the figure of the floor `against`. */
export type Target =
  | { against: string; atMost: number }
  | { against: string; faster: number }
  | { under: number }
  /** Our growth from a tenth of the size, over that of the floor `growsLike`. */
  | { growsLike: string; atMost: number };

/** The name of a contender's run at a tenth of the size, in a row about growth. */
export function atATenth(contender: string): string {
  return `${contender} at a tenth of the size`;
}

export interface Row<T = unknown> {
  /** For the command line. */
  name: string;
  /** For the table. */
  work: string;
  ours: Setup<T>;
  /** What ratios are taken against. */
  floors?: Record<string, Setup<T>>;
  /** Shown beside those. Each runs in a process of its own. */
  peers?: Record<string, Setup<T>>;
  /** Peers that cannot do this work, and why. */
  leftOut?: Record<string, string>;
  targets?: Target[];
}

export type Unit = "ns" | "bytes" | "%";

export interface Result {
  row: Row;
  unit: Unit;
  /** By contender, one figure for each round. */
  samples: Map<string, number[]>;
}

export function contendersOf<T>(row: Row<T>): Record<string, Setup<T>> {
  return { [OURS]: row.ours, ...row.floors, ...row.peers };
}

/** Fails the benchmark of a contender that gave a wrong result. */
export function check(actual: unknown, expected: unknown): void {
  if (actual !== expected) {
    throw new Error(`Wrong result: expected ${expected}, received ${actual}`);
  }
}

/** Checks that `results` are 1, 2, … `count`. */
export function checkSequence(results: unknown[], count: number): void {
  check(results.length, count);
  for (let i = 0; i < count; i++) check(results[i], i + 1);
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

export function quantile(values: number[], q: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[Math.round((sorted.length - 1) * q)]!;
}

export function median(values: number[]): number {
  return quantile(values, 0.5);
}
