// Who waits for what in a run, and who holds it.

import { localWork } from "../_internal/runtime/thread.ts";
import type { WaitQueue } from "../_internal/parking/wait_queue.ts";
import type { Request } from "../_internal/parking/wait_request.ts";
import type { TaskCounts } from "../_internal/simulator.ts";
import type { CallSite } from "../_internal/hangs/call_site.ts";
import type { Actor } from "./_tasks.ts";

/** What a wait on a primitive is for. */
export interface Target {
  readonly queue: WaitQueue;
  readonly request: Request<unknown>;
}

interface Executor {
  readonly name: string;
  readonly counts: TaskCounts;
  readonly site: CallSite;
}

interface Holding {
  readonly actor: Actor;
  readonly guard: { readonly isHeld: boolean; readonly isLive: boolean };
}

export class Waits {
  /** Oldest first. A wait with no wait queue has at most a description. */
  readonly pending: Map<Actor, Target | string | undefined> = new Map();
  readonly executors: Executor[] = [];
  readonly #holdings = new Map<WaitQueue, Holding[]>();
  readonly #earlierWork = new Set(localWork);

  /** Remembers `actor` as a holder if `grant` is a lock's guard. */
  noteGrant(queue: WaitQueue, actor: Actor, grant: unknown): void {
    const guard = grant as Holding["guard"] | undefined;
    if (guard?.isHeld !== true) return;
    const live = this.#holdings.get(queue)?.filter(({ guard }) => guard.isLive);
    this.#holdings.set(queue, [...live ?? [], { actor, guard }]);
  }

  holdersOf(queue: WaitQueue): Actor[] {
    return (this.#holdings.get(queue) ?? [])
      .filter(({ guard }) => guard.isHeld).map(({ actor }) => actor);
  }

  /** Whether some tasks each wait for a lock that one of them holds. */
  get hasLockCycle(): boolean {
    let stuck = [...this.pending].flatMap(([{ task }, target]) =>
      typeof target !== "object" || target.request.conditionWait !== undefined
        ? []
        : [{ task, holders: this.holdersOf(target.queue) }]
    );
    for (let count = -1; count !== stuck.length;) {
      count = stuck.length;
      const tasks = new Set(stuck.map(({ task }) => task));
      stuck = stuck.filter(({ holders }) =>
        holders.some(({ task }) => tasks.has(task))
      );
    }
    return stuck.length > 0;
  }

  /** Fails every wait on a primitive. False if there is none. */
  interrupt(reason: () => Error): boolean {
    const locals = new Set(
      [...this.pending.values()].flatMap((target) =>
        typeof target === "object" ? target.queue.localQueues : []
      ),
    );
    for (const local of locals) local.interrupt(reason());
    return locals.size > 0;
  }

  /** Forgets the inline pools that the run left unfinished, which later errors would blame. */
  forgetPools(): void {
    for (const work of localWork) {
      if (work.holdsUp && !this.#earlierWork.has(work)) localWork.delete(work);
    }
  }
}
