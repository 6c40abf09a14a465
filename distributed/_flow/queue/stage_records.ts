// A flow's stages without their arguments and results: for inspecting it, and for upkeep.
//
// Before the sweep deletes the stages of an ended flow, it saves their records in the flow's last
// job, as `history`. So `StageRecord` is a stored format.

import { FORMAT } from "../../_check.ts";
import { contentOf, isCancellation, type Outcome, textOf } from "../outcome.ts";
import type { Step } from "../plan.ts";
import { type ErrorText, type Progress, rootOf, type Stage } from "../stage.ts";
import { IS_INNER } from "./indexes.ts";
import { type JobQueue, UNTIL_SWEPT, WAITING } from "./job_queue.ts";
import { lateOutcomeOf, writtenOutcomeOf } from "./job_state.ts";
import { isJob, jobsById, singly } from "./statements.ts";
import type { Names, Statement } from "./table.ts";

/** Times are epoch milliseconds. */
export interface StageRecord {
  readonly id: string;
  readonly flow: string;
  /** With no `args`. */
  readonly step: Step;
  readonly inputs: readonly string[];
  readonly settles?: string;
  readonly next?: string;
  readonly state:
    | "blocked"
    | "queued"
    | "active"
    | "completed"
    | "failed"
    | "cancelled";
  /** How often it was taken to run a task, if it has one. */
  readonly attempts: number;
  /** Whether a runner may have lost it while running its task. That runner may only be paused. */
  readonly wasLost: boolean;
  readonly createdAt: number;
  readonly startedAt?: number;
  readonly endedAt?: number;
  /** Only if that is still to come. */
  readonly dueAt?: number;
  readonly error?: ErrorText;
}

interface Row {
  id: string;
  data: Stage & { history?: string };
  state: string;
  blocked: boolean;
  retryCount: number;
  /** Unless it is a success. */
  output: string | null;
  life: number;
  createdAt: number;
  startedAt: number | null;
  endedAt: number | null;
  dueAt: number | null;
}

function select({ now }: Names): string {
  const ms = (time: string) => `extract(epoch FROM ${time}) * 1000`;
  return `SELECT json_build_object(
    'id', j.id, 'data', data #- '{step,args}', 'state', state, 'blocked', blocked, 'retryCount', retry_count,
    'output', CASE WHEN output->>'ok' = 'true' THEN '{"ok":true}' ELSE output::text END,
    'life', ${ms(`coalesce(completed_on, ${now}) - created_on`)},
    'createdAt', ${ms("created_on")}, 'startedAt', ${
    ms("started_on")
  }, 'endedAt', ${ms("completed_on")},
    'dueAt', CASE WHEN start_after > ${now} THEN ${ms("start_after")} END
  )::text AS json`;
}

const BY_ID: Statement = (names) =>
  `/* latchwork:stages */ ${select(names)} FROM ${jobsById(names)}`;

const BY_FLOW: Statement = (names) => {
  const rows = `${select(names)} FROM ${names.jobs} j WHERE singleton_key = $3`;
  return `/* latchwork:stages */ ${rows} AND ${isJob("$2::text::uuid")}
  UNION ALL ${rows} AND name = (SELECT $1::text) AND ${IS_INNER}`;
};

const SAVE_HISTORY: Statement = ({ jobs }) => {
  const input =
    "json_to_recordset($2::text::json) AS input (id uuid, flow text, history text)";
  return `/* latchwork:history */
  UPDATE ${jobs} j SET data = data || jsonb_build_object('history', x.history) FROM ${
    singly(input)
  }
  WHERE ${
    isJob("x.id")
  } AND singleton_key = x.flow AND data->'history' IS NULL`;
};

export function hasEnded({ state }: StageRecord): boolean {
  return state === "completed" || state === "failed" || state === "cancelled";
}

function errorOf(outcome: Outcome): ErrorText {
  try {
    return textOf(contentOf(outcome));
  } catch (unreadable) {
    return textOf(unreadable);
  }
}

/** Why a job was given back: by a runner of either release, or by pg-boss. */
function reasonOf(output: string | null): ErrorText | undefined {
  const written = JSON.parse(output ?? "null");
  const { name = "Error", message } = written?.value ?? written ?? {};
  return typeof message === "string" && !message.startsWith(WAITING)
    ? { name, message }
    : undefined;
}

function stateOf(row: Row, outcome?: Outcome): StageRecord["state"] {
  if (outcome?.ok) return "completed";
  if (outcome) return isCancellation(outcome) ? "cancelled" : "failed";
  if (row.state === "active") return "active";
  return row.blocked ? "blocked" : "queued";
}

function attemptsOf(row: Row, progress?: Progress): number {
  if (row.data.format !== FORMAT) return progress?.started ?? 0;
  const deliveries = row.startedAt === null ? 0 : row.retryCount + 1;
  const wasDropped = row.state === "retry" && row.output?.includes(UNTIL_SWEPT);
  return wasDropped ? deliveries - 1 : deliveries;
}

function recordOf(row: Row): StageRecord {
  const { id, data: { flow, step, inputs, settles, next, progress } } = row;
  const written = writtenOutcomeOf(row.state, row.output);
  const outcome = written &&
    (lateOutcomeOf({ id, flow, life: String(row.life) }) ?? written);
  const error = outcome?.ok === false
    ? errorOf(outcome)
    : (outcome ? undefined : reasonOf(row.output)) ?? progress?.error;
  return {
    id,
    flow,
    step,
    inputs,
    settles,
    next,
    state: stateOf(row, outcome),
    attempts: attemptsOf(row, progress),
    // Not `progress.started`: a runner that finds the returned work stored starts no attempt.
    wasLost: row.retryCount > (progress?.retried ?? 0),
    createdAt: row.createdAt,
    startedAt: row.startedAt ?? undefined,
    endedAt: row.endedAt ?? undefined,
    dueAt: row.dueAt ?? undefined,
    error,
  };
}

/** A job that has a history stands for all of it, and for its flow's stages that are yet to be deleted. */
function recordsOf(results: { json: string }[]): StageRecord[] {
  const records = new Map<string, StageRecord>();
  const rows: Row[] = results.map(({ json }) => JSON.parse(json));
  for (const row of rows) records.set(row.id, recordOf(row));
  for (const { data } of rows) {
    for (const record of JSON.parse(data.history ?? "[]")) {
      records.set(record.id, record);
    }
  }
  return [...records.values()];
}

/** The records of those jobs that exist, with any history that they hold. */
export async function readRecords(
  queue: JobQueue,
  ids: string[],
): Promise<StageRecord[]> {
  return recordsOf(await queue.query(BY_ID, ids));
}

/** One snapshot of every stage of a flow. */
export async function readFlow(
  queue: JobQueue,
  flow: string,
): Promise<StageRecord[]> {
  return recordsOf(await queue.query(BY_FLOW, rootOf(flow), flow));
}

/** Saves each flow's records in its last job, unless that has a history or is gone. */
export async function saveHistories(
  queue: JobQueue,
  flows: ReadonlyMap<string, StageRecord[]>,
): Promise<void> {
  const rows = Array.from(flows, ([flow, records]) => ({
    id: rootOf(flow),
    flow,
    history: JSON.stringify(records),
  }));
  await queue.query(SAVE_HISTORY, JSON.stringify(rows));
}
