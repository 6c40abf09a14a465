/** Adds `other` to the `suppressed` array of `error`, the one that is thrown. */
export function suppress(error: unknown, other: unknown): void {
  if (error === other) return;
  try {
    ((error as { suppressed?: unknown[] }).suppressed ??= []).push(other);
  } catch {
    // A primitive or frozen error cannot carry it, and still wins.
  }
}
