// The text of a failure. It depends on the run alone, so that a replay gives the same.

import type { CallSite } from "../_internal/hangs/call_site.ts";
import { formatSite } from "../_internal/hangs/cycles.ts";
import type { Step } from "./_agenda.ts";
import type { Actor, Task } from "./_tasks.ts";
import type { Target, Waits } from "./_waits.ts";

const STEPS_SHOWN = 200;
const WAITS_SHOWN = 50;

/** The library's function that was called, and whether the simulation's own loop called it. */
function calleeOf(site: CallSite): { callee?: string; isByLoop?: true } {
  let callee: string | undefined;
  for (const { name, path } of site.frames.slice(1)) {
    if (path === undefined) break;
    if (!path.startsWith("testing/")) callee = name;
    else if (callee !== undefined) return { callee, isByLoop: true };
  }
  return { callee };
}

function placeOf({ site }: Pick<Actor, "site">): string {
  // Below that loop lies only whoever called `simulate`.
  return calleeOf(site).isByLoop ? "" : formatSite(site.at);
}

export function describeThrown(thrown: unknown): string {
  try {
    return thrown instanceof Error || typeof thrown !== "object"
      ? String(thrown)
      : JSON.stringify(thrown);
  } catch {
    return "a value that cannot be shown";
  }
}

export class Report {
  /** How many steps have been taken. */
  count = 0;
  readonly #latest: { step: Step; time: number }[] = [];
  readonly #numbers = new Map<Task, number>();

  record(step: Step, time: number): void {
    this.#latest[this.count++ % STEPS_SHOWN] = { step, time };
  }

  steps(): string {
    const first = Math.max(this.count - STEPS_SHOWN, 0);
    const lines = [first > 0 ? `The last ${STEPS_SHOWN} steps:` : "Steps:"];
    let before = 0;
    for (let i = first; i < this.count; i++) {
      const { step: { actor, text }, time } = this.#latest[i % STEPS_SHOWN]!;
      const who = actor.task === undefined ? "" : `${this.#name(actor)} `;
      const when = time === before ? "" : ` (${+time.toFixed(3)} ms in)`;
      lines.push(`  ${i + 1}. ${who}${text}${placeOf(actor)}${when}`);
      before = time;
    }
    return lines.join("\n");
  }

  /** One indented line for each, after a line break. */
  waits(waits: Waits): string {
    const all = [...waits.pending];
    const lines = all.slice(0, WAITS_SHOWN).map(([actor, target]) =>
      `${this.#name(actor)} waits ${this.#aim(actor, target, waits)}`
    );
    if (all.length > WAITS_SHOWN) {
      lines.push(`and ${all.length - WAITS_SHOWN} more`);
    }
    for (const executor of waits.executors) {
      const { runningCount, queuedCount } = executor.counts;
      if (runningCount + queuedCount === 0) continue;
      lines.push(
        `the ${executor.name} made${
          placeOf(executor) || " in this run"
        } has ${runningCount} running and ${queuedCount} queued`,
      );
    }
    return lines.map((line) => `\n  ${line}`).join("");
  }

  #aim(
    actor: Actor,
    target: Target | string | undefined,
    waits: Waits,
  ): string {
    if (typeof target === "string") return target + placeOf(actor);
    if (target === undefined) {
      const { callee } = calleeOf(actor.site);
      const isMethod = /^[A-Z]\w*\.\w+$/.test(callee ?? "") &&
        !callee!.endsWith(".then");
      return `${isMethod ? `in ${callee}()` : "for a future"}${placeOf(actor)}`;
    }
    const { queue, request } = target;
    const holders = waits.holdersOf(queue).map((holder) =>
      `${this.#name(holder)} took it${placeOf(holder)}`
    );
    const reasons = holders.length === 0 || request.conditionWait !== undefined
      ? [request.obstacle(), ...holders]
      : holders;
    return `to ${request.verb} ${queue.gate.label}${placeOf(actor)}: ${
      reasons.join(", and ")
    }`;
  }

  #name(actor: Actor): string {
    const task = actor.task ?? actor;
    if (!this.#numbers.has(task)) {
      this.#numbers.set(task, this.#numbers.size + 1);
    }
    return `task ${this.#numbers.get(task)}`;
  }
}
