// Waits as plain data that any thread can read, the cycles among them, and their text.

/** Something that a waiting task has, and that others may need. */
export interface Holding {
  readonly key: string;
  readonly label: string;
  /** A "place" is that of a writer in line, which keeps later readers out. A "task" is a call that a worker serves. */
  readonly mode: "write" | "read" | "place" | "task";
  /** Its thread has it, through a guard that may belong to any task there. */
  readonly isGuess?: boolean;
}

export interface WaitRecord {
  /** Its thread's key, a colon and a number. */
  readonly id: string;
  readonly thread: string;
  /** The key of its task, if it has one, and that task's name. */
  readonly task?: string;
  readonly taskName?: string;
  readonly verb: string;
  readonly label: string;
  /** The keys of what it waits for. Only a wait that can be part of a cycle has any. */
  readonly needs: string[];
  readonly isRead: boolean;
  /** Its place in its primitive's line. Tickets wrap around. */
  readonly ticket: number;
  readonly holds: Holding[];
  readonly isBlocking: boolean;
  readonly isTimed: boolean;
  readonly at?: string;
  /** By `wallTime`: it was waiting from the one to the other. */
  readonly since: number;
  readonly seenAt: number;
}

/** A wait of a cycle, and what it has that the one before it needs. */
export interface Step {
  readonly wait: WaitRecord;
  readonly holding: Holding;
}

/** It starts with the wait that closed it. */
export type Cycle = Step[];

export function threadOf({ id }: WaitRecord): number {
  return parseInt(id);
}

function isOlder(a: WaitRecord, b: WaitRecord): boolean {
  return a.since < b.since || a.since === b.since && a.id < b.id;
}

export class WaitGraph {
  readonly #holders = new Map<string, Step[]>();
  readonly #trusted: readonly string[];

  /**
   * Two guards of one thread that are each waited for look the same whether or not they deadlock,
   * so a guess counts only for a waiter on another thread, unless its key is `trusted`.
   */
  constructor(waits: Iterable<WaitRecord>, trusted: readonly string[] = []) {
    this.#trusted = trusted;
    for (const wait of waits) {
      for (const holding of wait.holds) {
        const steps = this.#holders.get(holding.key) ?? [];
        this.#holders.set(holding.key, steps);
        steps.push({ wait, holding });
      }
    }
  }

  /** The waits that keep `wait` waiting. */
  blockersOf(wait: WaitRecord): Step[] {
    return wait.needs.flatMap((key) => this.#holders.get(key) ?? [])
      .filter(({ wait: other, holding: { key, mode, isGuess } }) =>
        (wait.isRead ? mode !== "read" : mode !== "place") &&
        (mode !== "place" || (other.ticket - wait.ticket | 0) < 0) &&
        (!isGuess ||
          threadOf(other) !== threadOf(wait) ||
          this.#trusted.includes(key))
      );
  }

  /** The shortest cycle through `start`, of waits that `accepts` allows. */
  cycleThrough(
    start: WaitRecord,
    accepts: (wait: WaitRecord) => boolean,
  ): Cycle | undefined {
    const reached = new Map<WaitRecord, [from: WaitRecord, step: Step]>();
    const queue = [start];
    for (const wait of queue) {
      for (const step of this.blockersOf(wait)) {
        if (step.wait === start) {
          const cycle: Cycle = [];
          for (let at = wait; at !== start; at = reached.get(at)![0]) {
            cycle.push(reached.get(at)![1]);
          }
          return [step, ...cycle.reverse()];
        }
        if (reached.has(step.wait) || !accepts(step.wait)) continue;
        reached.set(step.wait, [wait, step]);
        queue.push(step.wait);
      }
    }
    return undefined;
  }

  /** A cycle of untimed waits of which `wait` is the youngest. So one thread alone finds each cycle. */
  cycleClosedBy(wait: WaitRecord): Cycle | undefined {
    if (wait.isTimed || wait.holds.length === 0) return undefined;
    return this.cycleThrough(
      wait,
      (other) => !other.isTimed && isOlder(other, wait),
    );
  }
}

/** For how long all of its waits are known to have been there at once. */
export function standingTime(cycle: Cycle): number {
  let seenAt = Infinity;
  for (const { wait } of cycle) seenAt = Math.min(seenAt, wait.seenAt);
  return seenAt - cycle[0]!.wait.since;
}

export function formatDuration(ms: number): string {
  return ms < 1000
    ? `${Math.max(Math.round(ms), 0)} ms`
    : `${Math.floor(ms / 1000)} s`;
}

export function formatSite(at: string | undefined): string {
  return at === undefined ? "" : ` at ${at}`;
}

export function formatTask(name: string | undefined): string {
  return name ? `task ${JSON.stringify(name)}` : "a task";
}

/** Completes "waits …". */
export function formatWait({ verb, label, isRead, at }: WaitRecord): string {
  return `to ${verb} ${label}${isRead ? " for reading" : ""}${formatSite(at)}`;
}

function formatHolding({ label, mode, isGuess }: Holding): string {
  if (mode === "task") return "";
  if (mode === "place") return "keeps readers out and ";
  const verb = isGuess ? "may hold" : "holds";
  return `${verb} ${label}${mode === "read" ? " for reading" : ""} and `;
}

/** One line for each wait, each after a line break. The one that closed the cycle comes last. */
export function formatCycle(cycle: Cycle): string {
  return [...cycle.slice(1), cycle[0]!].map(({ wait, holding }) =>
    `\n  ${formatTask(wait.taskName)} on ${wait.thread} ${
      formatHolding(holding)
    }${wait.isBlocking ? "blocks" : "waits"} ${formatWait(wait)}`
  ).join("");
}

/** Completes "Cannot … as". */
export function deadlockCause(cycle: Cycle): string {
  return `it is in a deadlock:${formatCycle(cycle)}`;
}

export function suspicionMessage(cycle: Cycle): string {
  return `Possible deadlock: these waits have needed each other for ${
    formatDuration(standingTime(cycle))
  }:${
    formatCycle(cycle)
  }\nTake locks in one order everywhere, and hold none while waiting for a task that needs it.`;
}

/** Remembers the waits of the cycles that were reported, so that each is reported once. */
export class ReportedCycles {
  #ids = new Set<string>();

  has(cycle: Cycle): boolean {
    return cycle.some(({ wait }) => this.#ids.has(wait.id));
  }

  add(cycle: Cycle): void {
    if (this.#ids.size > 100_000) {
      this.#ids = new Set([...this.#ids].slice(50_000));
    }
    for (const { wait } of cycle) this.#ids.add(wait.id);
  }
}
