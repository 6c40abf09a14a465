// One thread of every schedule. The thread that ends a schedule also starts the next.

import {
  collectGarbage,
  libraryHasLoaded,
  Life,
  realSetTimeout,
  setLife,
} from "./intercept.ts";
import { canBlock } from "../../_internal/runtime/platform.ts";
import {
  becomeWorker,
  interruptibleWaits,
  type WorkerRole,
} from "../../_internal/runtime/thread.ts";
import { Acquisition } from "../../sync/_lock/acquisition.ts";
import { fromWire } from "../../sync/_wire.ts";
import {
  Board,
  HAS_KILLED,
  IS_EXHAUSTED,
  IS_PAUSED,
  NOW,
  PAUSE_AT,
  SCHEDULES,
  STEP,
} from "./board.ts";
import { pinThread } from "./cores.ts";
import { EventLoop } from "./event_loop.ts";
import type { Assignment, Failure, Order, Reply } from "./protocol.ts";
import type { Scenario } from "./scenario.ts";
import { type Host, KILLED, NOBODY, Scheduler } from "./scheduler.ts";
import { advance, formatSchedule, hasFollowedPath } from "./search.ts";
import { Thread, workerIdOf } from "./thread.ts";

const scope = self as unknown as {
  postMessage(reply: Reply): void;
  onmessage(event: { data: Order }): void;
};

function explain(error: unknown) {
  return error instanceof Error ? error.stack ?? error.message : String(error);
}

/** The library's innermost frames on the stack. */
function callers() {
  const frames = new Error().stack!.split("\n")
    .filter((line) => /\/(_internal|sync|scheduling)\/[\w/]+\.ts/.test(line))
    .map((line) => line.match(/(\w+\.ts:\d+)/)![1]);
  return frames.slice(0, 4).join(" < ");
}

class Player implements Host {
  readonly #assignment: Assignment;
  readonly #scenario: Scenario;
  readonly #board: Board;
  readonly #scheduler: Scheduler;
  readonly #role: WorkerRole | undefined;
  readonly #memory: Uint8Array[];
  readonly #reached = new Set<string>();
  #life!: Life;
  /** The memory as it was when this thread died. */
  #atDeath: Uint8Array[] = [];
  readonly trace: Host["trace"];

  constructor(assignment: Assignment, scenario: Scenario) {
    const { board, buffers, thread, traces } = assignment;
    this.#assignment = assignment;
    this.#scenario = scenario;
    this.#board = new Board(board);
    this.#scheduler = new Scheduler(this.#board, thread, scenario, this);
    this.#memory = buffers.map((buffer) => new Uint8Array(buffer));

    this.#role = scenario.victim === undefined
      ? undefined
      : { id: workerIdOf(thread), interruption: () => undefined };
    this.trace = traces ? (text) => this.#print(text) : undefined;
  }

  #print(text: string) {
    const { run, time } = this.#board;
    const when = `${String(run[STEP]).padStart(4)} ${time[NOW].toFixed(2)} ms`;
    const what = `T${this.#assignment.thread} ${text}`.padEnd(56);
    console.log(`${when}  ${what} ${callers()}`.trimEnd());
  }

  /** The other threads are in mid-run and cannot be stopped, so this one just never goes on. */
  fail(message: string): never {
    const schedule = formatSchedule(this.#board);
    scope.postMessage({ failure: { message, schedule } });
    for (;;) this.#scheduler.awaitBaton();
  }

  kill(): never {
    this.trace?.("is killed");
    this.#board.run[HAS_KILLED] = 1;
    this.#life.isDead = true;
    this.#atDeath = this.#memory.map((bytes) => bytes.slice());
    throw KILLED;
  }

  /** Takes part in schedules until it is time for a pause. */
  play(): Reply {
    const scheduler = this.#scheduler;
    if (scheduler.me === 0) this.#startSchedule();
    for (;;) {
      scheduler.awaitBaton();
      if (this.#board.search[IS_PAUSED]) break;
      this.#live();
    }
    setLife(undefined);
    return { reached: [...this.#reached] };
  }

  #restore(images: Uint8Array[]) {
    this.#memory.forEach((bytes, at) => {
      bytes.set(images[at]);
      // A slab may have grown since.
      bytes.fill(0, images[at].length);
    });
  }

  #startSchedule() {
    this.#board.clearSchedule();
    this.#restore(this.#assignment.images);
    this.#scheduler.passBaton(this.#scheduler.begin());
  }

  #live() {
    const scheduler = this.#scheduler;
    const { buffers, wires } = this.#assignment;
    const loop = new EventLoop(scheduler, this);
    const life = this.#life = new Life(scheduler, loop, this, buffers);
    setLife(life);
    collectGarbage();
    interruptibleWaits.clear();
    becomeWorker(this.#role!);
    const shared: Record<string, unknown> = {};
    for (const [key, wire] of wires) {
      shared[key] = wire instanceof SharedArrayBuffer ? wire : fromWire(wire);
    }
    const thread = new Thread(life, this.#reached);

    life.isScheduled = true;
    this.#runBody(() => this.#scenario.threads[scheduler.me](shared, thread));
    life.isScheduled = false;

    scheduler.end();
    const next = scheduler.pickNext();
    if (next !== NOBODY) return scheduler.passBaton(next);
    if (life.isDead) this.fail("Another thread must join the victim");
    this.#runBody(() => this.#scenario.finally?.(shared, thread));
    this.#endSchedule();
  }

  #runBody(body: () => unknown) {
    const life = this.#life;
    const { loop } = life;
    let isSettled = false;
    const onError = (error: unknown) => {
      if (!life.isDead) this.fail(`Uncaught ${explain(error)}`);
    };
    try {
      Promise.resolve(body()).then(() => isSettled = true, onError);
      loop.drainMicrotasks();
      while (!life.isDead && (!isSettled || loop.hasEvents)) {
        life.spin = undefined;
        loop.turn();
        loop.drainMicrotasks();
      }
    } catch (error) {
      onError(error);
      loop.drainMicrotasks();
    }
    // A thread that is really killed runs no `finally`, so what those wrote is undone.
    if (life.isDead) this.#restore(this.#atDeath);
    else if (loop.leftover) this.fail(`Left behind: ${loop.leftover}`);
  }

  #endSchedule() {
    const board = this.#board;
    const { search } = board;
    if (!hasFollowedPath(board)) this.#scheduler.diverged();
    search[SCHEDULES]++;
    if (!advance(board)) search[IS_EXHAUSTED] = 1;
    else if (search[SCHEDULES] < search[PAUSE_AT]) return this.#startSchedule();
    search[IS_PAUSED] = 1;
    this.#scenario.threads.forEach((_, t) => this.#scheduler.passBaton(t));
  }
}

// Its first call probes, which would be a step in one schedule only.
canBlock();
// The search for cycles that are not all blocked goes by real time, and by what earlier schedules left.
Object.assign(Acquisition.prototype, { onWait: undefined, cycle: undefined });

let player: Player;

async function accept(assignment: Assignment) {
  const { core, module, name, traces } = assignment;
  const scenarios: Scenario[] = (await import(module)).default;
  libraryHasLoaded();
  if (core !== undefined) pinThread(core);
  // Stacks are most of the cost of an error, and a replay shows them.
  (Error as { stackTraceLimit?: number }).stackTraceLimit = traces ? 30 : 0;
  player = new Player(assignment, scenarios.find((s) => s.name === name)!);
  scope.postMessage({});
}

/** The runtime reports these only between batches, so their schedules are not known. */
let rejection: Failure | undefined;

addEventListener("unhandledrejection", (event) => {
  event.preventDefault();
  if (event.reason === KILLED) return;
  rejection ??= { message: `Unhandled rejection: ${explain(event.reason)}` };
});

scope.onmessage = ({ data }) => {
  if (data.type === "assign") return void accept(data);
  // In a timer, as microtasks cannot be run from inside one.
  realSetTimeout(() => {
    scope.postMessage(
      data.type === "run" ? player.play() : { failure: rejection },
    );
  }, 0);
};
