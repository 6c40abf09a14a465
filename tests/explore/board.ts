// The memory that the threads of one exploration share. Only the thread that has the baton runs, so
// all of it but the batons is read and written plainly.

export const MAX_THREADS = 3;
/** A schedule with more steps than this is taken for a livelock. */
export const MAX_STEPS = 20_000;

// Indexes of `search`, which outlasts a schedule.
export const STRATEGY = 0;
/** The most preemptions in one schedule. */
export const BOUND = 1;
export const RANDOM_STATE = 2;
export const SCHEDULES = 3;
/** The count of schedules at which the workers go back to their real event loops. */
export const PAUSE_AT = 4;
export const IS_PAUSED = 5;
export const IS_EXHAUSTED = 6;
/** How many decisions `path` holds. */
export const DEPTH = 7;

// Strategies.
export const EXHAUSTIVE = 0;
export const RANDOM = 1;
export const REPLAY = 2;

// Indexes of `run`, which is zeroed for each schedule.
export const STEP = 0;
export const PREEMPTIONS = 1;
/** The next decision of `path` to follow. */
export const CURSOR = 2;
/** In a random schedule, one step in this many is a preemption. */
export const RARITY = 3;
export const FLAGS = 4;
export const HAS_KILLED = 5;
export const WAITER_COUNT = 6;
export const LOG_LENGTH = 7;

// Indexes of `time`, in milliseconds.
export const NOW = 0;
/** The time that has passed while no thread could run. */
export const IDLE_TIME = 1;

export class Board {
  readonly buffer: SharedArrayBuffer;
  #end = 0;

  readonly batons: Int32Array;
  readonly search: Int32Array;
  /** The decisions of this schedule: at which step, which option, and out of how many. */
  readonly path: Record<"step" | "chosen" | "options", Int32Array>;

  readonly #perSchedule: Uint8Array;
  readonly time: Float64Array;
  /** By thread: when a timeout that the scenario asked for ends its sleep, and when any other does. */
  readonly askedAt: Float64Array;
  readonly unaskedAt: Float64Array;
  readonly run: Int32Array;
  /** By thread: what it is doing, the flag or rank that it waits for, and what woke it. */
  readonly states: Int32Array;
  readonly awaited: Int32Array;
  readonly wokenBy: Int32Array;
  /** By thread: a bit for each event that its event loop has yet to deliver. */
  readonly inboxes: Int32Array;
  /** The futex queue, oldest first. The event of a blocking wait is 0. */
  readonly waiters: Record<"address" | "thread" | "event", Int32Array>;
  /** The scenario's own. */
  readonly notes: Int32Array;
  readonly log: Int32Array;

  constructor(buffer = new SharedArrayBuffer(4096 + 12 * MAX_STEPS)) {
    this.buffer = buffer;
    this.batons = this.#ints(MAX_THREADS);
    this.search = this.#ints(8);
    this.path = {
      step: this.#ints(MAX_STEPS),
      chosen: this.#ints(MAX_STEPS),
      options: this.#ints(MAX_STEPS),
    };
    this.waiters = {
      address: this.#ints(32 * MAX_THREADS),
      thread: this.#ints(32 * MAX_THREADS),
      event: this.#ints(32 * MAX_THREADS),
    };
    const start = this.#end;
    this.time = this.#floats(2);
    this.askedAt = this.#floats(MAX_THREADS);
    this.unaskedAt = this.#floats(MAX_THREADS);
    this.run = this.#ints(8);
    this.states = this.#ints(MAX_THREADS);
    this.awaited = this.#ints(MAX_THREADS);
    this.wokenBy = this.#ints(MAX_THREADS);
    this.inboxes = this.#ints(MAX_THREADS);
    this.notes = this.#ints(16);
    this.log = this.#ints(32);
    this.#perSchedule = new Uint8Array(buffer, start, this.#end - start);
  }

  clearSchedule() {
    this.#perSchedule.fill(0);
  }

  #ints(length: number) {
    return new Int32Array(this.buffer, this.#claim(4 * length), length);
  }

  #floats(length: number) {
    return new Float64Array(this.buffer, this.#claim(8 * length), length);
  }

  #claim(bytes: number) {
    const offset = this.#end;
    this.#end += Math.ceil(bytes / 8) * 8;
    return offset;
  }
}
