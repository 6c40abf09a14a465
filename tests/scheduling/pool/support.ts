import { WorkerPool, type WorkerPoolOptions } from "../../../mod.ts";
import { test, until } from "../../_support/deadline.ts";
import tasks, { ENDED, GATE, STARTED } from "./tasks.ts";

export type Pool = WorkerPool<typeof tasks.functions>;

export function newPool(options: WorkerPoolOptions = {}): Pool {
  return new WorkerPool(tasks, { size: 1, ...options });
}

/** One test with workers and one inline. */
export function testBothModes(
  name: string,
  options: WorkerPoolOptions,
  body: (pool: Pool) => unknown,
) {
  for (const mode of ["workers", "inline"] as const) {
    test(`${name} (${mode})`, async () => {
      const pool = newPool({ ...options, mode });
      try {
        await body(pool);
      } finally {
        pool.shutdownNow();
      }
      await pool.awaitTermination();
    });
  }
}

/** The test's side of the words that tasks count on and wait at. Disposing opens the gate. */
export class Probe {
  readonly words = new Int32Array(new SharedArrayBuffer(12));

  get started() {
    return Atomics.load(this.words, STARTED);
  }

  get ended() {
    return Atomics.load(this.words, ENDED);
  }

  reached(count = 1) {
    return until(() => this.started >= count);
  }

  open() {
    Atomics.store(this.words, GATE, 1);
    Atomics.notify(this.words, GATE);
  }

  [Symbol.dispose]() {
    this.open();
  }
}

/** What `promise` rejects with, whatever that is. */
// deno-lint-ignore no-explicit-any
export function failureOf(promise: PromiseLike<unknown>): Promise<any> {
  return Promise.resolve(promise).then((value) => {
    throw new Error(`Expected a failure, and got ${Deno.inspect(value)}`);
  }, (error) => error);
}

/** Counts what this thread posts to workers, apart from the message that only wakes one. */
export function countPosts() {
  const { postMessage } = Worker.prototype;
  const posts = {
    count: 0,
    [Symbol.dispose]: () => void (Worker.prototype.postMessage = postMessage),
  };
  Worker.prototype.postMessage = function (message: unknown, transfer) {
    if (message !== 0) posts.count++;
    postMessage.call(this, message, transfer as never);
  };
  return posts;
}

/** Holds back what this thread posts until disposal, so that no new worker gets its setup. */
export function holdPosts() {
  const { postMessage } = Worker.prototype;
  const held: (() => void)[] = [];
  Worker.prototype.postMessage = function (message: unknown, transfer) {
    held.push(() => postMessage.call(this, message, transfer as never));
  };
  return {
    [Symbol.dispose]() {
      Worker.prototype.postMessage = postMessage;
      for (const post of held) post();
    },
  };
}
