// The pool's rings, so small that they fill up and wrap, and the poller that watches them.

import { Parker } from "../../../scheduling/_pool/transport/parker.ts";
import {
  allocateCallRing,
  CallConsumer,
  CallProducer,
} from "../../../scheduling/_pool/transport/call_ring.ts";
import { encode, type Encoded } from "../../../_internal/codec/mod.ts";
import { Poller } from "../../../scheduling/_pool/transport/poller.ts";
import { WorkerStatus } from "../../../scheduling/_pool/transport/protocol.ts";
import { RecordRing } from "../../../scheduling/_pool/transport/record_ring.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import { checkDeliveredOnce, checkLog } from "./common.ts";

type Calls = { calls: SharedArrayBuffer };
type Pool = Calls & { results: SharedArrayBuffer; parkers: SharedArrayBuffer };

/** The ways in which a poller can wait. */
const WAYS = {
  spinning: { maySpin: true, mayBlock: false, byNotify: true },
  blocking: { maySpin: false, mayBlock: true, byNotify: true },
  notified: { maySpin: false, mayBlock: false, byNotify: true },
  messaged: { maySpin: false, mayBlock: false, byNotify: false },
};
type Way = typeof WAYS.spinning;

/** Every ring starts this close to where its positions wrap. */
const START = -8;

const VICTIM = 0;
/** A flag: the calls are in the ring. */
const PUSHED = 0;

const IS_FINISHED = 0;
/** Plus an id: who took that call. */
const TAKEN_BY = 4;

/** Each id has its own length and letters, so that a torn or stale record shows. */
const textOf = (id: number) => String(id).repeat(id % 2 === 0 ? 17 : 2);

function withEncoded<T>(value: unknown, use: (encoded: Encoded) => T) {
  const encoded = encode(value, 1024);
  try {
    return use(encoded);
  } finally {
    encoded.release();
  }
}

function producerOf({ calls }: Calls, t: Thread) {
  return new CallProducer(calls, (id, workerId) => {
    t.check(
      t.notes[TAKEN_BY + id] === workerId,
      `Call ${id} has the wrong worker`,
    );
  });
}

function push(producer: CallProducer, id: number) {
  return withEncoded(textOf(id), (args) => producer.push(id, -id, args));
}

function pushWhenFree(producer: CallProducer, id: number, t: Thread) {
  for (;; t.yield()) {
    const position = push(producer, id);
    if (position !== -1) return position;
    t.reach("full");
  }
}

/** Takes the call that `peek` saw, and gives whether it got it. */
function take(consumer: CallConsumer, t: Thread) {
  if (!consumer.take()) return false;
  const { id, task } = consumer;
  t.notes[TAKEN_BY + id] = t.index;
  // The arguments must stay put for as long as reading them takes.
  t.step();
  const args: unknown = consumer.decoder.decode(consumer.offset);
  t.check(task === -id && args === textOf(id), `Call ${id} is corrupt`);
  t.log(id);
  consumer.release();
  return true;
}

function consume({ calls }: Calls, t: Thread) {
  const consumer = new CallConsumer(calls, t.index);
  for (;;) {
    const isFinished = t.notes[IS_FINISHED];
    if (consumer.peek()) take(consumer, t);
    else if (isFinished) return;
    else t.yield();
  }
}

function finish(producer: CallProducer, t: Thread, consumers: number) {
  t.notes[IS_FINISHED] = 1;
  for (let consumer = 1; consumer <= consumers; consumer++) t.join(consumer);
  t.check(producer.reclaim(), "Left behind: a record");
  t.check(producer.countWaiting() === 0, "A call is still counted");
}

/** Takes calls as a worker does, until none is left. */
function takeAll(
  calls: SharedArrayBuffer,
  status: WorkerStatus,
  t: Thread,
  onTaken: (id: number) => void,
) {
  const consumer = new CallConsumer(calls, t.index + 1);
  while (consumer.peek()) {
    status.isTaking = true;
    const isTaken = consumer.take();
    status.isTaking = false;
    if (!isTaken) continue;
    onTaken(consumer.id);
    consumer.release();
  }
}

function writeResult(ring: RecordRing, id: number) {
  return withEncoded(textOf(id), (value) => ring.write(1, id, -id, value));
}

/** Gives the ids of the new records. */
function readResults(ring: RecordRing, t: Thread) {
  const ids: number[] = [];
  if (!ring.refresh()) return ids;
  while (ring.next()) {
    const { id, number } = ring;
    t.step();
    t.check(
      number === -id && ring.decoder.decode(ring.offset) === textOf(id),
      `${id} is corrupt`,
    );
    ids.push(id);
  }
  return ids;
}

/** Runs a real poller until `poll`, which gives how many records it dealt with, has had `count`. */
function serve(
  t: Thread,
  parker: Parker,
  { maySpin, mayBlock, byNotify }: Way,
  count: number,
  poll: () => number,
) {
  let poller: Poller;
  return new Promise<void>((resolve) => {
    poller = new Poller(
      {
        poll() {
          const served = poll();
          if ((count -= served) === 0) resolve();
          return served > 0;
        },
        get isListening() {
          return count > 0;
        },
        maySpin,
        mayBlock,
        mayDelayTurns: mayBlock,
        onAsyncPark: () => t.reach("parked"),
      },
      parker,
      byNotify,
    );
    t.onMessage(() => count > 0 && poller.wake());
    poller.start();
  }).then(() => poller.release(true));
}

function parkerOf({ parkers }: Pool, thread: number) {
  return new Parker(new Int32Array(parkers), thread);
}

function wake(pool: Pool, t: Thread, thread: number) {
  if (parkerOf(pool, thread).unpark()) t.post(thread);
}

export default [
  scenario({
    name: "rings/results",
    shared: () => ({ results: RecordRing.allocate(128, START) }),
    threads: [
      ({ results }, t) => {
        const ring = new RecordRing(results);
        for (let id = 1; id <= 7; id++) {
          for (; !writeResult(ring, id); t.yield()) t.reach("full");
        }
      },
      ({ results }, t) => {
        const ring = new RecordRing(results);
        while (t.logged.length < 7) {
          const ids = readResults(ring, t);
          if (ids.length === 0) t.yield();
          for (const id of ids) t.log(id);
        }
      },
    ],
    finally: (_, t) => checkLog(t, "Order", [1, 2, 3, 4, 5, 6, 7]),
    reaches: ["full"],
  }),
  scenario({
    name: "rings/calls",
    shared: () => ({ calls: allocateCallRing(128, START) }),
    threads: [
      (shared, t) => {
        const producer = producerOf(shared, t);
        for (const id of [2, 4, 6]) pushWhenFree(producer, id, t);
        finish(producer, t, 2);
      },
      consume,
      consume,
    ],
    finally: (_, t) => checkDeliveredOnce(t, [2, 4, 6]),
    reaches: ["full"],
  }),
  scenario({
    name: "rings/withdraw",
    shared: () => ({ calls: allocateCallRing(128, START) }),
    threads: [
      (shared, t) => {
        const producer = producerOf(shared, t);
        const isWithdrawn = producer.withdraw(push(producer, 2));
        t.reach(isWithdrawn ? "withdrawn" : "too late");
        if (isWithdrawn) t.log(2);
        for (const id of [4, 6]) pushWhenFree(producer, id, t);
        finish(producer, t, 2);
      },
      consume,
      consume,
    ],
    finally: (_, t) => checkDeliveredOnce(t, [2, 4, 6]),
    reaches: ["withdrawn", "too late"],
  }),
  // The pool mends the ring while the dead worker's replacement takes from it.
  scenario({
    name: "rings/killed-taker",
    shared: () => ({
      calls: allocateCallRing(256, START),
      victim: new WorkerStatus().buffer,
      replacement: new WorkerStatus().buffer,
    }),
    victim: VICTIM,
    threads: [
      ({ calls, victim }, t) => {
        t.awaitFlag(PUSHED);
        takeAll(calls, new WorkerStatus(victim), t, () => {});
      },
      ({ calls, victim, replacement }, t) => {
        const producer = new CallProducer(calls, () => {});
        const positions = [1, 3, 5].map((id) => push(producer, id));
        producer.withdraw(positions[1]);
        t.raise(PUSHED);
        t.join(VICTIM);
        positions.forEach((position, i) => {
          if (producer.workerIdOf(position) !== VICTIM + 1) return;
          producer.releaseFor(position);
          t.log(2 * i + 1);
        });
        const living = new WorkerStatus(replacement);
        while (new WorkerStatus(victim).isTaking) {
          const lost = producer.releaseUnclaimed(() => !living.isTaking);
          for (const id of lost ?? []) t.log(id);
          if (lost?.length) t.reach("unclaimed");
          if (lost !== undefined) break;
          t.reach("put off");
          t.yield();
        }
        t.join(2);
        t.check(producer.reclaim(), "Left behind: a record");
        t.check(producer.countWaiting() === 0, "A call is still counted");
      },
      ({ calls, replacement }, t) => {
        t.awaitFlag(PUSHED);
        takeAll(calls, new WorkerStatus(replacement), t, (id) => t.log(id));
      },
    ],
    finally: (_, t) => checkDeliveredOnce(t, [1, 5]),
    reaches: ["unclaimed", "put off"],
  }),
  ...Object.entries(WAYS).map(([name, way]) =>
    scenario<Pool>({
      name: `rings/round-trip-${name}`,
      shared: () => ({
        calls: allocateCallRing(256, START),
        results: RecordRing.allocate(256, START),
        parkers: new SharedArrayBuffer(8),
      }),
      threads: [
        (pool, t) => {
          const producer = producerOf(pool, t);
          const results = new RecordRing(pool.results);
          const submit = (id: number) => {
            push(producer, id);
            wake(pool, t, 1);
          };
          submit(1);
          return serve(
            t,
            parkerOf(pool, 0),
            way,
            2,
            () => {
              const ids = readResults(results, t);
              for (const id of ids) t.log(10 + id);
              if (ids.includes(1)) submit(2);
              return ids.length;
            },
          );
        },
        (pool, t) => {
          const consumer = new CallConsumer(pool.calls, t.index);
          const results = new RecordRing(pool.results);
          return serve(t, parkerOf(pool, 1), way, 2, () => {
            if (!consumer.peek() || !take(consumer, t)) return 0;
            writeResult(results, consumer.id);
            wake(pool, t, 0);
            return 1;
          });
        },
      ],
      finally: (_, t) => checkLog(t, "Order", [1, 11, 2, 12]),
      reaches: ["parked"],
    })
  ),
];
