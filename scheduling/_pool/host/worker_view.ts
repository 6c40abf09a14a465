// A worker, as checks for hangs and dumps see it.

import { checkInterval, observers } from "../../../_internal/hangs/monitor.ts";
import { newestOf } from "../../../sync/_lock/cycle_check.ts";
import type { WorkerView } from "../../_executor/views.ts";
import { Bulletin } from "../transport/bulletin.ts";

/** For a new worker, which joins any watch that is on. */
export function newBulletin(): Bulletin {
  const bulletin = new Bulletin();
  if (observers.size > 0) bulletin.interval = checkInterval();
  return bulletin;
}

export function viewOfWorker(
  { bulletin, name, threadId }: {
    bulletin: Bulletin;
    name: string;
    threadId: number;
  },
): WorkerView {
  const { waits = [], foreign = [], holds = [], nestings = [] } =
    bulletin.board.read()[0] ?? {};
  return {
    name,
    threadId,
    waits: newestOf(waits),
    foreign,
    holds,
    nestings,
    observe: (interval) => bulletin.interval = interval,
    breakWait: (id) => bulletin.victim = Number(id.split(":")[1]),
  };
}
