// Keeps a worker's bulletin up to date, and does what a `watch()` of its pool's thread asks.

import { threadKey } from "../../../_internal/hangs/board.ts";
import {
  addCheck,
  checkSoon,
  IDLE,
  observers,
  SUSPICIOUS,
  type Verdict,
} from "../../../_internal/hangs/monitor.ts";
import { breakWait, foreignWaits } from "../../../sync/_lock/cycle_check.ts";
import { trace, tracedHolds } from "../../../sync/_lock/tracer.ts";
import { recordWaits } from "../../../sync/_lock/wait_records.ts";
import type { WorkerNote } from "../../_executor/views.ts";
import type { Bulletin } from "../transport/bulletin.ts";

/** Of one queue, besides one for each task. */
const MOST_WAITS = 16;
const MOST_NESTINGS = 64;

export class Reporter {
  readonly #bulletin: Bulletin;
  readonly #observer = { interval: 0 };
  readonly #nestings: WorkerNote["nestings"] = [];
  #stopTracing: (() => void) | undefined;
  #lastNumber = 0;
  #isBlank = true;

  constructor(bulletin: Bulletin) {
    this.#bulletin = bulletin;
    addCheck(() => this.#check());
  }

  /** Follows the pool's thread in starting or ending a watch. */
  follow(): void {
    const { interval } = this.#bulletin;
    if (interval === this.#observer.interval) return;
    this.#observer.interval = interval;
    if (interval === 0) {
      observers.delete(this.#observer);
      this.#stopTracing!();
      this.#stopTracing = undefined;
      this.#nestings.length = 0;
      return;
    }
    observers.add(this.#observer);
    this.#stopTracing ??= trace((nesting) => {
      const number = ++this.#lastNumber;
      this.#nestings.unshift({ ...nesting, number });
      this.#nestings.splice(MOST_NESTINGS);
      this.#post();
    });
    checkSoon();
  }

  #check(): Verdict {
    this.follow();
    const { victim } = this.#bulletin;
    if (victim !== 0) {
      this.#bulletin.victim = 0;
      breakWait(`${threadKey()}:${victim}`);
    }
    this.#post();
    return this.#isBlank && this.#stopTracing === undefined ? IDLE : SUSPICIOUS;
  }

  #post(): void {
    const own = recordWaits(MOST_WAITS);
    const note = {
      waits: own,
      foreign: this.#stopTracing ? foreignWaits() : [],
      holds: tracedHolds(),
      nestings: this.#nestings,
    };
    const isBlank = Object.values(note).every(({ length }) => length === 0);
    if (!isBlank || !this.#isBlank) this.#bulletin.board.post(note);
    this.#isBlank = isBlank;
  }
}
