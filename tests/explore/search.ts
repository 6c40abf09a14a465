// Which schedule comes next. A schedule is a path of decisions. The search keeps no program state:
// it runs the scenario again along the same path, and then takes the last turning not yet taken.

import {
  type Board,
  BOUND,
  CURSOR,
  DEPTH,
  EXHAUSTIVE,
  PREEMPTIONS,
  RANDOM,
  RANDOM_STATE,
  RARITY,
  STEP,
  STRATEGY,
} from "./board.ts";

/** What `choose` gives when the run has not repeated the one whose path it follows. */
export const DIVERGED = -1;

const RARITIES = [3, 8, 20, 50];

export function scramble(seed: number) {
  seed = Math.imul(seed ^ seed >>> 16, 0x21f0aaad);
  seed = Math.imul(seed ^ seed >>> 15, 0x735a2d97);
  return seed ^ seed >>> 15;
}

function randomBelow({ search }: Board, limit: number) {
  return (scramble(search[RANDOM_STATE] += 0x3779b9) >>> 1) % limit;
}

export function mayPreempt({ run, search }: Board) {
  return run[PREEMPTIONS] < search[BOUND];
}

/**
 * Picks one of `total` options for the present step. All after the first `free` cost a preemption.
 * `favoursFirst` says that the first lets the running thread go on, as it mostly would.
 */
export function choose(
  board: Board,
  free: number,
  total: number,
  favoursFirst: boolean,
) {
  const options = mayPreempt(board) ? total : free;
  if (options === 1) return 0;
  const strategy = board.search[STRATEGY];
  const chosen = strategy === EXHAUSTIVE
    ? followOrExtend(board, options)
    : strategy === RANDOM
    ? draw(board, favoursFirst ? 1 : free, options)
    : follow(board, options);
  if (chosen >= free) board.run[PREEMPTIONS]++;
  return chosen;
}

function record({ path, run, search }: Board, chosen: number, options: number) {
  const depth = search[DEPTH]++;
  path.step[depth] = run[STEP];
  path.chosen[depth] = chosen;
  path.options[depth] = options;
  run[CURSOR]++;
  return chosen;
}

function followOrExtend(board: Board, options: number) {
  const { path, run, search } = board;
  if (run[CURSOR] === search[DEPTH]) return record(board, 0, options);
  const at = run[CURSOR]++;
  const isSame = path.step[at] === run[STEP] && path.options[at] === options;
  return isSame ? path.chosen[at] : DIVERGED;
}

function draw(board: Board, likely: number, options: number) {
  const rarity = board.run[RARITY] ||=
    RARITIES[randomBelow(board, RARITIES.length)];
  const chosen = likely < options && randomBelow(board, rarity) === 0
    ? likely + randomBelow(board, options - likely)
    : randomBelow(board, likely);
  return record(board, chosen, options);
}

function follow({ path, run, search }: Board, options: number) {
  const at = run[CURSOR];
  if (at === search[DEPTH] || path.step[at] !== run[STEP]) return 0;
  run[CURSOR]++;
  return path.chosen[at] < options ? path.chosen[at] : DIVERGED;
}

/** At the end of a schedule: whether it took every decision that it was meant to. */
export function hasFollowedPath({ run, search }: Board) {
  return run[CURSOR] === search[DEPTH];
}

/** Turns the path into that of the next schedule. False if there is none. */
export function advance({ path, search }: Board) {
  if (search[STRATEGY] !== EXHAUSTIVE) {
    search[DEPTH] = 0;
    return search[STRATEGY] === RANDOM;
  }
  for (; search[DEPTH] > 0; search[DEPTH]--) {
    const last = search[DEPTH] - 1;
    if (++path.chosen[last] < path.options[last]) return true;
  }
  return false;
}

/** The schedule so far, as `step.option` for each step that did not take its first option. */
export function formatSchedule({ path, run }: Board) {
  const turns = [];
  for (let at = 0; at < run[CURSOR]; at++) {
    if (path.chosen[at] > 0) turns.push(`${path.step[at]}.${path.chosen[at]}`);
  }
  return turns.join(",") || "default";
}

export function loadSchedule({ path, search }: Board, schedule: string) {
  if (!/^(default|\d+\.\d+(,\d+\.\d+)*)$/.test(schedule)) {
    throw new TypeError(
      `Cannot replay as a schedule looks like 3.1,17.2: received "${schedule}"`,
    );
  }
  const turns = schedule === "default" ? [] : schedule.split(",");
  turns.forEach((turn, at) => {
    [path.step[at], path.chosen[at]] = turn.split(".").map(Number);
  });
  search[DEPTH] = turns.length;
}
