// Which task each wait belongs to. JavaScript gives an async function no identity, so it is
// inferred: a wait that begins in a step continues a task that woke in that step, and any further
// ones are new tasks. A wrong guess changes a name or a priority, and never what may happen.

import { CallSite } from "../_internal/hangs/call_site.ts";

/** Only its identity matters. */
export type Task = object;

/** One wait of one task. */
export class Actor {
  readonly site: CallSite = new CallSite();
  /** The test's body or the executor's task that it runs under. No task passes from one to another. */
  readonly origin: object;
  /** Unknown until the step in which it began is over. A timer of the library's has none. */
  task: Task | undefined;

  constructor(origin: object) {
    this.origin = origin;
  }
}

export class Tasks {
  readonly #begun = new Set<Actor>();
  #woken: Actor[] = [];

  begin(origin: object): Actor {
    const actor = new Actor(origin);
    this.#begun.add(actor);
    return actor;
  }

  wake(actor: Actor): void {
    if (!this.#begun.delete(actor)) this.#woken.push(actor);
  }

  /** To be called between steps. */
  assign(): void {
    for (const actor of this.#begun) {
      const i = this.#woken.findIndex(({ origin }) => origin === actor.origin);
      actor.task = i < 0 ? {} : this.#woken.splice(i, 1)[0]!.task;
    }
    this.#begun.clear();
    this.#woken = [];
  }
}
