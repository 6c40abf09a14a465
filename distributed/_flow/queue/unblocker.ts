// Unblocks the dependents of ended stages at once. pg-boss by itself does so every few seconds.

import { pause, SECOND } from "../../_wait.ts";
import { batched } from "./batch.ts";
import { UNBLOCK, UNBLOCK_LIMIT } from "./statements.ts";
import type { Table } from "./table.ts";

type Row = { parents: string; ready: string; skipped: string | null };

/** The waits double up to this. A job that is locked for longer is left to pg-boss. */
const LONGEST_WAIT_MS = 4 * SECOND;

/**
 * A late heartbeat or another runner may have an ended job locked. So the function that this gives
 * tries again while one of the jobs that it is given was skipped.
 */
export function unblocker(
  table: () => Promise<Table>,
  onReady: () => void,
): (...ids: string[]) => Promise<void> {
  const pass = batched<void, Set<string>>(Infinity, async () => {
    while (true) {
      const [row] = await (await table()).query<Row>(UNBLOCK);
      const { parents, ready, skipped } = row!;
      if (ready === "true") onReady();
      if (Number(parents) < UNBLOCK_LIMIT) return new Set(skipped?.split(","));
    }
  });
  return async (...ids) => {
    for (let wait = 2;; wait *= 2) {
      const skipped = await pass();
      if (wait > LONGEST_WAIT_MS || !ids.some((id) => skipped.has(id))) return;
      await pause(wait);
    }
  };
}
