// One `watch()`: it looks at a snapshot every so often, and at each new nesting of locks.

import { threadKey } from "../_internal/hangs/board.ts";
import {
  type Cycle,
  formatDuration,
  formatSite,
  formatTask,
  formatWait,
  ReportedCycles,
  standingTime,
  suspicionMessage,
  threadOf,
  type WaitRecord,
} from "../_internal/hangs/cycles.ts";
import {
  addCheck,
  BUSY,
  checkInterval,
  checkSoon,
  IDLE,
  type Observer,
  observers,
  removeCheck,
  SUSPICION_MS,
  SUSPICIOUS,
  type Verdict,
  wallTime,
} from "../_internal/hangs/monitor.ts";
import { notifyWakesEventLoop } from "../_internal/runtime/platform.ts";
import { executors } from "../scheduling/_executor/stalls.ts";
import {
  workerEndListeners,
  type WorkerView,
} from "../scheduling/_executor/views.ts";
import { breakWait } from "../sync/_lock/cycle_check.ts";
import { type Nesting, trace } from "../sync/_lock/tracer.ts";
import { LockOrder } from "./_lock_order.ts";
import {
  holdersByKey,
  type KnownHold,
  type Snapshot,
  takeSnapshot,
} from "./_snapshot.ts";

const SHORTEST_INTERVAL_MS = 10;

export type Kind =
  | "deadlock"
  | "long wait"
  | "long hold"
  | "lock order"
  | "escaped hold";

export interface Settings {
  readonly after: number;
  readonly breakDeadlocks: boolean;
  readonly lockOrder: boolean;
  /** It must not throw. */
  readonly send: (kind: Kind, message: string) => void;
}

function allWorkers(): WorkerView[] {
  return executors().flatMap((executor) => executor.workers());
}

function tellWorkers(): void {
  const interval = observers.size > 0 ? checkInterval() : 0;
  for (const worker of allWorkers()) worker.observe(interval);
}

export class Watcher implements Observer {
  readonly interval: number;
  readonly #settings: Settings;
  readonly #stopTracing: () => void;
  readonly #order = new LockOrder();
  readonly #cycles = new ReportedCycles();
  readonly #escapes = new Set<string>();
  /** The waits and holds that were reported, and still last. */
  #reported = new Set<string>();
  /** When each untraced hold was first seen. */
  #firstSeen = new Map<string, number>();
  /** By worker, the number of the last nesting that was read. */
  readonly #nestingsRead = new Map<number, number>();
  /** Nestings wait for a microtask, so that the user's callback never runs inside an acquire. */
  #nestings: Nesting[] = [];

  constructor(settings: Settings) {
    this.#settings = settings;
    this.interval = Math.max(settings.after / 4, SHORTEST_INTERVAL_MS);
    // What an earlier watch has had reported is no news.
    for (const worker of allWorkers()) this.#readNestings(worker);
    this.#nestings = [];
    this.#stopTracing = trace((nesting) => {
      if (this.#nestings.push(nesting) === 1) {
        queueMicrotask(() => this.#reportNestings());
      }
    });
    observers.add(this);
    workerEndListeners.add(this.#onWorkerEnd);
    addCheck(this.#check);
    tellWorkers();
    checkSoon();
  }

  stop(): void {
    if (!observers.delete(this)) return;
    for (const worker of allWorkers()) this.#readNestings(worker);
    this.#stopTracing();
    workerEndListeners.delete(this.#onWorkerEnd);
    removeCheck(this.#check);
    tellWorkers();
    this.#reportNestings();
  }

  report(message: string): void {
    this.#settings.send("deadlock", message);
  }

  readonly #onWorkerEnd = (worker: WorkerView): void => {
    this.#readNestings(worker);
    this.#nestingsRead.delete(worker.threadId);
    queueMicrotask(() => this.#reportNestings());
  };

  #readNestings({ threadId, nestings }: WorkerView): void {
    const read = this.#nestingsRead.get(threadId) ?? 0;
    this.#nestings.push(
      ...nestings.filter(({ number }) => number > read).reverse(),
    );
    this.#nestingsRead.set(threadId, nestings[0]?.number ?? read);
  }

  #reportNestings(): void {
    const { send, lockOrder } = this.#settings;
    for (const nesting of this.#nestings.splice(0)) {
      if (nesting.kind === "order") {
        const message = lockOrder && this.#order.add(nesting);
        if (message) send("lock order", message);
        continue;
      }
      const { thread, outer, inner } = nesting;
      const place = inner.at ?? inner.label;
      if (this.#escapes.size === this.#escapes.add(place).size) continue;
      send(
        "escaped hold",
        `Escaped hold: on ${thread}, a hold of ${inner.label}${
          formatSite(inner.at)
        } re-entered the withLock()${
          formatSite(outer.at)
        } and outlasted it, so the two can run at once.\nAwait the inner call, or start it inside withoutLocks() so that it waits its turn.`,
      );
    }
  }

  readonly #check = (isExit: boolean): Verdict => {
    const snapshot = takeSnapshot();
    for (const worker of snapshot.workers) this.#readNestings(worker);
    this.#reportNestings();
    const isPending = snapshot.cycles.map((cycle) =>
      this.#checkCycle(cycle, snapshot)
    );
    this.#checkAges(snapshot);
    if (isExit) return IDLE;
    return isPending.includes(true) || !notifyWakesEventLoop()
      ? SUSPICIOUS
      : BUSY;
  };

  /** Gives whether there is more to do about it. */
  #checkCycle(cycle: Cycle, { workers }: Snapshot): boolean {
    const { after, breakDeadlocks } = this.#settings;
    const stood = standingTime(cycle);
    if (stood >= Math.min(after, SUSPICION_MS) && !this.#cycles.has(cycle)) {
      this.#cycles.add(cycle);
      this.report(suspicionMessage(cycle));
    }
    if (!breakDeadlocks || stood < after) {
      return breakDeadlocks || !this.#cycles.has(cycle);
    }
    for (const { wait } of cycle) {
      const worker = workers.find(({ name }) => name === wait.thread);
      if (worker !== undefined) worker.breakWait(wait.id);
      else if (threadOf(wait) === threadKey()) breakWait(wait.id);
      else continue;
      break;
    }
    return true;
  }

  #checkAges(snapshot: Snapshot): void {
    const { after, send } = this.#settings;
    const now = wallTime();
    const holders = holdersByKey(snapshot);
    const reported = new Set<string>();
    const isNews = (id: string, age: number) => {
      if (age < after && !this.#reported.has(id) || reported.has(id)) {
        return false;
      }
      reported.add(id);
      return !this.#reported.has(id);
    };
    const inCycles = new Set(snapshot.cycles.flat().map(({ wait }) => wait.id));
    const cycleLocks = new Set(
      snapshot.cycles.flat().map(({ holding }) => holding.key),
    );
    for (const wait of snapshot.waits) {
      if (inCycles.has(wait.id) || !isNews(wait.id, wait.seenAt - wait.since)) {
        continue;
      }
      send(
        "long wait",
        longWait(wait, wait.needs.flatMap((key) => holders.get(key) ?? [])),
      );
    }
    const oldestWaits = new Map(
      snapshot.waits.toReversed().map((wait) => [wait.needs[0], wait]),
    );
    const firstSeen = new Map<string, number>();
    for (const hold of snapshot.holds) {
      const { thread, key, label, isRead, at } = hold;
      // A busy lock may be in other hands at each look, so an untraced hold counts only if it keeps a wait waiting.
      const waiter = oldestWaits.get(key);
      const id = hold.id ?? `${thread} ${key} ${waiter?.id}`;
      if (
        hold.since === undefined && waiter === undefined || cycleLocks.has(key)
      ) continue;
      const since = hold.since ?? this.#firstSeen.get(id) ?? now;
      firstSeen.set(id, since);
      if (!isNews(id, now - since)) continue;
      send(
        "long hold",
        `Long hold: ${thread} has held ${label}${
          isRead ? " for reading" : ""
        } for ${formatDuration(now - since)}${
          at === undefined ? "" : `, since ${at}`
        }`,
      );
    }
    this.#reported = reported;
    this.#firstSeen = firstSeen;
  }
}

function longWait(wait: WaitRecord, holders: KnownHold[]): string {
  const heldBy = holders.slice(0, 3).map(({ thread, at }) =>
    `\n  ${thread} holds it${at === undefined ? "" : `, since ${at}`}`
  );
  return `Long wait: ${
    formatTask(wait.taskName)
  } on ${wait.thread} has waited for ${
    formatDuration(wait.seenAt - wait.since)
  } ${formatWait(wait)}${heldBy.join("")}`;
}
