// One delivery of one stage. A runner may die between any two steps here, and pg-boss then
// delivers the stage again. So each step can be repeated, and the stage's own job ends last.

import { WorkerLostError } from "../../../_internal/errors.ts";
import { checkFormat, FORMAT } from "../../_check.ts";
import { decode } from "../value/decode.ts";
import type { Job, JobQueue, JobState } from "../queue/job_queue.ts";
import {
  cancelled,
  contentOf,
  failure,
  type Outcome,
  success,
  timedOut,
} from "../outcome.ts";
import { isTransient, retryOutages } from "../../_retry.ts";
import { type Plan, planOf } from "../plan.ts";
import { jobsOf, rootOf, timeoutOf } from "../stage.ts";

/** What a delivery needs of its runner. */
export interface Host {
  readonly queue: JobQueue;
  readonly attempts: number;
  /** Aborts when the runner should no longer wait for the database. */
  readonly stopped: AbortSignal;
  /** Rejects only if the task did not get to end by itself. */
  run(
    delivery: Delivery,
    task: string,
    args: unknown[],
  ): Promise<PromiseSettledResult<unknown>>;
}

type States = ReadonlyMap<string, JobState>;

export class Delivery {
  readonly job: Job;
  readonly #host: Host;
  /** Set while its task is in the pool. */
  stopTask: (() => void) | undefined;
  /** True once it may have made other stages ready. */
  madeWork = false;
  #isAbandoned = false;
  /** An outage is not the stage's fault, so it never becomes the stage's outcome. */
  #metOutage = false;

  constructor(host: Host, job: Job) {
    this.#host = host;
    this.job = job;
  }

  get runsTask(): boolean {
    return this.#isReadable && "task" in this.job.data.step;
  }

  /** The jobs that `isWanted` looks at. */
  get watched(): string[] {
    return [this.job.id, rootOf(this.job.data.flow)];
  }

  get #isReadable(): boolean {
    return this.job.data?.format === FORMAT;
  }

  /** False once the claim is lost or the flow has ended. */
  isWanted(states: States): boolean {
    return this.#isClaimed(states) && this.#isFlowLive(states);
  }

  abandon(): void {
    this.#isAbandoned = true;
    this.stopTask?.();
  }

  /** Never rejects. What cannot be written now is left to pg-boss to deliver again. */
  async carryOut(): Promise<void> {
    const { queue, attempts } = this.#host;
    const { report } = queue.settings;
    try {
      await this.#execute().catch(async (error) => {
        if (!this.#isAbandoned) {
          report(error);
          const isLast = this.job.retryCount + 1 >= attempts;
          if (isLast && this.#isReadable && !this.#metOutage) {
            return this.#finish(failure(error));
          }
        }
        await this.#retry(() => queue.giveBack(this.job, error));
      });
    } catch (error) {
      report(error);
    }
  }

  #isClaimed(states: States): boolean {
    return states.get(this.job.id)?.activeRetry === this.job.retryCount;
  }

  #isFlowLive(states: States): boolean {
    const { flow } = this.job.data;
    const root = states.get(rootOf(flow));
    return root?.flow === flow && root.outcome === undefined;
  }

  #retry<T>(call: () => Promise<T>): Promise<T> {
    return retryOutages(call, this.#host.stopped).catch((error) => {
      this.#metOutage = isTransient(error);
      throw error;
    });
  }

  async #execute(): Promise<void> {
    const { job } = this;
    const { queue } = this.#host;
    checkFormat(`the job ${job.id}`, job.data?.format);
    const { inputs, flow, next } = job.data;
    // The claim itself shows that a flow of one stage and no deadline is live, and has done nothing yet.
    if (
      job.id === rootOf(flow) && inputs.length + job.retryCount === 0 &&
      timeoutOf(flow) === Infinity
    ) {
      return this.#step([]);
    }
    const ids = [...this.watched, ...inputs, ...next ? [next] : []];
    const states = await this.#retry(() => queue.read(ids));
    if (!this.#isClaimed(states)) return;
    if (!this.#isFlowLive(states)) return this.#discard(states);
    if (next && states.has(next)) return this.#standAside();
    const missing = inputs.find((id) => !states.get(id)?.outcome);
    if (missing === undefined) {
      return this.#step(inputs.map((id) => states.get(id)!));
    }
    await this.#finish(
      failure(new Error(`Cannot run a stage as its input ${missing} is gone`)),
    );
  }

  /** Drops a stage of a flow that is over. A deadline that has passed is written down first. */
  async #discard(states: States): Promise<void> {
    const { queue } = this.#host;
    const { id, data: { flow } } = this.job;
    const rootId = rootOf(flow);
    const root = states.get(rootId);
    if (root?.flow === flow && !root.hasEnded) {
      await this.#retry(() => queue.settle(rootId, root.outcome!, flow));
    }
    if (id !== rootId) await this.#retry(() => queue.remove(this.job));
  }

  #step(inputs: JobState[]): Promise<void> {
    const { step } = this.job.data;
    const outcomes = inputs.map((input) => input.outcome!);
    const first = outcomes[0]!;
    const failed = outcomes.find((outcome) => !outcome.ok);
    switch (step.kind) {
      case "task":
        return failed ? this.#finish(failed) : this.#runTask(step, outcomes);
      case "recover":
        return failed ? this.#runTask(step, outcomes) : this.#finish(first);
      case "all":
        return this.#finish(
          failed ?? success("the result of allOf", outcomes.map(contentOf)),
        );
      case "any":
        return this.#finish(
          outcomes.find((outcome) => outcome.ok) ?? failure(
            new AggregateError(outcomes.map(contentOf), "No input succeeded"),
          ),
        );
      case "relay":
        return failed ? this.#complete(first) : this.#finish(first);
      case "delay": {
        const left = step.ms - inputs[0]!.age;
        return !failed && left > 0
          ? this.#postpone(left, "Waiting for its delay")
          : this.#finish(first);
      }
      case "timeout":
        return this.#finish(timedOut(step.ms));
      case "withdrawn":
        return this.#finish(cancelled());
      default:
        throw new TypeError(`Cannot run ${JSON.stringify(step)} as a stage`);
    }
  }

  async #runTask(
    { task, args }: { task: string; args: string },
    inputs: Outcome[],
  ): Promise<void> {
    const { attempts } = this.#host;
    if (this.job.retryCount >= attempts) {
      return this.#finish(failure(
        new WorkerLostError(
          `Cannot run "${task}" as it was cut short in all ${attempts} attempts`,
        ),
      ));
    }
    if (this.#isAbandoned) throw new Error("The runner gave the stage up");
    const values = [...inputs.map(contentOf), ...decode(args) as unknown[]];
    const result = await this.#host.run(this, task, values);
    if (result.status === "rejected") {
      return this.#finish(failure(result.reason));
    }
    const plan = planOf(result.value);
    if (plan !== undefined) return this.#continueWith(plan);
    await this.#finish(success(`the result of "${task}"`, result.value));
  }

  /**
   * pg-boss cannot add a dependency to a job that exists. So returned work is stored as a graph of
   * its own, whose last stage settles this one.
   */
  async #continueWith(plan: Plan): Promise<void> {
    const { id, data: { next, flow, settles = id } } = this.job;
    const jobs = jobsOf(plan, next!, flow, settles);
    await this.#retry(() => this.#host.queue.store(jobs));
    await this.#standAside();
  }

  /** In a loop only the first stage waits: each later one hands its duty on, and ends. */
  #standAside(): Promise<void> {
    return this.job.data.settles === undefined
      ? this.#postpone(Infinity, "Waiting for the work that it returned")
      : this.#complete(success("nothing", undefined));
  }

  #postpone(ms: number, reason: string): Promise<void> {
    return this.#retry(() => this.#host.queue.postpone(this.job, ms, reason));
  }

  async #finish(outcome: Outcome): Promise<void> {
    const { settles, flow } = this.job.data;
    if (settles !== undefined) {
      await this.#retry(() => this.#host.queue.settle(settles, outcome, flow));
    }
    await this.#complete(outcome);
  }

  async #complete(outcome: Outcome): Promise<void> {
    const { queue } = this.#host;
    const { id, data: { flow, settles, step } } = this.job;
    await this.#retry(() => queue.complete(this.job, outcome));
    if ((settles ?? id) === rootOf(flow) && step.kind !== "relay") return;
    this.madeWork = true;
    await this.#retry(() => queue.unblock());
  }
}
