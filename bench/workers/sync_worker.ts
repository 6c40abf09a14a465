// A thread that works on primitives. Its first message sets a job up, and each later one runs it.

import { BlockingQueue, type Handle, ReentrantLock } from "../../sync/mod.ts";
import { check } from "../harness/row.ts";
import { scope } from "./scope.ts";
import { idOf, type Kind, type Value, valueOf } from "./values.ts";

/** What the threads of a contended increment have in common. */
export interface Race {
  threads: number;
  increments: number;
  arrivals: Int32Array;
  counter: Int32Array;
}

/** Returns once every thread has arrived, so that they really contend. */
function lineUp({ arrivals, threads }: Race): void {
  let arrived = Atomics.add(arrivals, 0, 1) + 1;
  Atomics.notify(arrivals, 0);
  while (arrived < threads) {
    Atomics.wait(arrivals, 0, arrived);
    arrived = Atomics.load(arrivals, 0);
  }
}

const [FREE, HELD, CONTENDED] = [0, 1, 2];

function lockFutex(word: Int32Array): void {
  if (Atomics.compareExchange(word, 0, FREE, HELD) === FREE) return;
  while (Atomics.exchange(word, 0, CONTENDED) !== FREE) {
    Atomics.wait(word, 0, CONTENDED);
  }
}

function unlockFutex(word: Int32Array): void {
  if (Atomics.exchange(word, 0, FREE) === CONTENDED) Atomics.notify(word, 0, 1);
}

export const jobs = {
  incrementLocked(race: Race, handle: Handle<"ReentrantLock">) {
    const lock = ReentrantLock.fromHandle(handle);
    const { counter, increments } = race;
    return () => {
      lineUp(race);
      for (let i = 0; i < increments; i++) {
        const guard = lock.lockSync();
        counter[0]!++;
        guard.unlock();
      }
    };
  },

  incrementFutex(race: Race, buffer: SharedArrayBuffer) {
    const word = new Int32Array(buffer);
    const { counter, increments } = race;
    return () => {
      lineUp(race);
      for (let i = 0; i < increments; i++) {
        lockFutex(word);
        counter[0]!++;
        unlockFutex(word);
      }
    };
  },

  async incrementMultithreading(race: Race, buffer: SharedArrayBuffer) {
    const mutex = new (await import("multithreading")).Mutex(undefined, buffer);
    const { counter, increments } = race;
    return () => {
      lineUp(race);
      for (let i = 0; i < increments; i++) {
        const guard = mutex.blockingLock();
        counter[0]!++;
        guard.dispose();
      }
    };
  },

  waitSync(handle: Handle<"ReentrantLock">) {
    return () => ReentrantLock.fromHandle(handle).lockSync().unlock();
  },

  wait(handle: Handle<"ReentrantLock">) {
    return async () => (await ReentrantLock.fromHandle(handle).lock()).unlock();
  },

  put(handle: Handle<"BlockingQueue">, kind: Kind, count: number) {
    const queue = BlockingQueue.fromHandle<Value>(handle);
    return () => {
      for (let i = 0; i < count; i++) queue.putSync(valueOf(kind, i));
    };
  },

  takeSync(handle: Handle<"BlockingQueue">, count: number) {
    const queue = BlockingQueue.fromHandle<Value>(handle);
    return () => {
      for (let i = 0; i < count; i++) check(idOf(queue.takeSync()), i);
    };
  },

  take(handle: Handle<"BlockingQueue">, count: number) {
    const queue = BlockingQueue.fromHandle<Value>(handle);
    return async () => {
      for (let i = 0; i < count; i++) check(idOf(await queue.take()), i);
    };
  },

  post(port: MessagePort, kind: Kind, count: number) {
    return () => {
      for (let i = 0; i < count; i++) port.postMessage(valueOf(kind, i));
    };
  },

  /** Values may arrive before the message that starts the run, so it listens all the time. */
  receive(port: MessagePort, count: number) {
    let next = 0;
    let batch = Promise.withResolvers<void>();
    port.onmessage = ({ data }) => {
      check(idOf(data), next++ % count);
      if (next % count === 0) batch.resolve();
    };
    return async () => {
      await batch.promise;
      batch = Promise.withResolvers();
    };
  },
};

scope.onmessage = async ({ data: { name, args } }) => {
  const run = await Reflect.apply(jobs[name as keyof typeof jobs], jobs, args);
  scope.onmessage = async () => scope.postMessage(await run());
  scope.postMessage(null);
};
