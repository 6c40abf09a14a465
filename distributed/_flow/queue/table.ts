// The table in which pg-boss keeps one queue's jobs, and the way to run statements on it.

import { codeOf, retryConflicts } from "../../_retry.ts";
import type { PgBossClient } from "../../pg_boss_client.ts";
import type { Settings } from "../settings.ts";

/** The names that statements are built from, as SQL. */
export interface Names {
  readonly schema: string;
  /** The queue's own partition of pg-boss's `job` table, with its schema. */
  readonly jobs: string;
  /** The same, without the schema. */
  readonly partition: string;
  /** pg-boss's clock, which is the server's. */
  readonly now: string;
}

/**
 * Gives SQL in which `$1` is the queue's name. Each parameter is text, a number or an array of
 * ids, and each column comes back as text, as those are what all drivers agree on.
 */
export type Statement = (names: Names) => string;

const UNDEFINED_TABLE = "42P01";

export class Table {
  readonly names: Names;
  readonly #boss: PgBossClient;
  readonly #queue: string;

  private constructor(boss: PgBossClient, queue: string, names: Names) {
    this.#boss = boss;
    this.#queue = queue;
    this.names = names;
  }

  /** Creates the queue unless it exists. */
  static async open(boss: PgBossClient, settings: Settings): Promise<Table> {
    const { queue, schema } = settings;
    await retryConflicts(() => boss.createQueue(queue));
    const [row] = await execute<{ table_name: string }>(
      boss,
      `SELECT table_name FROM ${schema}.queue WHERE name = $1`,
      [queue],
    ).catch((error) =>
      codeOf(error) === UNDEFINED_TABLE ? [] : Promise.reject(error)
    );
    if (row === undefined) {
      throw new RangeError(
        `Cannot find pg-boss's queue in the schema ${schema}: give FlowClient the same schema as PgBoss`,
      );
    }
    const partition = row.table_name;
    const jobs = `${schema}.${partition}`;
    const now = `${schema}.job_now()`;
    return new Table(boss, queue, { schema, jobs, partition, now });
  }

  query<Row>(statement: Statement, ...values: unknown[]): Promise<Row[]> {
    return execute(this.#boss, statement(this.names), [this.#queue, ...values]);
  }

  /** For a statement that does not take the queue's name. */
  execute<Row>(statement: Statement, ...values: unknown[]): Promise<Row[]> {
    return execute(this.#boss, statement(this.names), values);
  }
}

async function execute<Row>(
  boss: PgBossClient,
  text: string,
  values: unknown[],
): Promise<Row[]> {
  const db = boss.getDb();
  const { rows } = await retryConflicts(() => db.executeSql(text, values));
  return rows as Row[];
}
