import { checkFormat, checkMethods, FORMAT } from "./_check.ts";
import { retryConflicts } from "./_retry.ts";
import { lazily } from "./_wait.ts";
import type { LeaseStore } from "./lease_store.ts";

/** What is needed of a PostgreSQL client. A `pg` pool and PGlite have it. */
export interface PostgresClient {
  /** Runs one statement, with `$1`, `$2`, … bound to `values`, and commits it. */
  query(text: string, values: unknown[]): PromiseLike<{ rows: unknown[] }>;
}

/** What is needed of a client from the `postgres` package (postgres.js). */
export interface PostgresJsClient {
  /** Runs one statement, with `$1`, `$2`, … bound to `values`, and gives its rows. */
  unsafe(text: string, values: never[]): PromiseLike<readonly unknown[]>;
}

type Query = (text: string, values: unknown[]) => Promise<readonly unknown[]>;

function queryOf(client: PostgresClient | PostgresJsClient): Query {
  const { query, unsafe } = Object(client);
  if (typeof query !== "function" && typeof unsafe === "function") {
    return async (text, values) => await unsafe.call(client, text, values);
  }
  checkMethods(
    "create a PostgresLeaseStore",
    "client",
    client,
    "a PostgreSQL client",
    ["query"],
  );
  return async (text, values) =>
    (await (client as PostgresClient).query(text, values)).rows;
}

// IF NOT EXISTS alone fails when two sessions race, and needs the right to create even when the
// table is there. The advisory lock ends with the statement, so a pooler cannot strand it.
const CREATE = `DO $$ BEGIN
  IF to_regclass('latchwork_lease') IS NULL THEN
    PERFORM set_config('client_min_messages', 'warning', true);
    PERFORM pg_advisory_xact_lock(hashtext('latchwork_lease'));
    CREATE TABLE IF NOT EXISTS latchwork_lease (
      name text PRIMARY KEY,
      format integer NOT NULL,
      token bigint NOT NULL DEFAULT 0,
      holder text,
      expires_at timestamptz,
      tick bigint
    );
  END IF;
END $$`;

const EXPIRY = "clock_timestamp() + $3::float8 * interval '1 millisecond'";

/** A write to the row named `$1`, which also reports that row's format. Drivers agree on text. */
function reporting(write: string): string {
  return `WITH written AS (${write} AND l.format = ${FORMAT} RETURNING token)
    SELECT (SELECT token::text FROM written) AS token,
      (SELECT format::text FROM latchwork_lease WHERE name = $1) AS format`;
}

// The token is counted in the row, under the row's lock. One drawn from a sequence could be
// drawn early and used late.
const ACQUIRE = reporting(`
  INSERT INTO latchwork_lease AS l (name, format, token, holder, expires_at)
  VALUES ($1, ${FORMAT}, 1, $2, ${EXPIRY})
  ON CONFLICT (name) DO UPDATE SET
    token = l.token + CASE WHEN l.holder = $2 THEN 0 ELSE 1 END,
    holder = $2,
    expires_at = ${EXPIRY}
  WHERE (l.holder IS NULL OR l.holder = $2 OR l.expires_at <= clock_timestamp())`);

const RENEW = reporting(`
  UPDATE latchwork_lease AS l SET expires_at = ${EXPIRY}
  WHERE name = $1 AND holder = $2`);

const RELEASE = reporting(`
  UPDATE latchwork_lease AS l SET holder = NULL, expires_at = NULL
  WHERE name = $1 AND holder = $2`);

const ADVANCE = reporting(`
  INSERT INTO latchwork_lease AS l (name, format, tick)
  VALUES ($1, ${FORMAT}, $2::bigint)
  ON CONFLICT (name) DO UPDATE SET tick = excluded.tick
  WHERE (l.tick IS NULL OR l.tick < excluded.tick)`);

const HAS_REACHED = `
  SELECT 1 FROM latchwork_lease WHERE name = $1 AND format = ${FORMAT} AND tick >= $2::bigint`;

/**
 * Leases as rows of the table `latchwork_lease`, timed by the server's clock. The table is made
 * on first use. Every step is a single statement, so a transaction pooler is safe.
 *
 * @example Usage
 * ```ts
 * import { DistributedLock, PostgresLeaseStore } from "@latchwork/concurrent/distributed";
 * import { PGlite } from "@electric-sql/pglite";
 * import { assertEquals } from "@std/assert";
 *
 * const db = new PGlite(); // or a `pg` Pool
 * const lock = new DistributedLock(new PostgresLeaseStore(db), "report");
 * assertEquals(await lock.withLock((guard) => guard.token), 1);
 * await db.close();
 * ```
 */
export class PostgresLeaseStore implements LeaseStore {
  readonly #query: Query;
  readonly #createTable = lazily(() => this.#query(CREATE, []));

  /**
   * Takes a pool, or a connection that is never inside a transaction.
   *
   * @throws {TypeError} If `client` is not a PostgreSQL client.
   */
  constructor(client: PostgresClient | PostgresJsClient) {
    const query = queryOf(client);
    this.#query = (text, values) => retryConflicts(() => query(text, values));
  }

  /**
   * See {@linkcode LeaseStore.acquire}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  acquire(
    name: string,
    holder: string,
    duration: number,
  ): Promise<number | undefined> {
    return this.#write(ACQUIRE, name, holder, duration);
  }

  /**
   * See {@linkcode LeaseStore.renew}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async renew(
    name: string,
    holder: string,
    duration: number,
  ): Promise<boolean> {
    return await this.#write(RENEW, name, holder, duration) !== undefined;
  }

  /**
   * See {@linkcode LeaseStore.release}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async release(name: string, holder: string): Promise<void> {
    await this.#write(RELEASE, name, holder);
  }

  /**
   * See {@linkcode LeaseStore.advance}.
   *
   * @throws {TypeError} If a later release stored the data.
   */
  async advance(name: string, tick: number): Promise<boolean> {
    return await this.#write(ADVANCE, name, tick) !== undefined;
  }

  /** See {@linkcode LeaseStore.hasReached}. */
  async hasReached(name: string, tick: number): Promise<boolean> {
    await this.#createTable();
    const rows = await this.#query(HAS_REACHED, [name, tick]);
    return rows.length > 0;
  }

  /** Gives the row's token, if the statement changed the row. */
  async #write(
    statement: string,
    name: string,
    ...values: unknown[]
  ): Promise<number | undefined> {
    await this.#createTable();
    const rows = await this.#query(statement, [name, ...values]);
    const { token, format } = rows[0] as Record<string, string | null>;
    if (format !== null) checkFormat(`the lease "${name}"`, Number(format));
    return token === null ? undefined : Number(token);
  }
}
