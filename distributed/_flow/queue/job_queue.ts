// Everything that is asked of pg-boss. Writes go through its methods. Two queries read its job
// table, since it has no method that reads many jobs by id.
//
// pg-boss unblocks a job only when its dependencies are "completed": one that is "failed" or
// "cancelled" blocks them for ever. So every stage ends as completed, with an outcome that says how.

import { CancellationError } from "../../../_internal/errors.ts";
import { batched } from "./batch.ts";
import { failure, type Outcome, timedOut } from "../outcome.ts";
import type { Settings } from "../settings.ts";
import {
  type NewJob,
  rootOf,
  type Stage,
  timeoutOf,
  UUID_LENGTH,
} from "../stage.ts";
import { DAY, lazily, SECOND } from "../../_wait.ts";
import type { PgBossClient } from "../../pg_boss_client.ts";

/** One delivery of a stage. pg-boss refuses writes in the name of an earlier `retryCount`. */
export interface Job {
  readonly id: string;
  readonly retryCount: number;
  readonly data: Stage;
}

export interface JobState {
  readonly flow: string;
  /** The delivery that is under way, if one is. */
  readonly activeRetry: number | undefined;
  readonly outcome: Outcome | undefined;
  /** False while it can still be written to, even if a deadline has decided its outcome. */
  readonly hasEnded: boolean;
  /** True for a flow's last job that had not ended by the flow's deadline. */
  readonly isOverdue: boolean;
  /** Milliseconds since it ended, by the server's clock. */
  readonly age: number;
}

/** Told of this process's own writes, so that it need not wait for its next poll. */
export interface QueueListener {
  onStored?(): void;
  onEnded?(id: string, outcome: Outcome): void;
}

type Row = Record<
  "id" | "flow" | "state" | "retry" | "output" | "age" | "life",
  string
>;

const MAX_INTEGER = 2 ** 31 - 1;
/** pg-boss allows no more. A dead runner is noticed by its heartbeat instead. */
const LONGEST_RUN_SECONDS = 14 * DAY / SECOND;
/** Stands in for `Infinity`. */
const LONGEST_DELAY_MS = 1000 * 365 * DAY;
/** Stages that run no task go first, and need no room in the pool. */
const BOOKKEEPING_PRIORITY = 1;
const SWEEP_BATCH = 1000;

function interval(ms: number): string {
  return (Math.ceil(Math.min(ms, LONGEST_DELAY_MS)) / SECOND).toFixed(3);
}

export class JobQueue {
  readonly settings: Settings;
  readonly listeners = new Set<QueueListener>();
  readonly #boss: PgBossClient;
  readonly #name: string;
  readonly #table: string;

  constructor(boss: PgBossClient, settings: Settings) {
    this.#boss = boss;
    this.settings = settings;
    this.#name = settings.queue;
    this.#table = `${settings.schema}.job`;
  }

  readonly #ready = lazily(async () => {
    const { schema } = this.settings;
    await this.#boss.createQueue(this.#name);
    const found = await this.#query(
      `SELECT 1 FROM ${schema}.queue WHERE name = $1`,
    ).catch((error) => error?.code === "42P01" ? [] : Promise.reject(error));
    if (found.length === 0) {
      throw new RangeError(
        `Cannot find pg-boss's queue in the schema ${schema}: give FlowClient the same schema as PgBoss`,
      );
    }
  });

  async #query<Row>(text: string, ...values: unknown[]): Promise<Row[]> {
    const db = this.#boss.getDb();
    return (await db.executeSql(text, [this.#name, ...values])).rows as Row[];
  }

  #optionsOf({ id, stage, startAfter }: NewJob): object {
    const { lease, retention } = this.settings;
    const keeps = id !== rootOf(stage.flow) || retention === Infinity;
    return {
      id,
      singletonKey: stage.flow,
      priority: "task" in stage.step ? 0 : BOOKKEEPING_PRIORITY,
      startAfter: interval(startAfter),
      heartbeatSeconds: Math.ceil(lease / SECOND),
      expireInSeconds: LONGEST_RUN_SECONDS,
      // The runner counts deliveries, and ends the stage with an error after its last.
      retryLimit: MAX_INTEGER,
      retryDelay: 1,
      retryBackoff: true,
      retryDelayMax: 60,
      // A flow may last any time, so its stages neither expire while they wait nor vanish before
      // they are read. `sweep` removes them.
      retentionSeconds: MAX_INTEGER,
      deleteAfterSeconds: keeps
        ? 0
        : Math.min(Math.ceil(retention / SECOND), MAX_INTEGER),
    };
  }

  readonly #insert = batched(100, (groups: (() => NewJob[])[]) => {
    const jobs = new Map<string, object>();
    for (const job of groups.flatMap((group) => group())) {
      if (jobs.has(job.id)) continue;
      jobs.set(job.id, { ...this.#optionsOf(job), data: job.stage });
    }
    return this.#boss.insert(this.#name, [...jobs.values()]);
  });

  /**
   * Stores all of the jobs, or none if the first of them exists. `substitute` is asked at the last
   * moment, and may give one job to store in their place.
   */
  async store(
    jobs: NewJob[],
    substitute?: () => NewJob[] | undefined,
  ): Promise<void> {
    await this.#ready();
    if (substitute?.() || jobs.every((job) => job.stage.inputs.length === 0)) {
      await this.#insert(() => substitute?.() ?? jobs);
    } else {
      try {
        await this.#boss.flow(jobs.map((job) => ({
          ref: job.id,
          name: this.#name,
          data: job.stage,
          options: this.#optionsOf(job),
          dependsOn: job.stage.inputs,
        })));
      } catch (error) {
        if (!await this.has(jobs[0]!.id)) throw error;
      }
    }
    // A runner that was woken now would race the write that ends the flow.
    if (substitute?.()) return;
    for (const listener of this.listeners) listener.onStored?.();
  }

  readonly #read = batched(100, async (groups: (readonly string[])[]) => {
    await this.#ready();
    const rows = await this.#query<Row>(
      `SELECT id::text, singleton_key AS flow, state::text, retry_count::text AS retry,
        CASE WHEN state = 'completed' THEN output::text END AS output,
        (extract(epoch FROM clock_timestamp() - completed_on) * 1000)::text AS age,
        (extract(epoch FROM coalesce(completed_on, clock_timestamp()) - created_on) * 1000)::text AS life
      FROM ${this.#table} WHERE name = $1 AND id = ANY($2::uuid[])`,
      [...new Set(groups.flat())],
    );
    return new Map(rows.map((row) => [row.id, stateOf(row)]));
  });

  /** The state of those that exist, and perhaps of others. */
  read(ids: readonly string[]): Promise<ReadonlyMap<string, JobState>> {
    return this.#read(ids);
  }

  async has(id: string): Promise<boolean> {
    return (await this.read([id])).has(id);
  }

  /** Claims up to `room` stages, or with no room, only ones that run no task. */
  async fetch(room: number): Promise<Job[]> {
    await this.#ready();
    const options = room > 0
      ? { batchSize: room }
      : { batchSize: 100, minPriority: BOOKKEEPING_PRIORITY };
    return await this.#boss.fetch(this.#name, options) as Job[];
  }

  async touch(jobs: Job[]): Promise<void> {
    await this.#boss.touch(this.#name, jobs);
  }

  /** Ends a delivery's stage, unless the claim was lost. */
  async complete(job: Job, outcome: Outcome): Promise<void> {
    const { affected } = await this.#boss.complete(this.#name, job, outcome);
    if (affected > 0) await this.#announce(job.id, outcome, job.data.flow);
  }

  /** Ends a stage, whoever has it. False if it has already ended or is gone. */
  async settle(id: string, outcome: Outcome, flow?: string): Promise<boolean> {
    await this.#ready();
    while (true) {
      const { affected } = await this.#boss.complete(this.#name, id, outcome, {
        includeQueued: true,
      });
      if (affected > 0) break;
      // pg-boss retries a job by deleting and inserting its row, which a racing update misses.
      const state = (await this.read([id])).get(id);
      if (state === undefined || state.hasEnded) return false;
    }
    return this.#announce(id, outcome, flow);
  }

  /** False if the flow's deadline came first, which only the server can tell. */
  async #announce(
    id: string,
    written: Outcome,
    flow?: string,
  ): Promise<boolean> {
    const mayBeOverdue = flow === undefined ||
      id === rootOf(flow) && timeoutOf(flow) < Infinity;
    const state = mayBeOverdue ? (await this.read([id])).get(id) : undefined;
    const outcome = state?.outcome ?? written;
    for (const listener of this.listeners) listener.onEnded?.(id, outcome);
    return !state?.isOverdue;
  }

  /** Has pg-boss deliver the stage again, after its backoff. */
  async giveBack(job: Job, reason: unknown): Promise<void> {
    const message = String(reason).toWellFormed().replaceAll("\0", "");
    await this.#boss.fail(this.#name, job, { message });
  }

  /** The same, after `ms`. If the second step is missed, the stage just comes back early. */
  async postpone(job: Job, ms: number, reason: string): Promise<void> {
    await this.giveBack(job, reason);
    await this.#boss.update(this.#name, undefined, {
      id: job.id,
      startAfter: interval(ms),
    });
  }

  async remove(job: Job): Promise<void> {
    await this.#boss.deleteJob(this.#name, [job.id]);
  }

  /** Unblocks dependents now. pg-boss by itself does so every few seconds. */
  readonly unblock: (_: void) => Promise<unknown> = batched(
    Infinity,
    () => this.#boss.resolveFlow(),
  );

  /** What pg-boss does on timers, which a short-lived process may never reach. */
  async catchUp(): Promise<void> {
    await this.#ready();
    await this.#boss.supervise(this.#name, { reindex: false });
    await this.unblock();
  }

  /** Removes some stages of flows that have ended. True if there may be more. */
  async sweep(): Promise<boolean> {
    await this.#ready();
    const root = `left(stage.singleton_key, ${UUID_LENGTH})`;
    const rows = await this.#query<{ id: string }>(
      `SELECT id::text FROM ${this.#table} stage
      WHERE name = $1 AND ${root} <> id::text AND data->>'format' = '1' AND NOT EXISTS (
        SELECT 1 FROM ${this.#table} root
        WHERE root.name = $1 AND root.state < 'completed'
          AND root.singleton_key = stage.singleton_key AND root.id = ${root}::uuid
      ) LIMIT ${SWEEP_BATCH}`,
    );
    if (rows.length === 0) return false;
    await this.#boss.deleteJob(this.#name, rows.map((row) => row.id));
    return rows.length === SWEEP_BATCH;
  }
}

/** Past its deadline a flow has timed out, whether nothing is written yet or something came late. */
function stateOf({ id, flow, state, retry, output, age, life }: Row): JobState {
  // A job that Latchwork did not store has no flow.
  const timeout = flow && id === rootOf(flow) ? timeoutOf(flow) : Infinity;
  const isOverdue = Number(life) >= timeout;
  const written = outcomeOf(state, output);
  return {
    flow,
    activeRetry: state === "active" ? Number(retry) : undefined,
    outcome: isOverdue ? timedOut(timeout) : written,
    hasEnded: written !== undefined,
    isOverdue,
    age: Number(age),
  };
}

function outcomeOf(state: string, output: string | null): Outcome | undefined {
  if (state === "completed") return JSON.parse(output ?? "null") ?? {};
  if (state !== "cancelled" && state !== "failed") return undefined;
  return failure(new CancellationError(`The job was ${state} in pg-boss`));
}

/** Each FlowClient's queue, for its runners. */
export const queues = new WeakMap<object, JobQueue>();
