// Completing an external stage. Its job ends once, so the first write decides it.

import { refusal } from "../../../_internal/check.ts";
import { retryOutages } from "../../_retry.ts";
import { externalTimedOut, type Outcome } from "../outcome.ts";
import type { JobQueue } from "../queue/job_queue.ts";
import { hasEnded, readRecords } from "../queue/stage_records.ts";
import { externalIdOf, rootOf } from "../stage.ts";

/** True if `outcome` decided the stage. */
export async function completeExternal(
  queue: JobQueue,
  flow: string,
  name: string,
  outcome: Outcome,
): Promise<boolean> {
  const ids = [rootOf(flow), await externalIdOf(flow, name)];
  const records = await retryOutages(() => readRecords(queue, ids));
  const stage = records.find((record) =>
    record.flow === flow && record.step.kind === "external" &&
    record.step.name === name
  );
  if (stage?.step.kind !== "external") {
    throw new RangeError(
      refusal(
        "complete a stage",
        "the flow has no external stage of this name, or not yet",
        name,
      ),
    );
  }
  const root = records.find(({ id }) => id === rootOf(flow));
  if (root === undefined || hasEnded(root)) return false;
  const { timeout: ms } = stage.step;
  const limit = ms === undefined
    ? undefined
    : { ms, outcome: externalTimedOut(name, ms) };
  const marked = { ...outcome, write: crypto.randomUUID() };
  const isDecided = await retryOutages(() =>
    queue.settle(stage.id, marked, { flow, limit })
  );
  // The stage is decided whatever becomes of this: pg-boss and `drain` also unblock.
  await queue.unblock(stage.id).catch(queue.settings.report);
  return isDecided;
}
