// Work that a runner does beside running stages: deleting the stages of ended flows and of a
// loop's past turns, and pg-boss's own supervision. None of it holds up a stage.

import { onAbort } from "../../../_internal/event_loop/give_up.ts";
import {
  currentClock,
  startTimer,
  type Timer,
} from "../../../_internal/event_loop/timer.ts";
import { pause, SECOND } from "../../_wait.ts";
import { IS_INNER } from "../queue/indexes.ts";
import type { JobQueue } from "../queue/job_queue.ts";
import {
  readFlow,
  readRecords,
  saveHistories,
  type StageRecord,
} from "../queue/stage_records.ts";
import { isJob } from "../queue/statements.ts";
import type { Statement } from "../queue/table.ts";
import { rootOf, STAGE_FORMATS, UUID_LENGTH } from "../stage.ts";
import { garbageOf } from "./garbage.ts";

const SWEEP_INTERVAL_MS = 600 * SECOND;
/** Bounds the memory of one scan. */
const FLOWS_PER_SCAN = 100_000;
const STAGES_PER_BATCH = 1000;
/** How long pg-boss's supervision may hold up a runner that is shut down. */
const SUPERVISION_GRACE_MS = SECOND;
const MIN_TURNS_PER_PRUNE = 10;

interface Found {
  flow: string;
  /** Joined by commas. */
  ids: string;
  live: string;
}

/** One pass finds the flows that have ended or have looped, with their stages. */
const SCAN: Statement = ({ jobs }) =>
  `/* latchwork:sweep */
  SELECT flow, ids, live::text FROM (
    SELECT *, coalesce((
      SELECT state < 'completed' AND singleton_key = flow FROM ${jobs} j
      WHERE ${isJob(`left(flow, ${UUID_LENGTH})::uuid`)}
    ), false) AS live FROM (
      SELECT singleton_key AS flow, string_agg(id::text, ',') AS ids, count(*) FILTER (
        WHERE state = 'completed' AND data->'settles' IS NOT NULL AND data->'next' IS NOT NULL
      ) AS turns
      FROM ${jobs} WHERE name = $1 AND ${IS_INNER} AND data->>'flow' = singleton_key
        AND data->>'format' IN (${STAGE_FORMATS.map((format) => `'${format}'`)})
      GROUP BY singleton_key
    ) AS grouped OFFSET 0
  ) AS flows WHERE NOT live OR turns > 1 LIMIT ${FLOWS_PER_SCAN}`;

export interface UpkeepHost {
  readonly queue: JobQueue;
  /** Aborts when the runner is shut down. */
  readonly shutDown: AbortSignal;
  /** Runs `work` as part of what the runner's termination waits for. */
  track(work: () => Promise<void>): Promise<void>;
}

export class Upkeep {
  readonly #host: UpkeepHost;
  readonly #running = new Map<string, Promise<void>>();
  /** For each looping flow, the turns that are left until it is pruned. */
  readonly #turnsLeft = new Map<string, number>();
  #nextSweep = -Infinity;

  constructor(host: UpkeepHost) {
    this.#host = host;
  }

  /** Resolves when what is under way has ended, after `ms`, or when `signal` aborts. */
  async whenIdle(ms: number, signal?: AbortSignal): Promise<void> {
    const idle = new AbortController();
    Promise.all(this.#running.values()).then(() => idle.abort());
    const unsubscribe = signal && onAbort(signal, () => idle.abort());
    if (!signal?.aborted) await pause(ms, idle.signal);
    unsubscribe?.();
  }

  /** It cannot be interrupted. One that outlasts the runner fails unreported, as pg-boss may be stopped. */
  supervise(): void {
    const { queue, shutDown } = this.#host;
    this.#start("supervise", () =>
      new Promise((resolve, reject) => {
        let grace: Timer | undefined;
        const unsubscribe = onAbort(
          shutDown,
          () => grace = startTimer(SUPERVISION_GRACE_MS, resolve),
        );
        queue.supervise().finally(() => {
          unsubscribe();
          grace?.cancel();
        }).then(resolve, reject);
      }));
  }

  sweepIfDue(): void {
    const now = currentClock().now();
    if (now < this.#nextSweep) return;
    this.#nextSweep = now + SWEEP_INTERVAL_MS;
    this.#turnsLeft.clear();
    this.#start("sweep", () => this.#sweep());
  }

  /** Counts one turn of a loop. Pruning reads the whole flow, so a larger one gets more turns between. */
  countTurn(flow: string): void {
    const { queue } = this.#host;
    // Without the index, finding one flow's stages scans the queue. The sweep does that anyway.
    if (!queue.isIndexed) return;
    const left = (this.#turnsLeft.get(flow) ?? MIN_TURNS_PER_PRUNE) - 1;
    this.#turnsLeft.set(flow, left);
    if (left > 0) return;
    this.#start(flow, async () => {
      const records = await readFlow(queue, flow);
      const garbage = garbageOf(flow, records);
      const kept = records.length - garbage.length;
      this.#turnsLeft.set(flow, Math.max(MIN_TURNS_PER_PRUNE, kept / 10));
      await queue.remove(garbage);
    });
  }

  /** Starts `work`, unless work of that name is under way. */
  #start(name: string, work: () => Promise<void>): void {
    if (this.#running.has(name)) return;
    const { queue, track } = this.#host;
    this.#running.set(
      name,
      track(() =>
        work().catch(queue.settings.report)
          .finally(() => this.#running.delete(name))
      ),
    );
  }

  /** Does one batch even after a shutdown, so that short-lived runners make progress. */
  async #sweep(): Promise<void> {
    const { queue, shutDown } = this.#host;
    await queue.index();
    const found = await queue.query<Found>(SCAN);
    let removed = 0;
    for (let at = 0; at < found.length && (at === 0 || !shutDown.aborted);) {
      const batch: Found[] = [];
      for (let size = 0; at < found.length && size < STAGES_PER_BATCH;) {
        batch.push(found[at++]!);
        size += batch.at(-1)!.ids.length / UUID_LENGTH;
      }
      removed += await this.#clean(batch);
    }
    if (found.length === FLOWS_PER_SCAN && removed >= FLOWS_PER_SCAN / 2) {
      this.#nextSweep = -Infinity;
    }
  }

  /** Gives the number of stages that it removed. */
  async #clean(batch: Found[]): Promise<number> {
    const { queue } = this.#host;
    const idsOf = ({ ids }: Found) => ids.split(",");
    const records = Map.groupBy(
      await readRecords(
        queue,
        batch.flatMap((found) => [rootOf(found.flow), ...idsOf(found)]),
      ),
      ({ flow }) => flow,
    );
    const ended = new Map<string, StageRecord[]>();
    const garbage = batch.flatMap((found) => {
      const own = records.get(found.flow) ?? [];
      if (found.live === "true") {
        const scanned = new Set(idsOf(found));
        return garbageOf(found.flow, own).filter((id) => scanned.has(id));
      }
      ended.set(found.flow, own);
      return idsOf(found);
    });
    if (ended.size > 0) await saveHistories(queue, ended);
    await queue.remove(garbage);
    return garbage.length;
  }
}
