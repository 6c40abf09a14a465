// Turns what the code under test does into steps.

import { type Clock, fire, type Timer } from "../_internal/event_loop/clock.ts";
import {
  type Continuation,
  resume,
} from "../_internal/event_loop/continuation.ts";
import { bindContext } from "../_internal/event_loop/later.ts";
import type { WaitQueue } from "../_internal/parking/wait_queue.ts";
import {
  AGEING,
  FAIR,
  NO_BARGING,
  type Request,
  STARVATION_MS,
} from "../_internal/parking/wait_request.ts";
import type {
  QueuedWaiter,
  Simulator,
  TaskCounts,
} from "../_internal/simulator.ts";
import { Agenda, Step } from "./_agenda.ts";
import { CallSite } from "../_internal/hangs/call_site.ts";
import type { World } from "./_globals.ts";
import type { Sandbox } from "./_sandbox.ts";
import { seededRandom, Strategy } from "./_strategy.ts";
import { Actor, Tasks } from "./_tasks.ts";
import { Waits } from "./_waits.ts";

export class Scheduler implements Simulator, World {
  readonly strategy: Strategy;
  readonly agenda: Agenda;
  readonly tasks: Tasks = new Tasks();
  readonly waits: Waits = new Waits();
  readonly epoch: number = Date.now();
  readonly random: () => number;
  /**
   * A blocking call ran into a grant that its task had not yet been told of. A real thread would
   * have waited, so a failure of this run proves nothing.
   */
  wasBlockedByDelay = false;
  readonly #sandbox: Sandbox;
  readonly #delaysGrants: boolean;
  readonly #undelivered = new Map<Step, WaitQueue>();

  constructor(sandbox: Sandbox, seed: number, delaysGrants: boolean) {
    this.#sandbox = sandbox;
    this.#delaysGrants = delaysGrants;
    this.strategy = new Strategy(seed);
    this.agenda = new Agenda(this.strategy);
    this.random = seededRandom(seed + 2 ** 33);
  }

  readonly clock: Clock = {
    now: () => this.now(),
    startAt: (deadline, callback) => {
      // The scheduler's jobs are objects, and it promises that equal deadlines fire in order.
      const sequence = typeof callback === "function" ? undefined : this.clock;
      const actor = new Actor(this.#sandbox.origin);
      return this.#startTimer(actor, deadline, () => fire(callback), sequence);
    },
  };

  now(): number {
    return this.agenda.read();
  }

  block(ms: number): void {
    this.agenda.now += ms;
  }

  setTimeout(callback: () => void, ms: number): Timer {
    const actor = this.tasks.begin(this.#sandbox.origin);
    return this.#startTimer(actor, this.agenda.now + ms, callback, this);
  }

  #startTimer(
    actor: Actor,
    deadline: number,
    callback: () => void,
    sequence: unknown,
  ): Timer {
    const { agenda } = this;
    const ms = +Math.max(deadline - agenda.now, 0).toFixed(3);
    const text = sequence === this
      ? `wakes after ${ms} ms`
      : `a timer of ${ms} ms fires`;
    const step = new Step(
      actor,
      text,
      bindContext<void, void>(callback),
      sequence,
    );
    agenda.addTimer(step, deadline);
    return {
      cancel: () => agenda.remove(step),
    };
  }

  pause(label: string | undefined, maxPause: number): Promise<void> {
    const text = label === undefined
      ? "resumes"
      : `resumes from ${JSON.stringify(label)}`;
    const actor = this.tasks.begin(this.#sandbox.origin);
    return new Promise((resolve) =>
      this.agenda.add(new Step(actor, text, resolve), maxPause)
    );
  }

  nextTurn(callback: () => void): () => void {
    const origin = this.#sandbox.newOrigin();
    const enter = () => this.#sandbox.enter(origin, callback);
    const step = this.#addStart(origin, bindContext<void, void>(enter));
    return () => this.agenda.remove(step);
  }

  startTask(suspension: unknown, task: Continuation): void {
    const origin = this.#sandbox.newOrigin();
    const proceed = () => this.#sandbox.enter(origin, () => task.proceed());
    this.#addStart(origin, () => resume(suspension, { proceed }));
  }

  #addStart(origin: object, start: () => void): Step {
    const step = new Step(this.tasks.begin(origin), "starts", start);
    this.agenda.add(step);
    return step;
  }

  deliver<T>(
    queue: WaitQueue,
    request: Request<T>,
    wait: Promise<T>,
  ): Promise<T> {
    const actor = this.tasks.begin(this.#sandbox.origin);
    this.waits.pending.set(actor, { queue, request });
    const keepsOrder = queue.gate.hasEarlierCalls || request.fairness === FAIR;
    const aim = `${request.verb} ${queue.gate.label}`;
    return new Promise((resolve, reject) => {
      const end = (text: string, settle: () => void) => {
        this.waits.pending.delete(actor);
        if (!this.#delaysGrants && this.#sandbox.guest === this) {
          this.tasks.wake(actor);
          return settle();
        }
        const step: Step = new Step(actor, text, () => {
          this.#undelivered.delete(step);
          settle();
        }, keepsOrder ? queue : undefined);
        this.#undelivered.set(step, queue);
        this.agenda.add(step);
      };
      wait.then((grant) => {
        this.waits.noteGrant(queue, actor, grant);
        end(`gets to ${aim}`, () => resolve(grant));
      }, (error) => end(`fails to ${aim}`, () => reject(error)));
    });
  }

  chooseWaiter<W extends QueuedWaiter>(queue: WaitQueue, first: W): W {
    const { want, fairness } = first.request;
    const isOwed = fairness & AGEING &&
      this.agenda.now - first.since >= STARVATION_MS;
    if (isOwed || fairness & NO_BARGING || queue.gate.hasEarlierCalls) {
      return first;
    }
    const equals: QueuedWaiter[] = [];
    for (
      let waiter: QueuedWaiter | undefined = first;
      waiter?.request.want === want && !waiter.request.conditionWait;
      waiter = waiter.next
    ) equals.push(waiter);
    return equals.length > 1 ? this.strategy.pick(equals) as W : first;
  }

  noteWait<T>(wait: Promise<T>, aim?: string): Promise<T> {
    const actor = this.tasks.begin(this.#sandbox.origin);
    this.waits.pending.set(actor, aim);
    return wait.finally(() => {
      this.waits.pending.delete(actor);
      this.tasks.wake(actor);
    });
  }

  noteExecutor(name: string, counts: TaskCounts): void {
    this.waits.executors.push({ name, counts, site: new CallSite() });
  }

  noteBlocked(queue: WaitQueue): void {
    this.wasBlockedByDelay ||= [...this.#undelivered.values()].includes(queue);
  }
}
