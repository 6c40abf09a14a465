// What runs on the workers.

import { createHash } from "node:crypto";
import { defineTasks, type ReentrantLock } from "@latchwork/concurrent";

/** Counts in shared memory, and the lock that keeps them in step. */
export interface Totals {
  lock: ReentrantLock;
  counts: Float64Array;
}

export const FILES = 0;
export const BYTES = 1;

const chunk = new Uint8Array(1024 * 1024);

export default defineTasks(import.meta.url, {
  /** Hashes a file a chunk at a time. One that cannot be read is an outcome, not a failure. */
  hash(
    path: string,
    { lock, counts }: Totals,
  ): { path: string; digest?: string; problem?: string } {
    try {
      using file = Deno.openSync(path);
      const hash = createHash("sha256");
      for (let size: number | null; (size = file.readSync(chunk)) !== null;) {
        hash.update(chunk.subarray(0, size));
        lock.withLockSync(() => counts[BYTES] += size!);
      }
      lock.withLockSync(() => counts[FILES]++);
      return { path, digest: hash.digest("hex") };
    } catch (error) {
      return { path, problem: (error as Error).message };
    }
  },
});
