// Runs three workers on one core, which explore one scenario after another.

import { isPrimitive, toWire } from "../../sync/_wire.ts";
import {
  Board,
  BOUND,
  DEPTH,
  EXHAUSTIVE,
  IS_EXHAUSTED,
  IS_PAUSED,
  MAX_STEPS,
  MAX_THREADS,
  PAUSE_AT,
  RANDOM,
  RANDOM_STATE,
  REPLAY,
  SCHEDULES,
  STRATEGY,
} from "./board.ts";
import type { Failure, Order, Reply } from "./protocol.ts";
import type { Scenario } from "./scenario.ts";
import { formatSchedule, loadSchedule } from "./search.ts";

/** Schedules between two visits of the workers to their real event loops. */
const BATCH = 4000;
/** Without a limit, sleepers that keep waking each other unasked could look like a livelock. */
const MOST_RANDOM_PREEMPTIONS = 100;
/** Catches a loop that has no atomic operation in it. */
const WATCHDOG_MS = 60_000;

export class ScheduleFailure extends Error {
  readonly schedule: string | undefined;

  constructor({ message, schedule }: Failure) {
    super(message);
    this.schedule = schedule;
  }
}

/**
 * `value`, with a copy in place of each shared buffer. Every schedule resets whole buffers, and a
 * slab also holds the primitives of the scenarios that other cores are exploring.
 */
function withCopies<T>(value: T, copies: Map<object, SharedArrayBuffer>): T {
  if (value instanceof SharedArrayBuffer) {
    if (!copies.has(value)) {
      const { byteLength, maxByteLength, growable } = value;
      const copy = new SharedArrayBuffer(
        byteLength,
        growable ? { maxByteLength } : {},
      );
      new Uint8Array(copy).set(new Uint8Array(value));
      copies.set(value, copy);
    }
    return copies.get(value) as T;
  }
  if (!(value instanceof Object) || ArrayBuffer.isView(value)) return value;
  const copy = Array.isArray(value) ? [] : {};
  for (const [key, each] of Object.entries(value)) {
    Reflect.set(copy, key, withCopies(each, copies));
  }
  return copy as T;
}

/** After a failure its workers stay parked for good, so a program that has had one must exit. */
export class Supervisor {
  readonly #core: number | undefined;
  #workers: Worker[] = [];
  #board = new Board();
  #threads = 0;
  /** What the present scenario has passed to `Thread.reach`. */
  readonly reached = new Set<string>();

  constructor(core: number | undefined) {
    this.#core = core;
  }

  async assign(module: string, scenario: Scenario, traces = false) {
    while (this.#workers.length < MAX_THREADS) {
      const url = new URL("./worker.ts", import.meta.url);
      this.#workers.push(new Worker(url, { type: "module" }));
    }
    this.#board = new Board();
    this.#threads = scenario.threads.length;
    this.reached.clear();
    const originals = Object.entries<object>(scenario.shared()).map((
      [key, value],
    ): [string, unknown] => [key, isPrimitive(value) ? toWire(value) : value]);
    const copies = new Map<object, SharedArrayBuffer>();
    const wires = withCopies(originals, copies);
    const buffers = [...copies.values()];
    const images = buffers.map((buffer) => new Uint8Array(buffer).slice());
    await this.#ask((thread) => ({
      type: "assign",
      module,
      name: scenario.name,
      thread,
      board: this.#board.buffer,
      wires,
      buffers,
      images,
      core: this.#core,
      traces,
    }));
  }

  /** Runs every schedule with at most that many preemptions, or stops at `limit` of them. */
  async exhaust(preemptions: number, limit: number) {
    this.#begin(EXHAUSTIVE, preemptions);
    const schedules = await this.#run(limit);
    return { schedules, isExhausted: this.#board.search[IS_EXHAUSTED] === 1 };
  }

  sample(seed: number, count: number) {
    this.#begin(RANDOM, MOST_RANDOM_PREEMPTIONS);
    this.#board.search[RANDOM_STATE] = seed;
    return this.#run(count);
  }

  replay(schedule: string) {
    this.#begin(REPLAY, MAX_STEPS);
    loadSchedule(this.#board, schedule);
    return this.#run(1);
  }

  #begin(strategy: number, bound: number) {
    const { search } = this.#board;
    search[STRATEGY] = strategy;
    search[BOUND] = bound;
    search[DEPTH] = search[SCHEDULES] = search[IS_EXHAUSTED] = 0;
  }

  async #run(limit: number) {
    const { search } = this.#board;
    while (!search[IS_EXHAUSTED] && search[SCHEDULES] < limit) {
      search[PAUSE_AT] = Math.min(search[SCHEDULES] + BATCH, limit);
      search[IS_PAUSED] = 0;
      await this.#ask(() => ({ type: "run" }));
    }
    // A round trip, after which every unhandled rejection has been reported.
    await this.#ask(() => ({ type: "flush" }));
    return search[SCHEDULES];
  }

  async #ask(order: (thread: number) => Order) {
    const { promise: failure, reject } = Promise.withResolvers<never>();
    const fail = (failure: Failure) => reject(new ScheduleFailure(failure));
    let seen = -1;
    const watchdog = setInterval(() => {
      const schedules = this.#board.search[SCHEDULES];
      if (schedules === seen) {
        const schedule = formatSchedule(this.#board);
        fail({ message: "Hang: a thread runs without a step", schedule });
      }
      seen = schedules;
    }, WATCHDOG_MS / 2);
    const replies = this.#workers.slice(0, this.#threads).map((worker, t) =>
      new Promise<void>((resolve) => {
        worker.onerror = (event) => {
          event.preventDefault();
          fail({ message: `A worker failed: ${event.message}` });
        };
        worker.onmessage = ({ data }: MessageEvent<Reply>) => {
          if (data.failure) return fail(data.failure);
          data.reached?.forEach((outcome) => this.reached.add(outcome));
          resolve();
        };
        worker.postMessage(order(t));
      })
    );
    try {
      await Promise.race([Promise.all(replies), failure]);
    } catch (error) {
      this.#workers = [];
      throw error;
    } finally {
      clearInterval(watchdog);
    }
  }
}
