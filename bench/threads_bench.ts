// Primitives between threads. The threads' side is in workers/sync_worker.ts.

import { BlockingQueue, ReentrantLock } from "../sync/mod.ts";
import { group, type Run } from "./harness/group.ts";
import { loadMultithreading, unwrap } from "./harness/peers.ts";
import { check, type Setup } from "./harness/row.ts";
import { startJob } from "./harness/thread.ts";
import type { Race } from "./workers/sync_worker.ts";
import type { Kind } from "./workers/values.ts";

const INCREMENTS = 600_000;
const VALUES = 10_000;
const CAPACITY = 1024;

/** Large enough that no two share a cache line. */
const sharedBuffer = () => new SharedArrayBuffer(128);

function contended(
  threads: number,
  job: "incrementLocked" | "incrementFutex" | "incrementMultithreading",
): Setup<Run> {
  return async (stack) => {
    const race: Race = {
      threads,
      increments: INCREMENTS / threads,
      arrivals: new Int32Array(sharedBuffer()),
      counter: new Int32Array(sharedBuffer()),
    };
    const [handle, word] = [new ReentrantLock().toHandle(), sharedBuffer()];
    const runs = await Promise.all(
      Array.from(
        { length: threads },
        () =>
          job === "incrementLocked"
            ? startJob(stack, job, [race, handle])
            : startJob(stack, job, [race, word]),
      ),
    );
    return async () => {
      race.arrivals[0] = race.counter[0] = 0;
      await Promise.all(runs.map((run) => run()));
      check(race.counter[0], INCREMENTS);
    };
  };
}

for (const threads of [2, 4]) {
  group({
    name: `contended-${threads}`,
    work: `Contended increment, ${threads} threads`,
    operations: INCREMENTS,
    threads: true,
    ours: contended(threads, "incrementLocked"),
    floors: { "futex mutex": contended(threads, "incrementFutex") },
    peers: { multithreading: contended(threads, "incrementMultithreading") },
    targets: [{ against: "futex mutex", atMost: 1 }],
  });
}

const queue =
  (kind: Kind, take: "take" | "takeSync"): Setup<Run> => async (stack) => {
    const handle = new BlockingQueue(CAPACITY).toHandle();
    const consume = await startJob(stack, take, [handle, VALUES]);
    const produce = await startJob(stack, "put", [handle, kind, VALUES]);
    return () => Promise.all([consume(), produce()]);
  };

const messageChannel = (kind: Kind): Setup<Run> => async (stack) => {
  const { port1, port2 } = new MessageChannel();
  const consume = await startJob(stack, "receive", [port1, VALUES]);
  const produce = await startJob(stack, "post", [port2, kind, VALUES]);
  return () => Promise.all([consume(), produce()]);
};

/** Its channels reach a thread only through `spawn`, which uses them up. */
const multithreading: Setup<Run> = async (stack) => {
  const { channel, move, spawn } = await loadMultithreading(stack, 2);
  return async () => {
    const [sender, receiver] = channel<number>(CAPACITY);
    const consumer = spawn(move(receiver, VALUES), (receiver, count) => {
      let inOrder = 0;
      for (let i = 0; i < count; i++) {
        const result = receiver.blockingRecv();
        if (result.ok && result.value === i) inOrder++;
      }
      return inOrder;
    });
    const producer = spawn(move(sender, VALUES), (sender, count) => {
      for (let i = 0; i < count; i++) sender.blockingSend(i);
    });
    unwrap(await producer.join());
    check(unwrap(await consumer.join()), VALUES);
  };
};

const QUEUE_ROWS = [
  ["queue-numbers", "numbers", "takeSync", "numbers"],
  ["queue-objects", "objects", "takeSync", "small objects"],
  ["queue-async", "numbers", "take", "numbers, `await take()`"],
] as const;

for (const [name, kind, take, what] of QUEUE_ROWS) {
  group({
    name,
    work: `\`BlockingQueue\` between threads: ${what}`,
    operations: VALUES,
    threads: true,
    rounds: 7,
    ours: queue(kind, take),
    floors: { MessageChannel: messageChannel(kind) },
    peers: name === "queue-numbers" ? { multithreading } : {},
    targets: [{ against: "MessageChannel", faster: 5 }],
  });
}
