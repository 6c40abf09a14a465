// The stages of one pg-boss queue: storing, claiming, reading and ending them.
//
// pg-boss unblocks a job only when its dependencies are "completed": one that is "failed" or
// "cancelled" blocks them for ever. So every stage ends as completed, with an outcome that says how.

import { retryConflicts } from "../../_retry.ts";
import { DAY, lazily, SECOND } from "../../_wait.ts";
import type { PgBossClient } from "../../pg_boss_client.ts";
import { type Outcome, textOf } from "../outcome.ts";
import type { Settings } from "../settings.ts";
import {
  isReadable,
  type NewJob,
  type Progress,
  rootOf,
  type Stage,
} from "../stage.ts";
import { batched } from "./batch.ts";
import { ensureIndexes } from "./indexes.ts";
import {
  type JobState,
  lateOutcomeOf,
  stateOf,
  type StateRow,
  type TimedRow,
} from "./job_state.ts";
import { type ListeningDb, Notifications } from "./notifications.ts";
import {
  COMPLETE,
  DELETE_EDGES,
  ENABLE_NOTIFY,
  LONGEST_BACKOFF_S,
  MAX_INTEGER,
  POSTPONE,
  READ,
  RECORD,
  RELEASE,
  SETTLE,
  STORE,
} from "./statements.ts";
import { type Statement, Table } from "./table.ts";
import { unblocker } from "./unblocker.ts";

/** One delivery of a stage. A write in the name of an earlier `retryCount` changes nothing. */
export interface Job {
  readonly id: string;
  readonly retryCount: number;
  readonly data: Stage;
}

export type States = ReadonlyMap<string, JobState>;

/** Told of this process's writes, and with LISTEN of others', so that it need not wait for a poll. */
export interface QueueListener {
  /** Some stage may be ready. */
  onWork?(): void;
  /** This process has ended a job. */
  onEnded?(id: string, outcome: Outcome): void;
  /** Another process may have ended this job or, with no id, any job. */
  onChanged?(id?: string): void;
}

interface SettleOptions {
  /** Spares a later flow that has taken the id of this one. */
  flow?: string;
  /** A stage that was stored `ms` ago gets this outcome instead. */
  limit?: { ms: number; outcome: Outcome };
}

type EndedRow = TimedRow & { blocking: string };

/** Stands in for `Infinity`. */
export const LONGEST_DELAY_MS = 1000 * 365 * DAY;
/** Stages that run no task go first, and need no capacity in the pool. */
export const BOOKKEEPING_PRIORITY = 1;
/** How the reason for postponing a stage begins, which tells it from an error. */
export const WAITING = "Waiting for";
/** The reason for postponing a stage of a flow that is over. */
export const UNTIL_SWEPT = "the sweep, as its flow has ended";
const BATCH_SIZE = 100;

function toWait(ms: number): number {
  return Math.ceil(Math.min(ms, LONGEST_DELAY_MS));
}

export class JobQueue {
  readonly settings: Settings;
  readonly listeners = new Set<QueueListener>();
  /** Only if it is set to use LISTEN. */
  readonly notifications: Notifications | undefined;
  readonly #boss: PgBossClient;
  readonly #name: string;
  #isIndexed = false;

  constructor(boss: PgBossClient, settings: Settings) {
    this.#boss = boss;
    this.settings = settings;
    this.#name = settings.queue;
    const db = boss.getDb() as ListeningDb;
    if (!(settings.listen ?? db?.config?.useListenNotify)) return;
    if (typeof db.listen !== "function") {
      throw new TypeError(
        "Cannot create a FlowClient with listen as pg-boss's database has no listen()",
      );
    }
    this.notifications = new Notifications(db, {
      onNotification: (payload) => {
        const [queue, id] = payload.split(" ");
        if (queue !== this.#name) return;
        if (id === undefined) this.#announceWork();
        else this.#announceChange(id);
      },
      onConnect: () => {
        this.#announceWork();
        this.#announceChange();
      },
      onError: settings.report,
    });
  }

  /** Sets the queue up on first use. */
  readonly table: () => Promise<Table> = lazily(async () => {
    const table = await Table.open(this.#boss, this.settings);
    if (this.notifications) await table.query(ENABLE_NOTIFY);
    this.#isIndexed = await ensureIndexes(table);
    return table;
  });

  /** As far as is known. */
  get isIndexed(): boolean {
    return this.#isIndexed;
  }

  /** Tries again to make the indexes, if they were missing. True if they exist. */
  async index(): Promise<boolean> {
    const table = await this.table();
    return this.#isIndexed ||= await ensureIndexes(table);
  }

  async query<Row>(statement: Statement, ...values: unknown[]): Promise<Row[]> {
    return (await this.table()).query(statement, ...values);
  }

  #rowsOf(jobs: NewJob[], position: number): object[] {
    const { retention } = this.settings;
    const head = jobs[0]!.id;
    const blocking = new Set(jobs.flatMap(({ stage }) => stage.inputs));
    return jobs.map(({ id, stage, startAfter }) => {
      const parents = [...new Set(stage.inputs)];
      const expires = id === rootOf(stage.flow) && retention < Infinity;
      return {
        id,
        head,
        position,
        data: stage,
        priority: "task" in stage.step ? 0 : BOOKKEEPING_PRIORITY,
        wait: toWait(startAfter),
        deletion: expires
          ? Math.min(Math.ceil(retention / SECOND), MAX_INTEGER)
          : 0,
        pending: stage.step.kind === "race" ? 1 : parents.length,
        blocking: blocking.has(id),
        parents,
      };
    });
  }

  readonly #store = batched(BATCH_SIZE, async (graphs: (() => NewJob[])[]) => {
    const table = await this.table();
    const rows = new Map<string, object[]>();
    for (const jobs of graphs.map((graph) => graph())) {
      const head = jobs[0]!.id;
      if (!rows.has(head)) rows.set(head, this.#rowsOf(jobs, rows.size));
    }
    await table.query(
      STORE,
      JSON.stringify([...rows.values()].flat()),
      Math.ceil(this.settings.lease / SECOND),
    );
  });

  /**
   * Stores all of the jobs, or none if the first of them exists. `substitute` is asked at the last
   * moment, and may give one job to store in their place.
   */
  async store(
    jobs: NewJob[],
    substitute?: () => NewJob[] | undefined,
  ): Promise<void> {
    await this.#store(() => substitute?.() ?? jobs);
    // A runner that was woken now would race the write that ends the flow.
    if (!substitute?.()) this.#announceWork();
  }

  readonly #read = batched(1000, async (groups: (readonly string[])[]) => {
    const ids = [...new Set(groups.flat())];
    const rows = await this.query<StateRow>(READ, ids);
    return new Map(rows.map((row) => [row.id, stateOf(row)]));
  });

  /**
   * The state of those that exist, and perhaps of others.
   *
   * A write that began before a flow's deadline may still commit. So the timeout of an overdue
   * flow is written too, and whichever write wins is what everybody reads.
   */
  async read(ids: readonly string[]): Promise<States> {
    const states = await this.#read(ids);
    const overdue = [...new Set(ids)].filter((id) => states.get(id)?.overdue);
    if (overdue.length === 0) return states;
    await Promise.all(
      overdue.map((id) => {
        const { overdue, flow } = states.get(id)!;
        return this.settle(id, overdue!, { flow });
      }),
    );
    return this.#read(ids);
  }

  /** Claims up to `capacity` stages, or with none, only stages that run no task. */
  async fetch(capacity: number): Promise<Job[]> {
    await this.table();
    const options = capacity > 0
      ? { batchSize: capacity }
      : { batchSize: BATCH_SIZE, minPriority: BOOKKEEPING_PRIORITY };
    const fetch = () => this.#boss.fetch(this.#name, options);
    return await retryConflicts(fetch) as Job[];
  }

  async touch(jobs: Job[]): Promise<void> {
    await retryConflicts(() => this.#boss.touch(this.#name, jobs));
  }

  /** Batches a statement on claimed jobs. A call gives the job's row, unless the claim was lost. */
  #onClaimed<Row extends { id: string }>(
    statement: Statement,
  ): (job: Job, values: object) => Promise<Row | undefined> {
    const run = batched(BATCH_SIZE, async (items: object[]) => {
      const rows = await this.query<Row & { retry: string }>(
        statement,
        JSON.stringify(items),
      );
      return new Map(rows.map((row) => [`${row.id}/${row.retry}`, row]));
    });
    return async ({ id, retryCount: retry, data: { flow } }, values) =>
      (await run({ id, retry, flow, ...values })).get(`${id}/${retry}`);
  }

  readonly #complete = this.#onClaimed<EndedRow>(COMPLETE);
  readonly #record = this.#onClaimed(RECORD);
  readonly #postpone = this.#onClaimed(POSTPONE);
  readonly #release = this.#onClaimed(RELEASE);

  /** Ends a delivery's stage, unless the claim was lost. True if it may have dependents to unblock. */
  async complete(job: Job, output: Outcome): Promise<boolean> {
    const row = await this.#complete(job, { output });
    if (row !== undefined) this.#announceEnd(row, output);
    return row?.blocking !== "false";
  }

  /**
   * Ends a stage, whoever has it. True if `outcome` is what stands.
   */
  async settle(
    id: string,
    outcome: Outcome,
    { flow, limit }: SettleOptions = {},
  ): Promise<boolean> {
    while (true) {
      const [row] = await this.query<EndedRow>(
        SETTLE,
        id,
        JSON.stringify(outcome),
        limit ? String(limit.ms) : null,
        limit ? JSON.stringify(limit.outcome) : null,
        flow ?? null,
      );
      if (row !== undefined) {
        const isLate = limit !== undefined && Number(row.life) >= limit.ms;
        return this.#announceEnd(row, isLate ? limit.outcome : outcome) ===
          outcome;
      }
      // pg-boss retries a job by deleting and inserting its row, which a racing update misses.
      const state = (await this.#read([id])).get(id);
      if (state === undefined || flow && state.flow !== flow) return false;
      if (state.outcome === undefined) continue;
      return outcome.write !== undefined &&
        outcome.write === state.outcome.write;
    }
  }

  /** False if the claim was lost. */
  async record(job: Job, progress: Progress): Promise<boolean> {
    return await this.#record(job, { fields: { progress } }) !== undefined;
  }

  /** Has the stage delivered again after `ms`. `reason` completes "Waiting for …". */
  async postpone(
    job: Job,
    ms: number,
    reason: string,
    progress?: Progress,
  ): Promise<void> {
    await this.#postpone(job, {
      fields: { progress },
      output: { message: `${WAITING} ${reason}` },
      wait: toWait(ms),
    });
    if (ms === 0) this.#announceWork();
  }

  /** Has the stage delivered again after `ms`, with this delivery not counted. Not safe to repeat. */
  async release(job: Job, ms: number, progress?: Progress): Promise<void> {
    await this.#release(job, { fields: { progress }, wait: ms });
    if (ms === 0) this.#announceWork();
  }

  /** Has the stage delivered again after a backoff. */
  async giveBack(job: Job, reason: unknown): Promise<void> {
    const output = textOf(reason);
    if (!isReadable(job.data)) {
      await retryConflicts(() => this.#boss.fail(this.#name, job, output));
      return;
    }
    // As pg-boss's `fail` would, which cannot tell this flow from a later one of the same id.
    const seconds = Math.min(
      2 ** job.retryCount * (1 + Math.random()),
      LONGEST_BACKOFF_S,
    );
    await this.#postpone(job, { fields: {}, output, wait: seconds * SECOND });
  }

  async remove(ids: string[]): Promise<void> {
    if (ids.length === 0) return;
    await retryConflicts(() => this.#boss.deleteJob(this.#name, ids));
    await this.query(DELETE_EDGES, ids);
  }

  /** Unblocks the dependents of ended stages, making sure of those of the given jobs. */
  readonly unblock: (...ids: string[]) => Promise<void> = unblocker(
    this.table,
    () => this.#announceWork(),
  );

  /** What pg-boss does on timers, which a short-lived process may never reach. */
  async supervise(): Promise<void> {
    await retryConflicts(() =>
      this.#boss.supervise(this.#name, { reindex: false })
    );
  }

  #announceWork(): void {
    for (const listener of this.listeners) listener.onWork?.();
  }

  #announceChange(id?: string): void {
    for (const listener of this.listeners) listener.onChanged?.(id);
  }

  /** Gives the outcome that stands, which is a timeout if the flow's deadline came first. */
  #announceEnd(row: EndedRow, written: Outcome): Outcome {
    const outcome = lateOutcomeOf(row) ?? written;
    for (const listener of this.listeners) listener.onEnded?.(row.id, outcome);
    return outcome;
  }
}

/** Each FlowClient's queue, for its runners. */
export const queues: WeakMap<object, JobQueue> = new WeakMap();
