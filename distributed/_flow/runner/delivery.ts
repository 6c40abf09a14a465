// One delivery of one stage. A runner may die between any two writes here, and pg-boss then
// delivers the stage again. So each write can be repeated, and the stage's own job ends last.

import {
  CancellationError,
  RejectedExecutionError,
  WorkerLostError,
} from "../../../_internal/errors.ts";
import { checkFormat, FORMAT } from "../../_check.ts";
import { codeOf, isTransient, retryOutages } from "../../_retry.ts";
import { SECOND } from "../../_wait.ts";
import {
  cancelled,
  contentOf,
  externalTimedOut,
  failure,
  type Outcome,
  success,
  suppressing,
  textOf,
  timedOut,
} from "../outcome.ts";
import {
  externalNamesOf,
  type Plan,
  planOf,
  repeatedName,
  type TaskStep,
} from "../plan.ts";
import {
  type Job,
  type JobQueue,
  type States,
  UNTIL_SWEPT,
} from "../queue/job_queue.ts";
import type { JobState } from "../queue/job_state.ts";
import {
  isReadable,
  jobsOf,
  type NewJob,
  type Progress,
  rootOf,
  STAGE_FORMATS,
  timeoutOf,
  unfinishedAttempts,
} from "../stage.ts";
import { decode } from "../value/decode.ts";

/** What a delivery needs of its runner. */
export interface DeliveryHost {
  readonly queue: JobQueue;
  /** How often a task may be cut short. */
  readonly attempts: number;
  /** Aborts when the runner should stop waiting for the database. */
  readonly stopped: AbortSignal;
  /** Rejects only if the task was cut short. */
  run(
    delivery: Delivery,
    step: TaskStep,
    args: unknown[],
  ): Promise<PromiseSettledResult<unknown>>;
  /** A loop of this flow has stored its next turn. */
  countTurn(flow: string): void;
}

const UNIQUE_VIOLATION = "23505";
const NO_PROGRESS: Progress = { started: 0, retried: 0 };

export class Delivery {
  readonly job: Job;
  readonly #host: DeliveryHost;
  /** Set while its task is in the pool. */
  stopTask: (() => void) | undefined;
  /** Whether the pool has begun to run its task. */
  hasStarted = false;
  #progress: Progress;
  #isAbandoned = false;
  /** An outage is not the stage's fault, so it never becomes the stage's outcome. */
  #metOutage = false;

  constructor(host: DeliveryHost, job: Job) {
    this.#host = host;
    this.job = job;
    this.#progress = job.data?.progress ?? NO_PROGRESS;
  }

  get runsTask(): boolean {
    return isReadable(this.job.data) && "task" in Object(this.job.data.step);
  }

  /** The jobs that `isWanted` looks at. */
  get watched(): string[] {
    return [this.job.id, rootOf(this.job.data.flow)];
  }

  /** Every release can run format 1, so there each of pg-boss's deliveries is an attempt. */
  get #countsDeliveries(): boolean {
    return this.job.data.format === FORMAT;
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
    await this.#execute().catch((error) => this.#giveUp(error))
      .catch(this.#host.queue.settings.report);
  }

  #giveUp(error: unknown): Promise<void> {
    const { job, job: { data } } = this;
    const { queue } = this.#host;
    if (!this.#isAbandoned) queue.settings.report(error);
    const isBlameless = this.#isAbandoned ||
      error instanceof RejectedExecutionError ||
      error instanceof CancellationError;
    if (isBlameless && this.runsTask && !this.hasStarted) {
      return queue.release(
        job,
        this.#isAbandoned ? 0 : SECOND,
        this.#countsDeliveries ? undefined : data.progress ?? NO_PROGRESS,
      );
    }
    return this.#isLastAttempt && !this.#isAbandoned && !this.#metOutage
      ? this.#finish(failure(error))
      : this.#retry(() => queue.giveBack(job, error));
  }

  get #isLastAttempt(): boolean {
    if (!isReadable(this.job.data)) return false;
    const used = this.#countsDeliveries
      ? this.job.retryCount + 1
      : unfinishedAttempts(this.#progress);
    return used >= this.#host.attempts;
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
    checkFormat(`the job ${job.id}`, job.data?.format, STAGE_FORMATS);
    const { inputs, flow, next, step } = job.data;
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
    if (!this.#isFlowLive(states)) {
      return this.#postpone(Infinity, UNTIL_SWEPT);
    }
    if (next && states.has(next)) return this.#handOver();
    const hasEnded = (id: string) => states.get(id)?.outcome !== undefined;
    const ended = inputs.filter(hasEnded).map((id) => states.get(id)!);
    if (ended.length >= (step.kind === "race" ? 1 : inputs.length)) {
      return this.#step(ended);
    }
    const missing = inputs.find((id) => !hasEnded(id));
    await this.#finish(
      failure(new Error(`Cannot run a stage as its input ${missing} is gone`)),
    );
  }

  #step(inputs: JobState[]): Promise<void> {
    const { step } = this.job.data;
    const outcomes = inputs.map((input) => input.outcome!);
    const first = outcomes[0]!;
    const failed = outcomes.find((outcome) => !outcome.ok);
    const contents = () => outcomes.map(contentOf);
    switch (step.kind) {
      case "task":
        return failed ? this.#finish(failed) : this.#runTask(step, contents());
      case "recover":
        return failed ? this.#runTask(step, contents()) : this.#finish(first);
      case "handle": {
        const content = contentOf(first);
        return this.#runTask(
          step,
          failed ? [undefined, content] : [content, undefined],
        );
      }
      case "finally": {
        const bothFailed = outcomes.every((outcome) => !outcome.ok);
        return this.#finish(
          bothFailed ? suppressing(first, outcomes[1]!) : failed ?? first,
        );
      }
      case "all":
        return this.#finish(
          failed ?? success("the result of allOf", contents()),
        );
      case "any":
        return this.#finish(
          outcomes.find((outcome) => outcome.ok) ??
            failure(new AggregateError(contents(), "No input succeeded")),
        );
      case "relay":
        return failed ? this.#complete(first) : this.#finish(first);
      case "race":
        return this.#finish(
          inputs.reduce((a, b) => b.age > a.age ? b : a).outcome!,
        );
      case "delay": {
        const left = step.ms - inputs[0]!.age;
        return !failed && left > 0
          ? this.#postpone(left, "its delay")
          : this.#finish(first);
      }
      case "external":
        return step.timeout === undefined
          ? this.#postpone(Infinity, "its completion")
          : this.#finish(externalTimedOut(step.name, step.timeout));
      case "timeout":
        return this.#finish(timedOut(step.ms));
      case "withdrawn":
        return this.#finish(cancelled());
      default:
        throw new TypeError(`Cannot run ${JSON.stringify(step)} as a stage`);
    }
  }

  async #runTask(step: TaskStep, given: unknown[]): Promise<void> {
    const { attempts, queue } = this.#host;
    const cutShort = this.#countsDeliveries
      ? this.job.retryCount
      : unfinishedAttempts(this.#progress);
    if (cutShort >= attempts) {
      return this.#finish(failure(
        new WorkerLostError(
          `Cannot run "${step.task}" as it was cut short in all ${attempts} attempts`,
        ),
      ));
    }
    this.#throwIfAbandoned();
    if (!this.#countsDeliveries) {
      const progress = {
        ...this.#progress,
        started: this.#progress.started + 1,
      };
      if (!await this.#retry(() => queue.record(this.job, progress))) return;
      this.#progress = progress;
      this.#throwIfAbandoned();
    }
    const args = [...given, ...decode(step.args) as unknown[]];
    const result = await this.#host.run(this, step, args);
    if (result.status === "rejected") return this.#fail(step, result.reason);
    const plan = planOf(result.value);
    if (plan !== undefined) return this.#continueWith(plan);
    await this.#finish(success(`the result of "${step.task}"`, result.value));
  }

  #throwIfAbandoned(): void {
    if (this.#isAbandoned) throw new Error("The runner gave the stage up");
  }

  /** After an attempt that threw or timed out. */
  #fail({ retry }: TaskStep, thrown: unknown): Promise<void> {
    const { started, retried } = this.#progress;
    if (retry === undefined || retried + 1 >= retry.attempts) {
      return this.#finish(failure(thrown));
    }
    // The power can reach Infinity, and 0 times that is NaN.
    const wait = retry.delay && retry.delay * retry.backoff ** retried;
    const progress = { started, retried: retried + 1, error: textOf(thrown) };
    return this.#postpone(wait, "its next attempt", progress);
  }

  /**
   * pg-boss cannot add a dependency to a job that exists. So returned work is stored as a graph of
   * its own, whose last stage settles this one.
   */
  async #continueWith(plan: Plan): Promise<void> {
    const { id, data: { next, flow, trace, settles = id } } = this.job;
    let jobs: NewJob[];
    try {
      jobs = await jobsOf(plan, next!, flow, trace, settles);
    } catch (refusal) {
      return this.#finish(failure(refusal));
    }
    try {
      await this.#retry(() => this.#host.queue.store(jobs));
    } catch (error) {
      // Only an external stage has an id that is not random.
      if (codeOf(error) !== UNIQUE_VIOLATION) throw error;
      return this.#finish(failure(repeatedName(externalNamesOf(plan))));
    }
    await this.#handOver();
  }

  /** Leaves the outcome to the returned work. In a loop only the first stage waits for it. */
  async #handOver(): Promise<void> {
    const { settles, flow } = this.job.data;
    if (settles === undefined) {
      return this.#postpone(Infinity, "the work that it returned");
    }
    await this.#complete(success("nothing", undefined));
    this.#host.countTurn(flow);
  }

  #postpone(ms: number, reason: string, progress?: Progress): Promise<void> {
    const { queue } = this.#host;
    return this.#retry(() => queue.postpone(this.job, ms, reason, progress));
  }

  async #finish(outcome: Outcome): Promise<void> {
    const { queue } = this.#host;
    const { settles, flow } = this.job.data;
    if (settles !== undefined) {
      await this.#retry(() => queue.settle(settles, outcome, { flow }));
    }
    await this.#complete(outcome);
  }

  async #complete(outcome: Outcome): Promise<void> {
    const { queue } = this.#host;
    const { settles, flow } = this.job.data;
    const isBlocking = await this.#retry(() =>
      queue.complete(this.job, outcome)
    );
    if (isBlocking || settles !== undefined && settles !== rootOf(flow)) {
      await this.#retry(() =>
        queue.unblock(this.job.id, settles ?? this.job.id)
      );
    }
  }
}
