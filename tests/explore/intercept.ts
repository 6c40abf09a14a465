// Replaces what the library uses of the platform. A worker imports this before the library.

import process from "node:process";
import { NOW } from "./board.ts";
import type { EventLoop, Timer } from "./event_loop.ts";
import {
  ASKED,
  BLOCKED,
  type Host,
  KILLED,
  RUN,
  type Scheduler,
  UNASKED,
} from "./scheduler.ts";
import { scramble } from "./search.ts";

/** A pause takes time, or a spin that watches the clock would never end. */
const PAUSE_MS = 1 / 256;
/** A spin that has not ended by itself after this many pauses has to yield. */
const LONGEST_SPIN = 2000;

/** One thread's run in one schedule. */
export class Life {
  /** Until then, and afterwards, operations take effect at once. */
  isScheduled = false;
  isDead = false;
  /** A blocking wait of at most this long ends in a timeout or abort that the scenario asked for. */
  longestAskedMs = 0;
  onAskedWake: (() => void) | undefined = undefined;
  draws = 0;
  /** The spin in progress, if this thread has chosen to see it through. */
  spin: Spin | undefined = undefined;

  constructor(
    readonly scheduler: Scheduler,
    readonly loop: EventLoop,
    readonly host: Host,
    readonly buffers: ArrayBufferLike[],
  ) {}
}

interface Spin {
  pauses: number;
  switches: number;
  /** The addresses read since another thread last ran. To read one again shows nothing new. */
  read: number[];
}

type Operation = (
  words: Int32Array,
  index: number,
  a?: number,
  b?: number,
) => number;

const atomics = Atomics as unknown as Record<string, unknown>;
const real = Object.fromEntries(
  Object.getOwnPropertyNames(Atomics).map((name) => [name, atomics[name]]),
) as Record<string, Operation>;
const { load, wait } = real;

export const realSetTimeout = setTimeout;

let life: Life | undefined;
let readsZero = false;

export function setLife(next: Life | undefined) {
  life = next;
}

function scheduled() {
  if (life?.isDead) throw KILLED;
  return life?.isScheduled ? life : undefined;
}

function addressOf({ buffers }: Life, words: Int32Array, index: number) {
  return buffers.indexOf(words.buffer) << 24 | words.byteOffset / 4 + index;
}

function trace(
  life: Life,
  name: string,
  words: Int32Array,
  index: number,
  rest: string,
) {
  const buffer = life.buffers.indexOf(words.buffer);
  life.host.trace!(`${name} #${buffer}[${index}] ${rest}`);
}

/** Lets the scheduler in before an operation. False for a mere repeat, in a spin. */
function step(life: Life, words: Int32Array, index: number, reads: boolean) {
  const { scheduler, spin } = life;
  if (spin === undefined || !reads) {
    life.spin = undefined;
    scheduler.step();
    return true;
  }
  const address = addressOf(life, words, index);
  if (spin.read.includes(address)) return false;
  scheduler.step();
  if (spin.switches === scheduler.switches) spin.read.push(address);
  else life.spin = undefined;
  return true;
}

for (
  const name of "add and compareExchange exchange load or store sub xor"
    .split(" ")
) {
  const operation = real[name];
  const isLoad = name === "load";
  const isConditional = name === "compareExchange";
  atomics[name] = ((words, index, a, b) => {
    const life = scheduled();
    if (!life) return readsZero ? 0 : operation(words, index, a, b);
    const onlyReads = isLoad || isConditional && words[index] !== a;
    const isNews = step(life, words, index, onlyReads);
    const before = words[index];
    const result = operation(words, index, a, b);
    if (words[index] !== before) life.scheduler.wakeSpinners();
    if (life.host.trace && isNews) {
      const change = words[index] === before ? "" : ` -> ${words[index]}`;
      trace(life, name, words, index, `${before}${change}`);
    }
    return result;
  }) satisfies Operation;
}

/** Either yields until memory changes, or spins on alone, to reach the code after the spin. */
atomics.pause = () => {
  const life = scheduled();
  if (!life) return;
  const { scheduler } = life;
  scheduler.board.time[NOW] += PAUSE_MS;
  const spinsOn = life.spin === undefined
    ? !scheduler.canAnotherRun || scheduler.decide(2, 2) === 1
    : ++life.spin.pauses < LONGEST_SPIN;
  if (spinsOn) {
    life.spin ??= { pauses: 0, switches: scheduler.switches, read: [] };
    return;
  }
  life.spin = undefined;
  life.host.trace?.("yields in a spin");
  scheduler.yield();
};

atomics.wait = (
  words: Int32Array,
  index: number,
  expected: number,
  ms = Infinity,
) => {
  const running = scheduled();
  if (!running) {
    if (life && load(words, index) === expected) {
      life.host.fail("Hang: blocked after every thread had ended");
    }
    return wait(words, index, expected, ms);
  }
  const { host, scheduler } = running;
  step(running, words, index, false);
  const sleeps = words[index] === expected;
  if (host.trace) {
    trace(running, "wait", words, index, sleeps ? `${ms} ms` : "not-equal");
  }
  if (!sleeps) return "not-equal";
  if (ms <= 0) return "timed-out";
  scheduler.enqueue(addressOf(running, words, index), 0);
  const deadline = scheduler.board.time[NOW] + ms;
  const cause = ms <= running.longestAskedMs
    ? scheduler.sleep(BLOCKED, deadline, Infinity)
    : scheduler.sleep(BLOCKED, Infinity, deadline);
  if (cause === RUN) return "ok";
  host.trace?.(cause === ASKED ? "times out" : "wakes unasked");
  scheduler.withdraw(false);
  if (cause === ASKED) running.onAskedWake?.();
  return "timed-out";
};

atomics.waitAsync = (
  words: Int32Array,
  index: number,
  expected: number,
  ms = Infinity,
) => {
  const life = scheduled()!;
  if (ms !== Infinity) life.host.fail("A timed waitAsync is not modelled");
  step(life, words, index, false);
  const sleeps = words[index] === expected;
  if (life.host.trace) {
    trace(life, "waitAsync", words, index, sleeps ? "pending" : "not-equal");
  }
  return sleeps
    ? { async: true, value: life.loop.waitAsync(addressOf(life, words, index)) }
    : { async: false, value: "not-equal" };
};

atomics.notify = (words: Int32Array, index: number, count = Infinity) => {
  const life = scheduled();
  if (!life) return 0;
  step(life, words, index, false);
  const woken = life.scheduler.notify(addressOf(life, words, index), count);
  if (life.host.trace) trace(life, "notify", words, index, `wakes ${woken}`);
  return woken;
};

function replace(owner: object, name: string, value: unknown) {
  Object.defineProperty(owner, name, { value, configurable: true });
}

function timersOf(kind: number) {
  return (callback: () => void, ms?: number) =>
    life!.loop.setTimer(kind, callback, ms);
}

// The library's own watches use the `setTimeout` of its import, and users' timeouts the current one.
replace(globalThis, "setTimeout", timersOf(UNASKED));

export function libraryHasLoaded() {
  replace(globalThis, "setTimeout", timersOf(ASKED));
}

replace(globalThis, "clearTimeout", (timer: Timer) => {
  life?.loop.clearTimer(timer);
});
replace(globalThis, "setImmediate", (callback: () => void) => {
  life!.loop.immediates.push(callback);
  return callback;
});
replace(globalThis, "clearImmediate", (callback: () => void) => {
  const at = life!.loop.immediates.indexOf(callback);
  if (at >= 0) life!.loop.immediates.splice(at, 1);
});
const { nextTick } = process;
replace(process, "nextTick", (callback: () => void, ...args: unknown[]) => {
  if (life) life.loop.ticks.push(callback);
  else nextTick(callback, ...args);
});
// The checks for hangs run on real time, which would come between the steps of a schedule.
replace(AbortSignal, "timeout", () => new AbortController().signal);
replace(performance, "now", () => life?.scheduler.board.time[NOW] ?? 0);
replace(performance, "timeOrigin", 0);
replace(crypto, "getRandomValues", (array: Int32Array) => {
  return array.map(() => scramble(++life!.draws << 2 | life!.scheduler.me));
});
// On older versions the library polls, which would hide every lost notify.
replace(Deno, "version", { ...Deno.version, deno: "2.9.6" });

// The collector runs between schedules, and only then: it takes everything.
const finalizers: (() => void)[] = [];
let collections = 0;

replace(
  globalThis,
  "WeakRef",
  class {
    readonly #madeAfter = collections;
    constructor(readonly target: unknown) {}
    deref() {
      return this.#madeAfter === collections ? this.target : undefined;
    }
  },
);
replace(
  globalThis,
  "FinalizationRegistry",
  class {
    constructor(readonly cleanUp: (held: unknown) => void) {}
    register(_target: unknown, held: unknown) {
      finalizers.push(() => this.cleanUp(held));
    }
  },
);

/** Makes the library forget the last schedule's primitives, which it does only for free ones. */
export function collectGarbage() {
  collections++;
  readsZero = true;
  while (finalizers.length > 0) finalizers.pop()!();
  readsZero = false;
}
