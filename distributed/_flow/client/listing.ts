// Lists flows, newest first, a page at a time.

import { retryOutages } from "../../_retry.ts";
import type { FlowState, FlowSummary } from "../../flow_inspection.ts";
import { FLOW_STATE } from "../queue/indexes.ts";
import { BOOKKEEPING_PRIORITY, type JobQueue } from "../queue/job_queue.ts";
import { IS_ROOT, isJob } from "../queue/statements.ts";
import type { Statement } from "../queue/table.ts";

export const FLOW_STATES: readonly FlowState[] = [
  "pending",
  "completed",
  "failed",
  "cancelled",
];

const PAGE_SIZE = 100;
const NEWEST_FIRST = `ORDER BY created_on DESC, id DESC LIMIT ${PAGE_SIZE}`;

interface Row {
  job: string;
  name: string | null;
  flow_state: FlowState;
  /** In ISO 8601, to the microsecond. */
  created: string;
}

/** The flows that are past their deadline, and that no runner has ended yet. */
const OVERDUE: Statement = ({ jobs, now }) =>
  `/* latchwork:list */
  SELECT data->>'settles' AS id FROM ${jobs} timer
  WHERE name = $1 AND priority = ${BOOKKEEPING_PRIORITY} AND state < 'active' AND NOT blocked
    AND start_after <= ${now} AND data->'step'->>'kind' = 'timeout' AND (
      SELECT state < 'completed' FROM ${jobs} j WHERE ${
    isJob("(timer.data->>'settles')::uuid")
  }
    )`;

/** The flows before the job `$3` of the time `$2`. The index has one run for each state. */
function page(states: readonly (FlowState | undefined)[]): Statement {
  return ({ jobs }) => {
    const runs = states.map((state) =>
      `(SELECT id, created_on, data->>'id' AS name, ${FLOW_STATE} AS flow_state FROM ${jobs}
      WHERE name = $1 AND ${IS_ROOT} ${
        state ? `AND ${FLOW_STATE} = '${state}'` : ""
      }
        AND (created_on, id) < ($2::text::timestamptz, $3::text::uuid) ${NEWEST_FIRST})`
    );
    return `/* latchwork:list */
    SELECT id::text AS job, name, flow_state, to_json(created_on) #>> '{}' AS created
    FROM (${runs.join(" UNION ALL ")}) AS flows ${NEWEST_FIRST}`;
  };
}

/** `checkOpen` is called before each page. */
export async function* listFlows(
  queue: JobQueue,
  state: FlowState | undefined,
  checkOpen: () => void,
): AsyncGenerator<FlowSummary, undefined> {
  await retryOutages(async () => {
    const overdue = await queue.query<{ id: string }>(OVERDUE);
    // Reading a flow writes its timeout.
    if (overdue.length > 0) await queue.read(overdue.map(({ id }) => id));
  });
  const statement = page(!state && queue.isIndexed ? FLOW_STATES : [state]);
  let after = ["infinity", "00000000-0000-0000-0000-000000000000"];
  while (true) {
    checkOpen();
    const rows = await retryOutages(() =>
      queue.query<Row>(statement, ...after)
    );
    for (const { name, flow_state: state, created } of rows) {
      yield { id: name ?? undefined, state, createdAt: new Date(created) };
    }
    if (rows.length < PAGE_SIZE) return;
    after = [rows.at(-1)!.created, rows.at(-1)!.job];
  }
}
