// The statements that move stages along. pg-boss's own methods cannot store a graph only if it is
// new, give each of many jobs its own output, or unblock one queue alone. These do, and leave rows
// as those methods would.
//
// Each is one statement, so it is atomic and safe behind a transaction pooler. Its opening comment
// names it in pg_stat_activity.

import { DAY, SECOND } from "../../_wait.ts";
import { UUID_LENGTH } from "../stage.ts";
import type { Names, Statement } from "./table.ts";

export const MAX_INTEGER = 2 ** 31 - 1;
/** pg-boss allows no more. A dead runner is noticed by its heartbeat instead. */
export const LONGEST_RUN_MS = 14 * DAY;
/** The longest that a job which was given back waits, in seconds. */
export const LONGEST_BACKOFF_S = 60;
export const UNBLOCK_LIMIT = 1000;
/** A payload is a queue's name, for new work. For a flow that has ended, a space and its last job's id follow. */
export const CHANNEL = "latchwork";

/** True of a flow's last job. */
export const IS_ROOT = `left(singleton_key, ${
  UUID_LENGTH + 1
}) = id::text || '/'`;

// A queue can fill faster than its statistics are gathered. The planner then takes it for nearly
// empty, and scans all of it to find a few ids, so a flow's cost grows with the square of its size.
// `QUEUE` and `singly` make it look the ids up in an index.

/** The queue's name, hidden from the planner. */
const QUEUE = "(SELECT $1::text)";

/** True of the job `j` with this id. */
export function isJob(id: string): string {
  return `j.name = ${QUEUE} AND j.id = ${id}`;
}

/** The rows of `source`, which has an `id`, as `x`. The planner takes this filter to leave one row. */
export function singly(source: string): string {
  return `(SELECT * FROM ${source} WHERE (id IS NULL)::int = 0) AS x`;
}

/** The jobs whose ids are in `$2`, as `j`. */
export function jobsById({ jobs }: Names): string {
  return `${singly("unnest($2::uuid[]) AS id")} JOIN ${jobs} j ON ${
    isJob("x.id")
  }`;
}

/** Multiplied, since PostgreSQL 14 cannot parse an interval of over 68 years in seconds. */
function milliseconds(ms: string): string {
  return `${ms} * interval '1 millisecond'`;
}

/** A flow may last any time, so a stage must not expire while it waits. The sweep removes it. */
function keepUntil(start: string): string {
  return `${start} + interval '${MAX_INTEGER} seconds'`;
}

/** Milliseconds from the storing of a job until its end, or until now. */
function life({ now }: Names): string {
  return `extract(epoch FROM coalesce(completed_on, ${now}) - created_on) * 1000`;
}

/** NOTIFY makes commits take turns, so it is sent only on a queue where somebody has listened. */
function notify({ schema }: Names, condition: string, payload = "$1"): string {
  return `CASE WHEN ${condition} AND (SELECT notify FROM ${schema}.queue WHERE name = $1)
    THEN pg_notify('${CHANNEL}', ${payload})::text END AS notified`;
}

/** Follows a CTE named `ended`. */
function reportEnded(names: Names): string {
  return `SELECT id::text, retry_count::text AS retry, singleton_key AS flow, blocking::text, (${
    life(names)
  })::text AS life,
    ${notify(names, IS_ROOT, "$1 || ' ' || id::text")}
    FROM ended`;
}

const ENDED_COLUMNS =
  "j.id, retry_count, singleton_key, blocking, created_on, completed_on";

/**
 * Only the delivery that holds a job may write to it. pg-boss's fence is `retry_count` alone, which
 * starts again when the id of an expired flow is reused.
 */
const IS_CLAIMED = `j.name = $1 AND j.id = x.id AND j.state = 'active'
  AND j.retry_count = x.retry AND j.singleton_key = x.flow`;

export const ENABLE_NOTIFY: Statement = ({ schema }) =>
  `/* latchwork:listen */
  UPDATE ${schema}.queue SET notify = true WHERE name = $1 AND NOT notify`;

/**
 * Stores each graph whose first job, its `head`, is new. `position` orders the graphs of one call.
 * Runners count a stage's attempts, so pg-boss has no limit on retries. An expired flow of the same
 * id may have left edges to the head, and its stages must not count as the new one's inputs.
 */
export const STORE: Statement = (names) => {
  const { schema, jobs, now } = names;
  const start = `${now} + ${milliseconds("wait")}`;
  const insert = `INSERT INTO ${jobs} (
      id, name, data, singleton_key, priority, created_on, start_after, keep_until, deletion_seconds,
      expire_seconds, heartbeat_seconds, retry_limit, retry_delay, retry_backoff, retry_delay_max,
      policy, blocked, blocking, pending_dependencies)
    SELECT id, $1, data, data->>'flow', priority, ${now} + position * interval '1 microsecond',
      ${start}, ${keepUntil(start)}, deletion,
      ${
    LONGEST_RUN_MS / SECOND
  }, $3::int, ${MAX_INTEGER}, 1, true, ${LONGEST_BACKOFF_S},
      'standard', pending > 0, blocking, pending`;
  return `/* latchwork:store */
  WITH input AS (
    SELECT * FROM json_to_recordset($2::text::json) AS x (id uuid, head uuid, position int, data jsonb,
      priority int, wait float8, deletion int, pending int, blocking boolean, parents uuid[])
  ), heads AS (
    ${insert} FROM input WHERE id = head ORDER BY id ON CONFLICT DO NOTHING RETURNING id
  ), stored AS (
    SELECT * FROM input WHERE head = ANY (ARRAY(SELECT id FROM heads))
  ), others AS (
    ${insert} FROM stored WHERE id <> head
  ), stale_edges AS (
    DELETE FROM ${schema}.job_dependency WHERE child_name = ${QUEUE}
      AND child_id = ANY (ARRAY(SELECT id FROM stored WHERE id = head AND pending > 0 AND data->'settles' IS NULL))
  ), edges AS (
    INSERT INTO ${schema}.job_dependency (child_name, child_id, parent_name, parent_id)
    SELECT $1, id, $1, unnest(parents) FROM stored ON CONFLICT DO NOTHING
  )
  SELECT ${
    notify(names, "EXISTS (SELECT FROM stored WHERE pending = 0 AND wait = 0)")
  }`;
};

export const READ: Statement = (names) =>
  `/* latchwork:read */
  SELECT j.id::text, singleton_key AS flow, state::text, retry_count::text AS retry,
    CASE WHEN state = 'completed' THEN output::text END AS output,
    (extract(epoch FROM ${names.now} - completed_on) * 1000)::text AS age,
    (${life(names)})::text AS life
  FROM ${jobsById(names)}`;

/** Ends claimed jobs. */
export const COMPLETE: Statement = (names) =>
  `/* latchwork:complete */
  WITH ended AS (
    UPDATE ${names.jobs} j SET state = 'completed', completed_on = ${names.now}, output = x.output
    FROM json_to_recordset($2::text::json) AS x (id uuid, retry int, flow text, output jsonb)
    WHERE ${IS_CLAIMED} RETURNING ${ENDED_COLUMNS}
  ) ${reportEnded(names)}`;

/**
 * Ends a job, whoever has it: with `$3`, or with `$5` if it was stored `$4` or more milliseconds
 * ago. Unless `$6` is null, the job must be of that flow.
 */
export const SETTLE: Statement = (names) =>
  `/* latchwork:settle */
  WITH ended AS (
    UPDATE ${names.jobs} j SET state = 'completed', completed_on = ${names.now},
      blocked = false, pending_dependencies = 0,
      output = CASE WHEN ${
    life(names)
  } >= $4::text::numeric THEN $5::text ELSE $3::text END::jsonb
    WHERE ${isJob("$2::text::uuid")} AND state < 'completed'
      AND ($6::text IS NULL OR singleton_key = $6::text) RETURNING ${ENDED_COLUMNS}
  ) ${reportEnded(names)}`;

/** Adds fields to the data of claimed jobs. */
export const RECORD: Statement = ({ jobs }) =>
  `/* latchwork:record */
  UPDATE ${jobs} j SET data = j.data || x.fields
  FROM json_to_recordset($2::text::json) AS x (id uuid, retry int, flow text, fields jsonb)
  WHERE ${IS_CLAIMED} RETURNING j.id::text, retry_count::text AS retry`;

/** The same, and gives the jobs up until `wait` milliseconds from now. */
export const POSTPONE: Statement = ({ jobs, now }) => {
  const start = `${now} + ${milliseconds("x.wait")}`;
  return `/* latchwork:postpone */
  UPDATE ${jobs} j SET state = 'retry', heartbeat_on = NULL, data = j.data || x.fields,
    output = x.output, start_after = ${start}, keep_until = ${keepUntil(start)}
  FROM json_to_recordset($2::text::json) AS x (id uuid, retry int, flow text, fields jsonb, output jsonb, wait float8)
  WHERE ${IS_CLAIMED}`;
};

/**
 * The same, as if the jobs had not been claimed. pg-boss counts a delivery only if the job has a
 * start, so the next one takes this one's number.
 */
export const RELEASE: Statement = ({ jobs, now }) =>
  `/* latchwork:release */
  UPDATE ${jobs} j SET state = 'retry', heartbeat_on = NULL, data = j.data || x.fields,
    started_on = NULL, start_after = ${now} + ${milliseconds("x.wait")}
  FROM json_to_recordset($2::text::json) AS x (id uuid, retry int, flow text, fields jsonb, wait float8)
  WHERE ${IS_CLAIMED}`;

/**
 * Counts completed jobs off their dependents. `blocking` marks a job that is yet to be counted.
 * pg-boss's own resolver takes the same locks in the same order, so the two can run at once.
 * Waiting for a locked job could deadlock, so it lists those that it skipped.
 */
export const UNBLOCK: Statement = (names) => {
  const { schema, jobs, now } = names;
  const uncounted =
    `SELECT id FROM ${jobs} WHERE name = $1 AND blocking AND state = 'completed'
    ORDER BY id LIMIT ${UNBLOCK_LIMIT}`;
  return `/* latchwork:unblock */
  WITH parents AS (
    ${uncounted} FOR UPDATE SKIP LOCKED
  ), skipped AS (
    (${uncounted}) EXCEPT SELECT id FROM parents
  ), cleared AS (
    UPDATE ${jobs} j SET blocking = false FROM ${singly("parents")} WHERE ${
    isJob("x.id")
  }
  ), counts AS (
    SELECT child_id AS id, count(*)::int AS n FROM ${schema}.job_dependency
    WHERE parent_name = ${QUEUE} AND parent_id = ANY (ARRAY(SELECT id FROM parents)) GROUP BY child_id
  ), children AS (
    SELECT j.id, n FROM ${singly("counts")} JOIN ${jobs} j ON ${isJob("x.id")}
    WHERE blocked ORDER BY j.id FOR UPDATE OF j
  ), counted AS (
    UPDATE ${jobs} j SET pending_dependencies = greatest(pending_dependencies - n, 0),
      blocked = pending_dependencies > n,
      start_after = CASE WHEN pending_dependencies > n THEN start_after ELSE greatest(start_after, ${now}) END
    FROM ${singly("children")} WHERE ${isJob("x.id")}
    RETURNING blocked
  )
  SELECT (SELECT count(*) FROM parents)::text AS parents, ready::text,
    (SELECT string_agg(id::text, ',') FROM skipped) AS skipped, ${
    notify(names, "ready")
  }
  FROM (SELECT EXISTS (SELECT FROM counted WHERE NOT blocked) AS ready) AS result`;
};

export const DELETE_EDGES: Statement = ({ schema }) =>
  `/* latchwork:remove */
  DELETE FROM ${schema}.job_dependency WHERE parent_name = ${QUEUE} AND parent_id = ANY ($2::uuid[])`;
