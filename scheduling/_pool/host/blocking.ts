// `callSync` on workers: the calling thread does the pool's work while it waits.

import { createTimeoutError } from "../../../_internal/errors.ts";
import {
  type Aim,
  BlockedWait,
  LISTED_AFTER_MS,
} from "../../../_internal/hangs/waits.ts";
import { cycleCause, watchForCycles } from "../../../sync/_lock/cycle_check.ts";
import { isAbortedSync } from "../../../_internal/parking/wait_blocking.ts";
import { canBlock } from "../../../_internal/runtime/platform.ts";
import { startsWhileBlocked } from "../../../_internal/runtime/workers.ts";
import { localWork, workerRole } from "../../../_internal/runtime/thread.ts";
import type { SyncWaitOptions } from "../../../_internal/types.ts";
import { CANCELLED, FAILED } from "../../../futures/_cell.ts";
import type { CallJob } from "../job.ts";
import type { Poller } from "../transport/poller.ts";
import type { Supervisor } from "./supervisor.ts";

/** Nothing unparks this thread for a death, a cancellation or another pool, so it looks this often. */
const LOOK_MS = 1;

/** Throws if no result could come while this thread blocks. */
export function checkBlocking(action: string, supervisor: Supervisor): void {
  if (!canBlock()) {
    throw new TypeError(
      `Cannot ${action} as this runtime forbids this thread to block: use submit`,
    );
  }
  if (
    !supervisor.active.some((worker) => worker.isReady) &&
    !supervisor.isShutdown && !startsWhileBlocked()
  ) {
    throw new TypeError(
      `Cannot ${action} as the pool has no worker, and this browser starts none while this thread blocks: await pool.ready() first, and keep the workers with idleTimeout: Infinity`,
    );
  }
}

/** Blocks until the job's future has settled. `noticeDeaths` stands in for the workers' messages. */
export function blockUntilDone(
  job: CallJob,
  options: SyncWaitOptions | undefined,
  poller: Poller,
  slots: number,
  noticeDeaths: () => void,
): void {
  const { timeout = Infinity, signal } = options ?? {};
  const { cell } = job;
  const start = performance.now();
  let lookedAt = start;
  let listed: BlockedWait | undefined;
  try {
    for (let left = timeout; !job.isDone;) {
      poller.pollSync(Math.min(LOOK_MS, left));
      if (job.isDone) return;
      const now = performance.now();
      left = start + timeout - now;
      if (left <= 0) {
        cell.settle(
          FAILED,
          createTimeoutError(
            "finish the task",
            timeout,
            listed && cycleCause(listed.request),
          ),
        );
      } else if (now - lookedAt >= LOOK_MS) {
        lookedAt = now;
        noticeDeaths();
        for (const work of localWork) work.pump?.();
        const interruption = workerRole()?.interruption();
        if (isAbortedSync(signal)) cell.settle(CANCELLED, signal.reason);
        else if (interruption !== undefined) {
          cell.settle(CANCELLED, interruption);
        }
        if (job.isDone || now - start < LISTED_AFTER_MS) continue;
        listed ??= new BlockedWait(
          { label: "a WorkerPool" },
          aimOf(job, slots),
          start,
        );
        listed.isTimed = timeout !== Infinity;
        watchForCycles();
        listed.check();
        if (listed.failure !== undefined) cell.settle(FAILED, listed.failure);
      }
    }
  } finally {
    listed?.end();
  }
}

/** A call needs its own task. While it is queued in a pool whose tasks all wait, it needs one of those. */
function aimOf(job: CallJob, slots: number): Aim {
  return {
    verb: `call the task ${JSON.stringify(job.views()[0]!.name)} of`,
    needs() {
      const { key } = job.views()[0]!;
      if (key !== undefined) return [key];
      const waiting = new Set(
        job.engine.workers().flatMap(({ waits }) => waits)
          .filter(({ isTimed }) => !isTimed).map(({ task }) => task),
      );
      const running = job.lifecycle.runningTasks().map(({ key }) => key!);
      return running.length >= slots && running.every((key) => waiting.has(key))
        ? running
        : [];
    },
  };
}
