// Stand-ins for the platform's clocks, timers and random numbers. Each answers from the run that
// calls it, and passes every other caller on to the real thing.

import { DeadlockError } from "../_internal/errors.ts";
import type { Timer } from "../_internal/event_loop/clock.ts";

/** A run, as the stand-ins see it. */
export interface World {
  /** What `Date.now()` gave as the run began. */
  readonly epoch: number;
  /** Milliseconds since then. */
  now(): number;
  random(): number;
  setTimeout(callback: () => void, ms: number): Timer;
  /** Moves the clock on with no step in between. */
  block(ms: number): void;
}

/** Far above the ids that the platform gives out. */
let lastId = 2 ** 30;

/** Serves as Node's `Timeout`, and as a number. */
class VirtualTimeout {
  readonly id: number = ++lastId;
  readonly #start: () => Timer;
  #timer: Timer;
  #hasRef = true;

  constructor(start: () => Timer) {
    this.#start = start;
    this.#timer = start();
  }

  close(): this {
    this.#timer.cancel();
    return this;
  }

  refresh(): this {
    this.close().#timer = this.#start();
    return this;
  }

  hasRef(): boolean {
    return this.#hasRef;
  }

  ref(): this {
    this.#hasRef = true;
    return this;
  }

  unref(): this {
    this.#hasRef = false;
    return this;
  }

  [Symbol.toPrimitive](): number {
    return this.id;
  }
}

// deno-lint-ignore no-explicit-any
type StandIn = (world: World, ...args: any[]) => unknown;

export class Globals {
  readonly #find: () => World | undefined;
  readonly #undo: (() => void)[] = [];
  readonly #timeouts = new WeakMap<World, Map<number, VirtualTimeout>>();

  constructor(find: () => World | undefined) {
    this.#find = find;
  }

  install(): void {
    this.#replaceDate();
    this.#divert(performance, "now", (world) => world.now());
    this.#divert(Math, "random", (world) => world.random());
    this.#divert(globalThis, "setTimeout", this.#setTimer(false));
    this.#divert(globalThis, "setInterval", this.#setTimer(true));
    this.#replaceClear("clearTimeout");
    this.#replaceClear("clearInterval");
    this.#divert(AbortSignal, "timeout", timeoutSignal);
    this.#divert(Atomics, "wait", waitVirtually);
  }

  restore(): void {
    while (this.#undo.length > 0) this.#undo.pop()!();
  }

  /** A proxy keeps the function's own properties, such as the one that `promisify` reads. */
  #replace(
    owner: object,
    key: string,
    traps: ProxyHandler<() => unknown>,
  ): void {
    const original = Object.getOwnPropertyDescriptor(owner, key);
    Object.defineProperty(owner, key, {
      value: new Proxy(Reflect.get(owner, key), traps),
      writable: true,
      configurable: true,
      enumerable: original?.enumerable,
    });
    this.#undo.push(() => {
      if (original === undefined) Reflect.deleteProperty(owner, key);
      else Object.defineProperty(owner, key, original);
    });
  }

  #divert(owner: object, key: string, standIn: StandIn): void {
    this.#replace(owner, key, {
      apply: (real, self, args) => {
        const world = this.#find();
        return world
          ? standIn(world, ...args)
          : Reflect.apply(real, self, args);
      },
    });
  }

  #replaceDate(): void {
    const RealDate = Date;
    const now = () => {
      const world = this.#find();
      return world ? Math.floor(world.epoch + world.now()) : RealDate.now();
    };
    this.#replace(globalThis, "Date", {
      get: (real, key) => key === "now" ? now : Reflect.get(real, key),
      apply: () => new RealDate(now()).toString(),
      construct: (real, args, type) =>
        Reflect.construct(real, args.length > 0 ? args : [now()], type),
    });
  }

  #setTimer(repeats: boolean): StandIn {
    return (world, callback, delay, ...args) => {
      const timeouts = this.#timeouts.get(world) ?? new Map();
      this.#timeouts.set(world, timeouts);
      // As on the platform, a delay that is no positive 32-bit number is the shortest one.
      const ms = Math.max(delay | 0, 1);
      const timeout: VirtualTimeout = new VirtualTimeout(() =>
        world.setTimeout(() => {
          if (repeats) timeout.refresh();
          callback(...args);
        }, ms)
      );
      timeouts.set(timeout.id, timeout);
      return timeout;
    };
  }

  #replaceClear(key: string): void {
    this.#replace(globalThis, key, {
      apply: (real, self, [id]) => {
        const world = this.#find();
        const timeout = id instanceof VirtualTimeout
          ? id
          : world && this.#timeouts.get(world)?.get(id);
        if (timeout === undefined) Reflect.apply(real, self, [id]);
        else timeout.close();
      },
    });
  }
}

function timeoutSignal(world: World, ms: number): AbortSignal {
  const controller = new AbortController();
  world.setTimeout(
    () =>
      controller.abort(new DOMException("Signal timed out.", "TimeoutError")),
    ms,
  );
  return controller.signal;
}

function waitVirtually(
  world: World,
  words: Int32Array,
  index: number,
  expected: number,
  ms = Infinity,
): string {
  if (Atomics.load(words, index) !== expected) return "not-equal";
  if (!(ms < Infinity)) {
    throw new DeadlockError(
      "Cannot block with no timeout as a simulation has only one thread: use the async form",
    );
  }
  world.block(Math.max(ms, 0));
  return "timed-out";
}
