// Two partial indexes on pg-boss's table: flows by state and age, and stages by flow. They cover
// what any release stores. Everything works without them, but reads more.

import { CANCELLATION_PREFIX } from "../outcome.ts";
import { UUID_LENGTH } from "../stage.ts";
import { IS_ROOT } from "./statements.ts";
import type { Names, Statement, Table } from "./table.ts";

/** Building an index stops writes to the table. Up to this size, that takes about a second. */
const LARGEST_TABLE_BYTES = 128 * 1024 * 1024;

const TIMEOUT = "split_part(singleton_key, '/', 3)";

/** The `FlowState` of a flow's last job. The pattern keeps a foreign job's key from failing the cast. */
export const FLOW_STATE = `CASE
  WHEN state < 'completed' THEN 'pending'
  WHEN CASE WHEN ${TIMEOUT} ~ '^[0-9]+([.][0-9]+)?(e[+-][0-9]{1,3})?$'
    THEN extract(epoch FROM completed_on - created_on) * 1000 >= ${TIMEOUT}::numeric END THEN 'failed'
  WHEN state > 'completed' THEN 'cancelled'
  WHEN output->>'ok' = 'true' THEN 'completed'
  WHEN starts_with(output->>'data', '${CANCELLATION_PREFIX}') THEN 'cancelled'
  ELSE 'failed' END`;

/** True of each job of a flow but its last. */
export const IS_INNER = `substr(singleton_key, ${
  UUID_LENGTH + 1
}, 1) = '/' AND left(singleton_key, ${UUID_LENGTH}) <> id::text`;

function indexesOf({ jobs, partition }: Names): [name: string, on: string][] {
  // A name has at most 63 characters.
  const suffix = partition.slice(0, 40);
  return [
    [
      `latchwork_flows_${suffix}`,
      `${jobs} (name, (${FLOW_STATE}), created_on, id) WHERE ${IS_ROOT}`,
    ],
    [
      `latchwork_stages_${suffix}`,
      `${jobs} (name, singleton_key) WHERE ${IS_INNER}`,
    ],
  ];
}

const COUNT: Statement = (names) =>
  `/* latchwork:index */
  SELECT count(*)::text AS valid FROM pg_index WHERE indisvalid AND indexrelid IN (
    SELECT to_regclass($1::text || '.' || name) FROM unnest(ARRAY[${
    indexesOf(names).map(([name]) => `'${name}'`)
  }]) AS name)`;

const CREATE: Statement = (names) =>
  `/* latchwork:index */
  DO $latchwork$ BEGIN
    PERFORM set_config('lock_timeout', '2s', true);
    PERFORM set_config('client_min_messages', 'warning', true);
    PERFORM pg_advisory_xact_lock(hashtext('latchwork_indexes'));
    IF pg_relation_size('${
    names.jobs.replaceAll("'", "''")
  }') <= ${LARGEST_TABLE_BYTES} THEN
      ${
    indexesOf(names).map(([name, on]) =>
      `CREATE INDEX IF NOT EXISTS ${name} ON ${on};`
    ).join("\n")
  }
    END IF;
  EXCEPTION WHEN insufficient_privilege OR lock_not_available OR read_only_sql_transaction THEN NULL;
  END $latchwork$`;

/** Creates the indexes if the table is small and this role owns it. True if they exist. */
export async function ensureIndexes(table: Table): Promise<boolean> {
  const exist = async () => {
    const [row] = await table.execute<{ valid: string }>(
      COUNT,
      table.names.schema,
    );
    return Number(row!.valid) === indexesOf(table.names).length;
  };
  if (await exist()) return true;
  await table.execute(CREATE);
  return exist();
}

export function missingIndexesError(names: Names): Error {
  const statements = indexesOf(names).map(([name, on]) =>
    `DROP INDEX CONCURRENTLY IF EXISTS ${names.schema}.${name};\n` +
    `CREATE INDEX CONCURRENTLY ${name} ON ${on.replace(/\s+/g, " ")};`
  );
  return new Error(
    `Cannot index ${names.jobs} as it is large, busy or another role's, so list() and inspect() are slow. Have its owner run:\n${
      statements.join("\n")
    }`,
  );
}
