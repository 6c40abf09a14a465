// The table of shared buffers: a pool's dispatcher and its workers' inboxes, with a cache that
// drops a buffer as soon as no call needs it. A ring stands for each worker's message queue.

import { encode } from "../../../_internal/codec/mod.ts";
import { bodyOf } from "../../../scheduling/_pool/host/assignments.ts";
import { Dispatcher } from "../../../scheduling/_pool/host/dispatcher.ts";
import type { RemoteWorker } from "../../../scheduling/_pool/host/remote_worker.ts";
import type { CallJob } from "../../../scheduling/_pool/job.ts";
import {
  allocateCallRing,
  CallConsumer,
  CallProducer,
} from "../../../scheduling/_pool/transport/call_ring.ts";
import { Payload } from "../../../scheduling/_pool/transport/payload.ts";
import {
  NEEDS_ATTACHMENTS,
  RETURNED,
  type Share,
  WorkerStatus,
} from "../../../scheduling/_pool/transport/protocol.ts";
import { copyBody } from "../../../scheduling/_pool/transport/record.ts";
import { RecordRing } from "../../../scheduling/_pool/transport/record_ring.ts";
import {
  Recipient,
  SharedTable,
} from "../../../scheduling/_pool/transport/shared_table.ts";
import { Inbox } from "../../../scheduling/_pool/worker/inbox.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import { checkDeliveredOnce } from "./common.ts";

type Shared = Record<string, SharedArrayBuffer>;

const IS_FINISHED = 0;

function share(workers: number): Shared {
  const shared: Shared = { calls: allocateCallRing(256, -16) };
  for (let worker = 1; worker <= workers; worker++) {
    shared[`status${worker}`] = new WorkerStatus().buffer;
    shared[`messages${worker}`] = RecordRing.allocate(1024);
    shared[`results${worker}`] = RecordRing.allocate(256);
  }
  return shared;
}

function remoteWorker(shared: Shared, index: number, isReady: boolean) {
  const status = new WorkerStatus(shared[`status${index}`]);
  const messages = new RecordRing(shared[`messages${index}`]);
  return {
    isReady,
    unread: 0,
    results: new RecordRing(shared[`results${index}`]),
    // A buffer is known by its length, which is all that the message carries.
    recipient: new Recipient(({ added, forgotten }) => {
      const lengths = added.map((
        [number, it],
      ) => [number, ((it as Share)[0] as SharedArrayBuffer).byteLength]);
      messages.write(0, 0, 0, encode([lengths, forgotten], 256));
      status.countSent();
    }),
  } as unknown as RemoteWorker;
}

/** Each round is submitted when the last has ended. A call's id is ten times its buffer's length, and a digit. */
function pool(rounds: number[][], ready: boolean[]) {
  return (shared: Shared, t: Thread) => {
    const table = new SharedTable({ entries: 0, bytes: 0, recentCalls: 0 });
    const workers = ready.map((it, i) => remoteWorker(shared, i + 1, it));
    for (const { recipient } of workers) table.addRecipient(recipient);
    const dispatcher = new Dispatcher(workers, workers.length, 1, table);
    const calls = new CallProducer(shared.calls, () => {});
    const buffers = [0, 1, 2].map((length) => new SharedArrayBuffer(length));
    const jobs = new Map<number, CallJob>();
    for (const round of rounds) {
      for (const id of round) {
        const payload = new Payload(Infinity, undefined)
          .pack("arguments", [buffers[Math.floor(id / 10)]]).seal();
        const job = { payload, task: 0 } as CallJob;
        dispatcher.attach(job, calls.maxBytes);
        dispatcher.anticipate(job, jobs.size);
        calls.push(id, job.task, bodyOf(job));
        jobs.set(id, job);
      }
      while (jobs.size > 0) {
        const worker = workers.find(({ results }) => results.refresh());
        if (worker === undefined) t.yield();
        while (worker?.results.next()) {
          const { kind, id } = worker.results;
          if (kind === NEEDS_ATTACHMENTS) {
            dispatcher.answer(worker, jobs.get(id)!);
            continue;
          }
          dispatcher.detach(jobs.get(id)!);
          jobs.delete(id);
          // As the table's timer may at any moment.
          for (const { recipient } of workers) recipient.flush();
        }
      }
    }
    t.notes[IS_FINISHED] = 1;
    table.close();
    for (const { recipient } of workers) {
      t.check(recipient.held.size === 0, "A worker still holds a buffer");
    }
  };
}

function work(shared: Shared, t: Thread) {
  const inbox = new Inbox(new WorkerStatus(shared[`status${t.index}`]));
  const messages = new RecordRing(shared[`messages${t.index}`]);
  const results = new RecordRing(shared[`results${t.index}`]);
  const calls = new CallConsumer(shared.calls, t.index);
  /** A turn of the event loop. Gives whether it brought a message. */
  function turn() {
    if (!messages.refresh()) return false;
    while (messages.next()) {
      const [lengths, forgotten] = messages.decoder.decode(messages.offset) as [
        number[][],
        number[],
      ];
      const added = lengths.map((
        [number, length],
      ): [number, Share] => [number, [new SharedArrayBuffer(length), number]]);
      inbox.receive({ latchwork: "attachments", added, forgotten });
    }
    return true;
  }
  for (;;) {
    const isFinished = t.notes[IS_FINISHED];
    if (!calls.peek()) {
      if (isFinished) return;
      if (!turn()) t.yield();
    } else if (inbox.isBehind(calls)) {
      t.reach("behind");
      t.check(turn(), "A worker waits for a message that is not coming");
    } else if (calls.take()) {
      const { id, task } = calls;
      const body = copyBody(calls);
      calls.release();
      let args = inbox.argumentsOf(task, body);
      if (args === undefined) {
        t.reach("asked");
        results.write(NEEDS_ATTACHMENTS, id, 0);
      }
      for (; args === undefined; args = inbox.argumentsOf(task, body)) {
        if (!turn()) t.yield();
      }
      const { byteLength } = args[0] as SharedArrayBuffer;
      t.check(byteLength === Math.floor(id / 10), `${id} has another buffer`);
      t.log(id);
      results.write(RETURNED, id, 0);
    }
  }
}

export default [
  scenario({
    name: "table/one-worker",
    shared: () => share(1),
    threads: [pool([[11, 12], [13]], [true]), work],
    finally: (_, t) => checkDeliveredOnce(t, [11, 12, 13]),
    reaches: ["behind"],
  }),
  scenario({
    name: "table/late-worker",
    shared: () => share(2),
    threads: [pool([[11]], [true, false]), work, work],
    finally: (_, t) => checkDeliveredOnce(t, [11]),
    reaches: ["behind", "asked"],
    preemptions: { ci: 1, deep: 2 },
  }),
];
