// Turns the records of a flow's jobs into the stages that its author wrote.

import { DAY } from "../../_wait.ts";
import type {
  FlowInspection,
  FlowState,
  StageInfo,
} from "../../flow_inspection.ts";
import type { Step } from "../plan.ts";
import { LONGEST_DELAY_MS } from "../queue/job_queue.ts";
import { hasEnded, type StageRecord } from "../queue/stage_records.ts";
import { toMermaid } from "./mermaid.ts";

const KINDS: Partial<Record<Step["kind"], StageInfo["kind"]>> = {
  task: "task",
  recover: "exceptionally",
  handle: "handle",
  finally: "whenComplete",
  all: "allOf",
  race: "anyOf",
  any: "anySuccessful",
  delay: "delay",
  external: "external",
};

/** Jobs that are no stage of the author's. */
const HIDDEN: readonly Step["kind"][] = ["relay", "timeout", "withdrawn"];

type Records = ReadonlyMap<string, StageRecord>;

function dateOf(time: number | undefined): Date | undefined {
  return time === undefined ? undefined : new Date(time);
}

/** Whether its inputs' outcomes kept its task from being called. */
function wasSkipped({ step, inputs }: StageRecord, records: Records): boolean {
  const states = inputs.map((id) => records.get(id)?.state ?? "completed");
  const succeeded = states.every((state) => state === "completed");
  if (step.kind === "task") return !succeeded;
  return step.kind === "recover" ? succeeded : step.kind !== "handle";
}

/** Whether its job only passes on the outcome of an external stage that a task returned. */
function isCarrier(
  { step, inputs, settles }: StageRecord,
  records: Records,
): boolean {
  return step?.kind === "race" && settles !== undefined &&
    inputs.length === 1 &&
    records.get(inputs[0]!)?.step.kind === "external";
}

function needOf(
  { state, step, attempts, dueAt }: StageRecord,
  hasReturned: boolean,
): StageInfo["waitingFor"] {
  if (state === "blocked") return "inputs";
  if (hasReturned) return "returned work";
  if (dueAt === undefined) return "runner";
  if (step.kind === "external") return "completion";
  return "task" in step && attempts > 0 ? "retry" : "delay";
}

function stateOf(record: StageRecord, flow: FlowState): StageInfo["state"] {
  if (hasEnded(record)) return record.state as StageInfo["state"];
  if (flow !== "pending") return "cancelled";
  return record.state === "active" ? "running" : "waiting";
}

/** Inputs first. A stack stands in for recursion, as a chain may be long. */
function inOrder(stages: StageInfo[]): StageInfo[] {
  const unvisited = new Map(stages.map((stage) => [stage.id, stage]));
  const ordered: StageInfo[] = [];
  const stack: (string | StageInfo)[] = stages.map(({ id }) => id).reverse();
  for (let top; (top = stack.pop()) !== undefined;) {
    if (typeof top !== "string") {
      ordered.push(top);
      continue;
    }
    const stage = unvisited.get(top);
    if (stage === undefined) continue;
    unvisited.delete(top);
    stack.push(stage);
    for (const input of stage.inputs.toReversed()) stack.push(input);
  }
  return ordered;
}

export function inspectionOf(
  root: StageRecord,
  all: StageRecord[],
): FlowInspection {
  const records = new Map(all.map((record) => [record.id, record]));
  const flowState = hasEnded(root) ? root.state as FlowState : "pending";
  // Within a graph, starting from its last stage lists inputs in argument order.
  const isLast = (record: StageRecord) =>
    Number(record === root || record.settles !== undefined);
  const sorted = all.toSorted((a, b) =>
    a.createdAt - b.createdAt || isLast(b) - isLast(a)
  );
  const visible = sorted.filter(({ step }) => !HIDDEN.includes(step?.kind));
  // In a loop, the latest turn's last stage is the one that will settle the first.
  const settlers = new Map(visible.map(({ id, settles }) => [settles, id]));

  const carriers = new Map(
    visible.filter((record) => isCarrier(record, records))
      .map((record) => [record.id, record]),
  );

  const shown = visible.filter(({ id }) => !carriers.has(id));
  const stages = shown.map((record): StageInfo => {
    const { id, step, inputs = [], next = "", dueAt, error } = record;
    const returned = settlers.get(id) ?? (records.has(next) ? next : undefined);
    const carrier = carriers.get(returned!);
    const state = stateOf(record, flowState);
    const isWaiting = state === "waiting";
    const isForEver = dueAt! - record.createdAt > LONGEST_DELAY_MS - DAY;
    const kind = KINDS[step?.kind] ?? "unknown";
    const runsTask = kind !== "unknown" && "task" in step;
    const info: StageInfo = {
      id,
      kind,
      task: runsTask ? step.task : undefined,
      name: step?.kind === "external" ? step.name : undefined,
      inputs: inputs.map((input) => {
        const relay = records.get(input);
        return relay?.step?.kind === "relay" ? relay.inputs[0]! : input;
      }),
      returned: carrier?.inputs[0] ?? returned,
      state,
      waitingFor: isWaiting
        ? carrier?.state === "queued"
          ? "runner"
          : needOf(record, returned !== undefined)
        : undefined,
      attempts: runsTask && !wasSkipped(record, records) ? record.attempts : 0,
      createdAt: new Date(record.createdAt),
      startedAt: dateOf(record.startedAt),
      endedAt: dateOf(record.endedAt),
      dueAt: isWaiting && !isForEver ? dateOf(dueAt) : undefined,
      error,
    };
    const fields = Object.entries(info).filter(([, value]) =>
      value !== undefined
    );
    return Object.fromEntries(fields) as unknown as StageInfo;
  });
  const ordered = inOrder(stages);
  return {
    state: flowState,
    stages: ordered,
    toMermaid: () => toMermaid(ordered),
  };
}
