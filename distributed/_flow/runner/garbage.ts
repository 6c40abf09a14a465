// Which stages of a live flow can be deleted, so that a loop does not grow.
//
// A task loops by returning a flow whose last stage returns a flow in its turn. The first stage
// waits for the outcome. Each turn's last stage has `settles` set to that one, and ends as soon as
// it has stored the next turn. Nothing reads a turn after that.

import { hasEnded, type StageRecord } from "../queue/stage_records.ts";
import { LONGEST_RUN_MS } from "../queue/statements.ts";
import { rootOf } from "../stage.ts";

/** How many external stages of past turns a flow remembers, so that a late `complete` gives false. */
export const REMEMBERED_EXTERNALS = 20;

type Stages = ReadonlyMap<string, StageRecord>;

function idsOf(records: StageRecord[]): string[] {
  return records.map(({ id }) => id);
}

/** For each id, the unfinished stages that `edgesOf` leads from to it. */
function reversed(
  stages: Stages,
  edgesOf: (stage: StageRecord) => readonly string[],
): Map<string, string[]> {
  const sources = new Map<string, string[]>();
  for (const stage of stages.values()) {
    if (hasEnded(stage)) continue;
    for (const id of edgesOf(stage)) {
      sources.get(id)?.push(stage.id) ?? sources.set(id, [stage.id]);
    }
  }
  return sources;
}

/** The given stages, and all that `follow` leads to from them. */
function closure(
  stages: Stages,
  start: Iterable<string>,
  follow: (stage: StageRecord) => Iterable<string | undefined>,
): Set<string> {
  const found = new Set(start);
  for (const id of found) {
    const stage = stages.get(id);
    for (const next of stage ? follow(stage) : []) if (next) found.add(next);
  }
  return found;
}

/** Whether an input that fails does more to this stage than to fail it in turn. */
function heedsFailure({ step: { kind }, inputs }: StageRecord): boolean {
  return kind === "recover" || kind === "handle" ||
    kind === "race" && inputs.length > 1;
}

/** The given stages, and those that cannot end unless one of them does. */
function strandedBy(stages: Stages, forgotten: string[]): Set<string> {
  const settlers = reversed(stages, ({ settles }) => settles ? [settles] : []);
  const dependents = reversed(stages, ({ inputs }) => inputs);
  const stranded = new Set(forgotten);
  const isStranded = (id: string) => stranded.has(id);
  for (const id of stranded) {
    for (const next of [...dependents.get(id) ?? [], stages.get(id)!.settles]) {
      const stage = stages.get(next!);
      if (stage === undefined || hasEnded(stage)) continue;
      const waysToEnd = stage.step.kind === "race"
        ? stage.inputs
        : settlers.get(stage.id) ?? [];
      if (waysToEnd.every(isStranded)) stranded.add(stage.id);
    }
  }
  return stranded;
}

/**
 * The ids of the stages that will never be read again. `records` may be stale, and may lack stages
 * that were stored later: a new stage never refers to an old one that has ended.
 */
export function garbageOf(flow: string, records: StageRecord[]): string[] {
  const stages = new Map(records.map((record) => [record.id, record]));
  const settlers = reversed(stages, ({ settles }) => settles ? [settles] : []);
  const needsOf = (stage: StageRecord) => {
    const isPastTurn = hasEnded(stage) && stage.settles !== undefined;
    return [
      ...stage.inputs,
      isPastTurn ? undefined : stage.next,
      ...hasEnded(stage) ? [] : settlers.get(stage.id) ?? [],
    ];
  };
  const current = closure(stages, [rootOf(flow)], needsOf);

  const pastExternals = records
    .filter(({ id, step }) => step.kind === "external" && !current.has(id))
    .sort((a, b) => b.createdAt - a.createdAt);
  const remembered = pastExternals.splice(0, REMEMBERED_EXTERNALS);
  const unfinished = records.filter((stage) => !hasEnded(stage));
  const heeded = closure(
    stages,
    idsOf(unfinished.filter(heedsFailure)),
    (stage) => hasEnded(stage) ? [] : needsOf(stage),
  );
  const mayStartWork = ({ id, step }: StageRecord) =>
    "timeout" in step && heeded.has(id);
  let forgotten = idsOf(
    pastExternals.filter((stage) => !hasEnded(stage) && !mayStartWork(stage)),
  );
  let kept: Set<string>;
  while (true) {
    // The losers of a past turn's race go on, and need their inputs.
    const stranded = strandedBy(stages, forgotten);
    const losers = idsOf(unfinished).filter((id) => !stranded.has(id));
    kept = closure(
      stages,
      [...current, ...losers, ...idsOf(remembered)],
      needsOf,
    );
    // An external stage that a loser needs can still be completed, so all its dependents may run.
    if (!forgotten.some((id) => kept.has(id))) break;
    forgotten = forgotten.filter((id) => !kept.has(id));
  }

  // A runner that lost a stage may yet try to store what the task returned. Only the job under
  // `next` stops it from starting a second loop.
  const now = records.reduce(
    (max, { createdAt }) => Math.max(max, createdAt),
    0,
  );
  for (const { id, next, wasLost, startedAt = 0 } of records) {
    if (
      wasLost && next && stages.has(next) && now - startedAt < LONGEST_RUN_MS
    ) {
      kept.add(id).add(next);
    }
  }
  return [...stages.keys()].filter((id) => !kept.has(id));
}
