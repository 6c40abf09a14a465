import { CANCELLED, cellOf, FULFILLED, PENDING } from "./_cell.ts";

/** What `console.log` shows for a future. Looking does not count as observing a failure. */
export function inspectFuture(
  this: object,
  depth: number | null,
  options: object,
  inspect: (value: unknown, options: object) => string,
): string {
  const cell = cellOf(this);
  if (cell === undefined || (depth ?? 0) < 0) return "[CompletableFuture]";
  if (cell.state === PENDING) return "CompletableFuture { <pending> }";
  if (cell.state === CANCELLED) return "CompletableFuture { <cancelled> }";
  const state = cell.state === FULFILLED ? "completed" : "failed";
  // A value can contain its own future, and the runtime's check for cycles does not reach in here.
  if (showing.has(this)) return "[Circular]";
  showing.add(this);
  try {
    const value = inspect(cell.value, {
      ...options,
      depth: depth === null ? null : depth - 1,
    });
    return `CompletableFuture { <${state}> ${value} }`;
  } finally {
    showing.delete(this);
  }
}

const showing = new Set<object>();
