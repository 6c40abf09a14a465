// Turns a plan into pg-boss jobs, one for each stage.

import type { TraceContext } from "../../_internal/trace.ts";
import { FORMAT } from "../_check.ts";
import { externalNamesOf, type Plan, type Step } from "./plan.ts";
import { holdsText } from "./value/format.ts";

/** The format of a stage that release 0.1.0 would run wrongly. Its runners give such a job back. */
const EXTENDED_FORMAT = 2;
export const STAGE_FORMATS: readonly number[] = [FORMAT, EXTENDED_FORMAT];

/** An error as text. */
export interface ErrorText {
  readonly name: string;
  readonly message: string;
}

/** Counts a stage's attempts. pg-boss's count also rises when a runner gives back a job unread. */
export interface Progress {
  readonly started: number;
  /** The attempts that threw or timed out, and were followed by another. */
  readonly retried: number;
  readonly error?: ErrorText;
}

/** A job's data. Every release ignores the fields that it does not know, and keeps them. */
export interface Stage {
  readonly format: number;
  readonly step: Step;
  /** The ids of the jobs that it depends on, in argument order. */
  readonly inputs: readonly string[];
  /**
   * Joined by slashes: the id of the flow's last job, a random part that tells it from an earlier
   * flow of that id, and its timeout if it has one.
   */
  readonly flow: string;
  /** A job that takes this one's outcome as its own. */
  readonly settles?: string;
  /** The id for the last job of any work that the task returns, so that it is stored only once. */
  readonly next?: string;
  /** In the flow's last job: the id that the flow was given. */
  readonly id?: string;
  /** In format 2, once the task has been started. */
  readonly progress?: Progress;
  /** In a stage that runs a task: the context of the flow's submitter. */
  readonly trace?: TraceContext;
}

export interface NewJob {
  readonly id: string;
  readonly stage: Stage;
  readonly startAfter: number;
}

export const UUID_LENGTH = 36;

/** False for the data of a later release's job, or of one that Latchwork did not store. */
export function isReadable(stage: Stage | null): boolean {
  return stage !== null && STAGE_FORMATS.includes(stage?.format);
}

/** The id of the job whose outcome is the flow's. */
export function rootOf(flow: string): string {
  return flow.slice(0, UUID_LENGTH);
}

/** Milliseconds from the storing of the flow until its deadline. */
export function timeoutOf(flow: string): number {
  return Number(flow.split("/")[2] ?? Infinity);
}

/** How many times a stage was started and then neither ended nor threw, or is still running. */
export function unfinishedAttempts(progress: Progress | undefined): number {
  return progress ? progress.started - progress.retried : 0;
}

export function newFlowKey(root: string, timeout: number): string {
  const key = `${root}/${crypto.randomUUID().slice(0, 8)}`;
  return timeout < Infinity ? `${key}/${timeout}` : key;
}

function formatOf(step: Step): number {
  switch (step.kind) {
    case "task":
    case "recover":
      return step.retry || step.timeout !== undefined || holdsText(step.args)
        ? EXTENDED_FORMAT
        : FORMAT;
    case "handle":
    case "finally":
    case "race":
    case "external":
      return EXTENDED_FORMAT;
    default:
      return FORMAT;
  }
}

/** One job for each distinct stage. The first is the plan's last stage, with the given `id`. */
export async function jobsOf(
  last: Plan,
  id: string,
  flow: string,
  trace?: TraceContext,
  settles?: string,
): Promise<NewJob[]> {
  if (last.step.kind === "external" && settles !== undefined) {
    // Whoever completes an external stage writes only its job, so another must pass the outcome on.
    last = { step: { kind: "race" }, inputs: [last], startAfter: 0 };
  }
  const externalIds = new Map<string, string>();
  for (const name of externalNamesOf(last)) {
    externalIds.set(name, await externalIdOf(flow, name));
  }
  const newId = ({ step }: Plan) =>
    step.kind === "external"
      ? externalIds.get(step.name)!
      : crypto.randomUUID();
  const jobs: NewJob[] = [];
  const ids = new Map([[last, id]]);
  const idOf = (plan: Plan): string => {
    if (!ids.has(plan)) ids.set(plan, newId(plan));
    return ids.get(plan)!;
  };
  const relays: NewJob[] = [];
  // A Map's iterator visits entries added on the way, so a long chain needs no recursion.
  for (const [plan, id] of ids) {
    const { step, startAfter } = plan;
    const target = plan === last ? settles : undefined;
    let inputs = plan.inputs.map(idOf);
    if (step.kind === "any") {
      // pg-boss waits for all of a job's dependencies, so each input gets a job of its own.
      inputs = inputs.map((input) => {
        const relay = helperJob({ kind: "relay" }, [input], flow, target ?? id);
        relays.push(relay);
        return relay.id;
      });
    }
    const next = "task" in step ? crypto.randomUUID() : undefined;
    const format = formatOf(step);
    const stage = { format, step, inputs, flow, settles: target, next };
    jobs.push({
      id,
      stage: trace && "task" in step ? { ...stage, trace } : stage,
      startAfter,
    });
  }
  return jobs.concat(relays);
}

/** The job that ends the flow after `ms`, if nothing else has. */
export function timeoutJob(flow: string, ms: number): NewJob {
  const job = helperJob({ kind: "timeout", ms }, [], flow, rootOf(flow));
  return { ...job, startAfter: ms };
}

/** A last job that runs nothing. It ends itself after `ms`, if its submitter has not ended it. */
export function withdrawnJob(flow: string, ms: number): NewJob {
  const job = helperJob({ kind: "withdrawn" }, [], flow);
  return { ...job, id: rootOf(flow), startAfter: ms };
}

function helperJob(
  step: Step,
  inputs: string[],
  flow: string,
  settles?: string,
): NewJob {
  const stage = { format: FORMAT, step, inputs, flow, settles };
  return { id: crypto.randomUUID(), stage, startAfter: 0 };
}

/** The job of an external stage, unless that is the flow's last. No flow's id holds a NUL. */
export function externalIdOf(flow: string, name: string): Promise<string> {
  return jobIdOf(`${flow}\0${name}`);
}

/** A UUID (version 8). Every id is hashed, so that no flow's id, even a task's `this.id`, names a stage. */
export async function jobIdOf(id: string): Promise<string> {
  const text = new TextEncoder().encode(id);
  const bytes = new Uint8Array(await crypto.subtle.digest("SHA-256", text));
  const hex = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0"));
  return hex.join("").replace(
    /^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/,
    "$1-$2-8$3-8$4-$5",
  );
}
