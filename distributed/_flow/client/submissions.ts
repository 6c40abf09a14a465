// A client's flows that are on their way to the database.

import { currentTrace } from "../../../_internal/trace.ts";
import { retryOutages } from "../../_retry.ts";
import { ignore } from "../../_wait.ts";
import type { Plan } from "../plan.ts";
import type { JobQueue } from "../queue/job_queue.ts";
import {
  jobIdOf,
  jobsOf,
  newFlowKey,
  type NewJob,
  timeoutJob,
  withdrawnJob,
} from "../stage.ts";

export interface Submission {
  /** Gives the flow's key, which is not the stored one if it joined another flow. */
  readonly stored: Promise<string>;
  /** Keeps its stages from being stored, unless they already have been. */
  withdraw(): void;
}

export class Submissions {
  readonly #queue: JobQueue;
  readonly #byId = new Map<string, Set<Submission>>();
  /** Hashes end in any order, and flows are listed in the order of their storing. */
  #prepared: Promise<unknown> = Promise.resolve();

  constructor(queue: JobQueue) {
    this.#queue = queue;
  }

  add(id: string, plan: Plan, timeout: number): Submission {
    let isWithdrawn = false;
    const named = (job: NewJob) => ({ ...job, stage: { ...job.stage, id } });
    const trace = currentTrace();
    const hashed = jobIdOf(id);
    const prepared = this.#prepared.then(async () => {
      const root = await hashed;
      const flow = newFlowKey(root, timeout);
      const jobs = await jobsOf(plan, root, flow, trace);
      jobs[0] = named(jobs[0]!);
      if (timeout < Infinity) jobs.push(timeoutJob(flow, timeout));
      return { flow, jobs };
    });
    this.#prepared = prepared.then(ignore, ignore);
    const stored = prepared.then(async ({ flow, jobs }) => {
      // The id still gets a job, so that `get` finds how the flow ended.
      const substitute = () =>
        isWithdrawn
          ? [named(withdrawnJob(flow, this.#queue.settings.lease))]
          : undefined;
      await retryOutages(() => this.#queue.store(jobs, substitute));
      return flow;
    }).finally(() => {
      others.delete(submission);
      if (others.size === 0) this.#byId.delete(id);
    });
    const submission = { stored, withdraw: () => void (isWithdrawn = true) };
    const others = this.#byId.get(id) ?? new Set();
    this.#byId.set(id, others.add(submission));
    return submission;
  }

  has(id: string): boolean {
    return this.#byId.has(id);
  }

  withdraw(id: string): void {
    for (const submission of this.#byId.get(id) ?? []) submission.withdraw();
  }

  /** Waits for this client's submissions under `id`, so that a later call does not overtake them. */
  whenStored(id: string): Promise<unknown> {
    const submissions = this.#byId.get(id) ?? [];
    return Promise.allSettled(Array.from(submissions, ({ stored }) => stored));
  }
}
