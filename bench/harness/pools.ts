// Every pool behind one signature. Each has its default settings, apart from its size.

import { WorkerPool } from "../../mod.ts";
import tasks from "../workers/latchwork.ts";
import {
  type Argument,
  type Outcome,
  type TaskName,
  work,
} from "../workers/work.ts";
import { loadMultithreading, unwrap } from "./peers.ts";
import type { Row, Setup } from "./row.ts";
import { startWorker, workerUrl } from "./thread.ts";

export type Call<K extends TaskName> = (
  value: Argument<K>,
) => PromiseLike<Outcome<K>>;

type AnyCall = (value: never) => PromiseLike<unknown>;
type Pool = (name: TaskName, size: number) => Setup<AnyCall>;

const latchwork: Pool = (name, size) => async (stack) => {
  const pool = stack.use(new WorkerPool(tasks, { size }));
  // Workers start on demand, and the other pools have all of theirs from the first.
  await pool.broadcast("increment", [0]);
  return (value) => pool.submit(name, [value]);
};

/** Deals calls out in turn, for what has no pool of its own. */
function inTurn(size: number, start: () => AnyCall): AnyCall {
  const calls = Array.from({ length: size }, start);
  let next = 0;
  return size === 1 ? calls[0]! : (value) => calls[next++ % size]!(value);
}

const bare: Pool = (name, size) => (stack) =>
  inTurn(size, () => {
    const worker = startWorker(stack, "bare.ts");
    const waiting: ((value: unknown) => void)[] = [];
    worker.onmessage = ({ data }) => waiting.shift()!(data);
    worker.postMessage(name);
    return (value) =>
      new Promise((resolve) => {
        waiting.push(resolve);
        worker.postMessage(value);
      });
  });

const envelope: Pool = (name, size) => (stack) =>
  inTurn(size, () => {
    const worker = startWorker(stack, "envelope.ts");
    const waiting = new Map<number, (value: unknown) => void>();
    let id = 0;
    worker.onmessage = ({ data }) => {
      waiting.get(data.id)!(data.value);
      waiting.delete(data.id);
    };
    return (value) =>
      new Promise((resolve) => {
        waiting.set(++id, resolve);
        worker.postMessage({ id, name, value });
      });
  });

const comlink: Pool = (name, size) => async (stack) => {
  const { wrap } = await import("comlink");
  return inTurn(size, () => {
    const remote = wrap<Record<TaskName, AnyCall>>(
      startWorker(stack, "comlink.ts"),
    );
    const call = remote[name] as AnyCall;
    // The proxy itself has a `then`, so an async function cannot return it.
    return (value) => call(value);
  });
};

const multithreading: Pool = (name, size) => async (stack) => {
  const { move, spawn } = await loadMultithreading(stack, size);
  const task: (value: never) => unknown = work[name];
  const call: AnyCall = (value) => spawn(move(value), task).join().then(unwrap);
  // A call fails if it reaches a worker that is still loading the function, so each gets one first.
  await Promise.all(Array.from({ length: size }, () => call(0 as never)));
  return call;
};

const piscina: Pool = (name, size) => async (stack) => {
  const { Piscina } = await import("piscina");
  const filename = workerUrl("piscina.ts").href;
  const threads = { minThreads: size, maxThreads: size };
  const pool = new Piscina({ filename, name, ...threads });
  stack.defer(() => pool.destroy());
  return (value) => pool.run(value);
};

const poolifier: Pool = (name, size) => async (stack) => {
  const { FixedThreadPool } = await import("poolifier-web-worker");
  const pool = new FixedThreadPool(size, workerUrl("poolifier.ts"));
  stack.defer(() => pool.destroy());
  await new Promise((resolve) =>
    pool.eventTarget!.addEventListener("ready", resolve)
  );
  return (value) => pool.execute(value, name);
};

/** The floor that targets are judged against. */
export const BARE = "postMessage";

/** A row's contenders: `use` applied to every pool, with `size` workers that run the task `name`. */
export function pools<K extends TaskName, T>(
  name: K,
  size: number,
  use: (call: Call<K>) => T | Promise<T>,
): Required<Pick<Row<T>, "ours" | "floors" | "peers">> {
  const setup = (pool: Pool): Setup<T> => async (stack) =>
    use(await pool(name, size)(stack) as Call<K>);
  return {
    ours: setup(latchwork),
    floors: { [BARE]: setup(bare), "postMessage with an id": setup(envelope) },
    peers: {
      multithreading: setup(multithreading),
      "poolifier-web-worker": setup(poolifier),
      comlink: setup(comlink),
      piscina: setup(piscina),
    },
  };
}
