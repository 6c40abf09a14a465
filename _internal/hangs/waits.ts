// The waits in progress on this thread, for checks and dumps.

import { currentFrame, type Frame } from "../lock_context.ts";
import { monotonicTime } from "../runtime/platform.ts";
import { currentTask } from "../task_context.ts";
import { type Link, LinkedList } from "../util/linked_list.ts";
import { CallSite, sampleSite } from "./call_site.ts";
import {
  addCheck,
  checkInterval,
  checkSoon,
  IDLE,
  observers,
  runChecksIfRested,
  type Verdict,
} from "./monitor.ts";

/** What a wait is for. */
export interface Aim {
  /** Completes "Cannot … <label>". */
  readonly verb: string;
  readonly want?: number;
  /** Set for a wait that time ends. */
  readonly dueIn?: unknown;
  /** Set for a wait that starts dormant. */
  readonly conditionWait?: unknown;
  /** For a wait that can be part of a cycle and is not for a lock's state: the keys of what it needs. */
  needs?(): string[];
}

/** The code that began a wait. */
export interface Origin {
  readonly frame: Frame | undefined;
  /** From `currentTask`. */
  readonly task: number;
  readonly site: CallSite | undefined;
}

export interface Wait {
  readonly request: Aim;
  /** By `performance.now`. */
  readonly since: number;
  /** Its place in line, if it is in a wait table. */
  readonly ticket: number;
  readonly isTimed: boolean;
  readonly isDormant: boolean;
  readonly origin: Origin | undefined;
}

/** Some waits on one primitive. */
export interface WaitSource extends Link<WaitSource> {
  readonly gate: { readonly label: string };
  readonly isBlocking: boolean;
  /** Set once the source is listed only weakly. */
  listing: WeakRef<WaitSource> | undefined;
  /** Oldest first. */
  waits(): Wait[];
  fail(wait: Wait, error: Error): void;
  /** Lists waits that are kept out of sight for speed, as they can be part of no cycle. */
  reveal?(): void;
}

/** Most sources end before a check sees them. The others must not keep an abandoned primitive alive. */
const young = /* @__PURE__ */ new LinkedList<WaitSource>();
const old = new Set<WeakRef<WaitSource>>();
let pruneAt = 0;
let isAgeing = false;
let hidesOrigin = false;
/** Gives the current frames, with the guards that a tracer knows of. */
let findFrame: ((site: CallSite) => Frame | undefined) | undefined;

function ageSources(): Verdict {
  for (let source; (source = young.shift());) {
    old.add(source.listing = new WeakRef(source));
  }
  if (old.size > pruneAt) pruneAt = 2 * waitSources().length;
  return IDLE;
}

/** Lists `source`, and keeps it alive until the next check. */
export function listWaits(source: WaitSource): void {
  unlistWaits(source);
  young.push(source);
  if (!isAgeing) addCheck(ageSources);
  isAgeing = true;
  checkSoon();
}

export function unlistWaits(source: WaitSource): void {
  if (source.listing === undefined) return void young.remove(source);
  old.delete(source.listing);
  source.listing = undefined;
  // Other threads may have been told of it.
  checkSoon();
}

export function waitSources(): WaitSource[] {
  const sources: WaitSource[] = [];
  for (const listing of old) {
    const source = listing.deref();
    if (source === undefined) old.delete(listing);
    else sources.push(source);
  }
  return sources.concat(young.toArray());
}

export function setFrameFinder(finder: typeof findFrame): void {
  findFrame = finder;
}

/** For a wait that begins now. Unless it `needsSite`, it has one only if that is cheap. */
export function originOfWait(
  now: number,
  needsSite: boolean,
): Origin | undefined {
  if (hidesOrigin) return undefined;
  const task = currentTask();
  const site = needsSite || observers.size > 0
    ? new CallSite()
    : sampleSite(now);
  const frame = site && findFrame ? findFrame(site) : currentFrame();
  if (frame === undefined && task === 0 && site === undefined) return undefined;
  return { frame, task, site };
}

/** For waits that `begin` starts on behalf of other code. */
export function withoutOrigin(begin: () => void): void {
  hidesOrigin = true;
  try {
    begin();
  } finally {
    hidesOrigin = false;
  }
}

/** A wait that is its own source. It is listed until `end`. */
export class LoneWait implements Wait, WaitSource {
  previous: WaitSource | undefined;
  next: WaitSource | undefined;
  listing: WeakRef<WaitSource> | undefined;
  declare readonly gate: { readonly label: string };
  declare readonly request: Aim;
  declare readonly isBlocking: boolean;
  declare readonly since: number;
  declare readonly origin: Origin | undefined;
  ticket = 0;
  isTimed = false;
  isDormant = false;
  readonly #fail: (error: Error) => void;

  /** `blockedSince` is given for a blocking wait, which is listed only once it has lasted a while. */
  constructor(
    gate: { readonly label: string },
    request: Aim,
    fail: (error: Error) => void,
    blockedSince?: number,
  ) {
    this.gate = gate;
    this.request = request;
    this.#fail = fail;
    this.isBlocking = blockedSince !== undefined;
    this.since = blockedSince ?? monotonicTime();
    this.origin = originOfWait(this.since, this.isBlocking);
    listWaits(this);
  }

  waits(): Wait[] {
    return [this];
  }

  fail(_wait: Wait, error: Error): void {
    this.#fail(error);
  }

  end(): void {
    unlistWaits(this);
  }
}

/** A blocking wait is listed once it has lasted this long. */
export const LISTED_AFTER_MS = 50;

/** A blocking wait, which runs the checks for hangs as no timer can. */
export class BlockedWait extends LoneWait {
  /** Why it has to end, if a check has decided that. */
  failure: Error | undefined;
  #checkedAt = -Infinity;

  constructor(gate: { readonly label: string }, request: Aim, since: number) {
    super(gate, request, (error) => this.failure = error, since);
  }

  /** Runs the checks if they are due, and gives how long the thread may park. */
  check(): number {
    const now = monotonicTime();
    if (now - this.#checkedAt >= checkInterval()) {
      this.#checkedAt = now;
      runChecksIfRested();
    }
    return checkInterval();
  }

  /** The thread may stay too busy for a timer to take back what it has told the others. */
  override end(): void {
    super.end();
    runChecksIfRested();
  }
}
