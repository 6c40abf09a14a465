// Threads, waiters and the matrix that the tests of `sync/` run over.
import { assertEquals, assertIsError } from "@std/assert";
import * as sync from "../../sync/mod.ts";
import { test as testWithDeadline, until } from "../_support/deadline.ts";
import { deno } from "../_support/project.ts";
import {
  Aborted,
  kept,
  type Manner,
  notes,
  raise,
  words,
} from "./_anywhere.ts";

export * from "./_anywhere.ts";
export { until };

export type ErrorClass = new (message?: string) => Error;

export interface Thread {
  /** On a worker, `fn` sees its arguments and the exports of `sync/` and `_anywhere.ts`, no more. */
  run<A extends unknown[], R>(
    fn: (...args: A) => R,
    ...args: A
  ): Promise<Awaited<R>>;
}

export const here: Thread = {
  run: (fn, ...args) => new Promise((resolve) => resolve(fn(...args) as never)),
};

const sides = new WeakMap<object, [sync.ReadWriteLock, string]>();

/** A `ReadWriteLock` whose sides can be sent to a thread on their own. */
export function readWriteLock(options?: sync.FairnessOptions) {
  const lock = new sync.ReadWriteLock(options);
  sides.set(lock.readLock, [lock, "readLock"]);
  sides.set(lock.writeLock, [lock, "writeLock"]);
  return lock;
}

function pack(value: unknown) {
  const [whole, side] = sides.get(value as object) ?? [value as sync.Once];
  return whole?.toHandle ? { handle: whole.toHandle(), side } : { value };
}

function startWorker(file: string) {
  return new Worker(import.meta.resolve(file), { type: "module" });
}

class WorkerThread implements Thread {
  readonly worker = startWorker("./_thread_main.ts");
  readonly calls = new Map<number, PromiseWithResolvers<never>>();
  #lastId = 0;

  constructor() {
    const classes = { ...sync, Aborted, RangeError, TypeError };
    this.worker.onmessage = ({ data: { id, value, error } }) => {
      const call = this.calls.get(id)!;
      this.calls.delete(id);
      if (!error) return call.resolve(value as never);
      const type = classes[error.name as "Aborted"] ?? Error;
      call.reject(Object.assign(new type(), error));
    };
  }

  run<A extends unknown[]>(fn: (...args: A) => unknown, ...args: A) {
    const id = ++this.#lastId;
    const call = Promise.withResolvers<never>();
    this.worker.postMessage({ id, source: `${fn}`, args: args.map(pack) });
    this.calls.set(id, call);
    return call.promise;
  }
}

const idle: WorkerThread[] = [];
const busy: WorkerThread[] = [];

/** A running worker that is the caller's until its test ends. */
export async function thread(): Promise<Thread> {
  const taken = idle.pop() ?? new WorkerThread();
  busy.push(taken);
  await taken.run(() => {});
  return taken;
}

export function threads(count: number) {
  return Promise.all(times(count, thread));
}

/** A test with a deadline that may call `thread`. */
export function test(
  name: string,
  body: () => unknown,
  ms = 60_000,
) {
  testWithDeadline(name, async () => {
    try {
      await body();
    } finally {
      for (const used of busy.splice(0)) {
        if (used.calls.size === 0) idle.push(used);
        else used.worker.terminate();
      }
    }
  }, ms);
}

Deno.test.afterAll(() => {
  for (const { worker } of idle) worker.postMessage("close");
});

export function times<T>(count: number, make: (index: number) => T) {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** Asserts that `work` rejects in the given way. */
export async function fails(
  work: PromiseLike<unknown>,
  type: ErrorClass,
  ...texts: string[]
) {
  const error = await work.then(() => "no error", (error) => error);
  for (const text of [undefined, ...texts]) assertIsError(error, type, text);
  return error as Error;
}

/**
 * Asserts that a fair lock, let go at `start`, was granted in the `expected` order. It may pass over
 * a thread that does not run for tens of milliseconds, which shows as a gap in the log.
 */
export function assertGrants(
  log: Int32Array,
  start: number,
  expected: number[],
) {
  const actual = notes(log);
  const at = actual.findIndex((id, index) => id !== expected[index]);
  const gap = log[at + 1] - (at > 0 ? log[at] : start << 8) >> 8;
  const isExcused = at >= 0 && gap >= 30;
  if (isExcused) assertEquals(actual.sort(), expected.toSorted());
  else assertEquals(actual, expected);
}

/** The kinds of waiter. */
export const KINDS = ["local", "async", "blocking"] as const;
export type Kind = typeof KINDS[number];
export const WAITER = {
  local: "an async waiter on this thread",
  async: "an async waiter on another thread",
  blocking: "a blocked thread",
};

export const EXITS = ["timeout", "abort"] as const;
export type Exit = typeof EXITS[number];

export const POLICIES = [["default", false], ["fair", true]] as const;

export function threadFor(kind: Kind) {
  return kind === "local" ? Promise.resolve(here) : thread();
}

/** Starts waiters one by one, each once those before it are seen to wait or to have left. */
export class Line {
  readonly #waiting: () => number;
  readonly #outcomes: Promise<unknown>[] = [];
  #present = 0;

  constructor(of: { queueLength: number } | (() => number)) {
    this.#waiting = typeof of === "function" ? of : () => of.queueLength;
  }

  /** Adds a waiter that stays. */
  async add<A extends unknown[], R>(
    kind: Kind,
    fn: (manner: Manner, ...args: A) => R,
    ...args: A
  ) {
    const outcome = await this.#start(kind, {}, fn, args);
    this.#outcomes.push(outcome.done);
    return outcome;
  }

  /** Adds a waiter, and gives the function that sees it leave with the right error. */
  async addLeaver<A extends unknown[]>(
    kind: Kind,
    exit: Exit,
    fn: (manner: Manner, ...args: A) => unknown,
    ...args: A
  ) {
    const abort = words();
    const manner = exit === "abort" ? { abort } : { timeout: 30 };
    const { done } = await this.#start(kind, manner, fn, args);
    return () => {
      raise(abort);
      return fails(done, exit === "abort" ? Aborted : sync.TimeoutError);
    };
  }

  /** The results of the waiters that stay. */
  all() {
    return Promise.all(this.#outcomes);
  }

  async #start<A extends unknown[], R>(
    kind: Kind,
    manner: Manner,
    fn: (manner: Manner, ...args: A) => R,
    args: A,
  ) {
    const blocking = kind === "blocking";
    const runner = await threadFor(kind);
    const done = runner.run(fn, { ...manner, blocking }, ...args);
    const outcome = { done, isDone: false, thread: runner };
    const leave = () => {
      outcome.isDone = true;
      this.#present--;
    };
    this.#present++;
    done.then(leave, leave);
    await until(() => this.#waiting() >= this.#present);
    return outcome;
  }
}

/** Has another thread take `lock`, and gives the function that releases it. */
export async function heldElsewhere(lock: sync.Lock) {
  const holder = await thread();
  await holder.run(async (lock) => void (kept.guard = await lock.lock()), lock);
  return () => holder.run(() => kept.guard.unlock());
}

/** Each kind of exclusive lock, with its state under common names. */
export const EXCLUSIVE_LOCKS = POLICIES.flatMap(([policy, fair]) => [
  {
    title: `ReentrantLock (${policy})`,
    fair,
    make(name?: string) {
      const lock = new sync.ReentrantLock({ fair, name });
      const isLocked = () => lock.isLocked;
      return { lock: lock as sync.ExclusiveLock, whole: lock, isLocked };
    },
  },
  {
    title: `ReadWriteLock.writeLock (${policy})`,
    fair,
    make(name?: string) {
      const whole = readWriteLock({ fair, name });
      const isLocked = () => whole.isWriteLocked;
      return { lock: whole.writeLock, whole, isLocked };
    },
  },
]);

/** What `fn` prints in a process of its own, which must end by itself. `before` precedes the import. */
export async function script(fn: () => unknown, before = "") {
  const load = (path: string) =>
    `await import(${JSON.stringify(import.meta.resolve(path))})`;
  const { stdout } = await deno([
    "eval",
    "--v8-flags=--expose-gc,--no-concurrent-recompilation",
    `${before};
    Object.assign(globalThis, ${load("../../sync/mod.ts")});
    Object.assign(globalThis, ${load("./_anywhere.ts")});
    await (${fn})();`,
  ], { timeout: 30_000 });
  return stdout.trim();
}
