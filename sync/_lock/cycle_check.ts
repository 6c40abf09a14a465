// Looks for cycles among lock waits of every kind, and acts on what it knows of each.
//
// A thread posts its waits on the boards of the shared locks that they hold or want, along with the
// other threads' waits that they lead to. So each thread of a cycle comes to see all of it. A record
// says from when to when its wait lasted, so a stale one cannot make a cycle seem to stand.

import { DeadlockError } from "../../_internal/errors.ts";
import { Board, CELL_WORDS, threadKey } from "../../_internal/hangs/board.ts";
import {
  type Cycle,
  deadlockCause,
  ReportedCycles,
  standingTime,
  suspicionMessage,
  threadOf,
  WaitGraph,
  type WaitRecord,
} from "../../_internal/hangs/cycles.ts";
import {
  addCheck,
  BUSY,
  checkSoon,
  IDLE,
  observers,
  report,
  SUSPICION_MS,
  SUSPICIOUS,
  type Verdict,
  wallTime,
} from "../../_internal/hangs/monitor.ts";
import {
  type Aim,
  type Wait,
  type WaitSource,
  waitSources,
} from "../../_internal/hangs/waits.ts";
import {
  BOARD_CELLS,
  TABLE_SLAB_WORDS,
} from "../../_internal/parking/wait_table.ts";
import { startWeakTimer } from "../../_internal/runtime/background.ts";
import { monotonicTime, viewOf } from "../../_internal/runtime/platform.ts";
import { BY_CALL, type Hold } from "./hold.ts";
import { LockState, READ } from "./lock_state.ts";
import {
  holdsOf,
  lockKey,
  type OwnWait,
  WaitRecorder,
} from "./wait_records.ts";

/** Longer than any pause between two checks of a thread. */
const STALE_MS = 3000;
/** How long blocked threads must have been seen together. It leaves room for the steps of the clock. */
const CERTAINTY_MS = 100;
/** From this many waits on, timeouts share a survey for a moment. */
const MANY_WAITS = 64;
const SURVEY_LIFE_MS = 250;
/** How long a guard must have kept a waiter before any waiter of its thread is suspected of having it. */
const GUESS_MS = 60_000;

type LockBoard = Board<{ waits: WaitRecord[] }>;

/** The waits that may be part of a cycle, as far as this thread knows. */
export interface Survey {
  readonly own: OwnWait[];
  readonly foreign: WaitRecord[];
  readonly graph: WaitGraph;
  readonly boards: Map<ArrayBufferLike, LockBoard>;
  /** How many waits were looked at. */
  readonly size: number;
  readonly at: number;
}

let reported: ReportedCycles | undefined;
let postedOn: Survey["boards"] | undefined;
let lastForeign: WaitRecord[] = [];
let recent: WeakRef<Survey> | undefined;
/** Keeps the cycles that are yet to be reported from being collected. */
const suspects: OwnWait[] = [];

const atFrontSince = new WeakMap<Wait, number>();
let nextLookAt = 0;

function isShared(lock: unknown): boolean {
  return lock instanceof LockState && lock.queue.table.isShared;
}

/** Of waiters that hold the same and have no task, one of each kind tells as much as all. */
function telling(
  { gate, isBlocking }: WaitSource,
  waits: Wait[],
  guesses: boolean,
): Wait[] {
  const isLock = gate instanceof LockState;
  const needsSample = guesses || isBlocking || isShared(gate) ||
    isLock && gate.readers;
  const kindsSeen = new Map<Hold | undefined, number>();
  return waits.filter(({ request, origin, isDormant, isTimed }) => {
    if (isDormant || !isLock && !request.needs) return false;
    if (origin && origin.task > 0 && isShared(gate)) return true;
    const hold = holdsOf(origin?.frame).find(isWanted);
    const seen = kindsSeen.get(hold) ?? 0;
    const kind = (request.want === READ ? 4 : 1) << +isTimed;
    kindsSeen.set(hold, seen | kind);
    return (hold || needsSample) && !(seen & kind);
  });
}

function isWanted({ locker: { state }, scope }: Hold): boolean {
  return isShared(state) || state.queue.localQueues.length > 0 ||
    !!scope?.tree.contended.size;
}

/** Whether a guard of this thread has kept one wait at the front of its line for `ms`. */
function isStuck(source: WaitSource, ms: number): boolean {
  const { gate } = source;
  const isGuarded = gate instanceof LockState && gate.heldBy !== BY_CALL &&
    (gate.isWrittenHere || gate.readers?.holds);
  const first = isGuarded && source.waits()[0];
  if (!first) return false;
  const now = monotonicTime();
  if (!atFrontSince.has(first)) atFrontSince.set(first, now);
  if (now >= nextLookAt) {
    nextLookAt = now + SUSPICION_MS;
    startWeakTimer(SUSPICION_MS, checkSoon);
  }
  return now - atFrontSince.get(first)! >= ms;
}

/** At an exit, every guard that is waited for will be held for ever, so guesses are safe. */
export function survey(isExit = false): Survey {
  const sources = waitSources();
  // A watch reports long waits itself, and must not break a cycle that is only a guess.
  const guessMs = isExit ? 0 : observers.size ? Infinity : GUESS_MS;
  const guessed = sources.filter((source) => isStuck(source, guessMs))
    .slice(0, MANY_WAITS).map(({ gate }) => gate as LockState);
  const recorder = new WaitRecorder(guessed);
  let size = 0;
  const own = sources.flatMap((source) => {
    const waits = source.waits();
    size += waits.length;
    return telling(source, waits, guessed.length > 0)
      .map((wait) => recorder.record(source, wait));
  });
  const boards: Survey["boards"] = new Map();
  for (const lock of own.flatMap(({ locks }) => locks).filter(isShared)) {
    const slab = lock.words.buffer as SharedArrayBuffer;
    if (boards.has(slab)) continue;
    boards.set(
      slab,
      new Board(viewOf(slab, TABLE_SLAB_WORDS, BOARD_CELLS * CELL_WORDS)),
    );
  }
  const at = wallTime();
  const foreign = newestOf(
    [...boards.values()].flatMap((board) => board.read())
      .flatMap(({ waits }) => waits),
  ).filter((wait) => threadOf(wait) !== threadKey());
  const graph = new WaitGraph(
    [...own.map(({ record }) => record), ...foreign],
    guessed.map(lockKey),
  );
  return { own, foreign, graph, boards, size, at };
}

/** The latest record of each wait, unless that is stale. */
export function newestOf(records: WaitRecord[]): WaitRecord[] {
  const limit = wallTime() - STALE_MS;
  const fresh = records.filter(({ seenAt }) => seenAt > limit)
    .sort((a, b) => a.seenAt - b.seenAt);
  return [...new Map(fresh.map((wait) => [wait.id, wait])).values()];
}

/** This thread's waits, then those that they lead to. */
function reachableWaits({ own, graph }: Survey): WaitRecord[] {
  const waits = new Set(own.map(({ record }) => record));
  for (const wait of waits) {
    for (const blocker of graph.blockersOf(wait)) waits.add(blocker.wait);
  }
  return [...waits];
}

function post(found: Survey): void {
  const { boards } = found;
  for (const [slab, board] of postedOn ?? []) {
    if (!boards.has(slab)) board.post({ waits: [] });
  }
  postedOn = boards;
  if (boards.size === 0) return;
  const waits = reachableWaits(found);
  for (const board of boards.values()) board.post({ waits });
}

function failWait({ source, wait, record }: OwnWait, cycle: Cycle): void {
  source.fail(
    wait,
    new DeadlockError(
      `Cannot ${record.verb} ${record.label} as ${deadlockCause(cycle)}`,
    ),
  );
}

/** Whether every thread is blocked, in a cycle that the faster search of deadlock.ts cannot follow. */
function isCertain(cycle: Cycle): boolean {
  return cycle.every(({ wait }) =>
    wait.isBlocking && wait.needs.length === 1
  ) &&
    cycle.some(({ holding }) => holding.mode !== "write") &&
    standingTime(cycle) >= CERTAINTY_MS;
}

function checkCycles(isExit: boolean): Verdict {
  const found = survey(isExit);
  post(found);
  lastForeign = found.foreign;
  suspects.length = 0;
  // Another thread may close a cycle at any time. A wait on a shared lock keeps the process alive anyway.
  const waitsAcross = found.own.some(({ source }) => isShared(source.gate));
  let verdict: Verdict = waitsAcross
    ? SUSPICIOUS
    : found.boards.size > 0
    ? BUSY
    : IDLE;
  for (const own of found.own) {
    const cycle = found.graph.cycleClosedBy(own.record);
    if (cycle === undefined) continue;
    if (isExit || isCertain(cycle)) {
      failWait(own, cycle);
      return SUSPICIOUS;
    }
    suspects.push(own);
    if (reported!.has(cycle)) continue;
    if (standingTime(cycle) < SUSPICION_MS) {
      verdict = SUSPICIOUS;
      continue;
    }
    reported!.add(cycle);
    // A watch finds cycles for itself.
    if (observers.size === 0) report(suspicionMessage(cycle));
  }
  return isExit ? IDLE : verdict;
}

/** To be called when a wait begins that can be part of a cycle. */
export function watchForCycles(): void {
  if (reported === undefined) addCheck(checkCycles);
  reported ??= new ReportedCycles();
  checkSoon();
}

/** For a wait that is timing out: completes "Cannot … as" if it is part of a cycle. */
export function cycleCause(request: Aim): string | undefined {
  let found = recent?.deref();
  if (found === undefined || wallTime() - found.at > SURVEY_LIFE_MS) {
    found = survey();
    recent = found.size < MANY_WAITS ? undefined : new WeakRef(found);
  }
  const { own, graph, at } = found;
  const record = own.find(({ wait }) => wait.request === request)?.record;
  const cycle = record &&
    graph.cycleThrough(record, ({ seenAt }) => at - seenAt < STALE_MS / 3);
  return cycle && deadlockCause(cycle);
}

/** The waits of other threads that the latest check saw. */
export function foreignWaits(): WaitRecord[] {
  return lastForeign;
}

/** Fails the wait of this thread that has the id, if it is still in a cycle. */
export function breakWait(id: string): void {
  const { own, graph } = survey();
  const victim = own.find(({ record }) => record.id === id);
  const cycle = victim &&
    graph.cycleThrough(victim.record, ({ isTimed }) => !isTimed);
  if (cycle !== undefined) failWait(victim!, cycle);
}
