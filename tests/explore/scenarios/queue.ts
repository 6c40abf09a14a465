import { BlockingQueue, QueueClosedError } from "../../../sync/mod.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  checkDeliveredOnce,
  checkLog,
  GAVE_UP,
  type Mode,
  MODES,
  type Options,
  other,
  SUCCEEDED,
  tryWaiting,
  WAYS_OUT,
} from "./common.ts";

export type Shared = { queue: BlockingQueue<number> };

const WAS_PUT = 0;

export function queueOf(capacity: number, ...values: number[]) {
  return (): Shared => {
    const queue = new BlockingQueue<number>(capacity, { maxBytes: 16 });
    for (const value of values) queue.offer(value);
    return { queue };
  };
}

function put({ queue }: Shared, mode: Mode, value: number, options?: Options) {
  return mode === "async"
    ? queue.put(value, options)
    : queue.putSync(value, options);
}

async function take(
  { queue }: Shared,
  t: Thread,
  mode: Mode,
  options?: Options,
) {
  t.log(mode === "async" ? await queue.take(options) : queue.takeSync(options));
}

const putter = (mode: Mode, ...values: number[]) => async (shared: Shared) => {
  for (const value of values) await put(shared, mode, value);
};

const taker = (mode: Mode, count = 1) => async (shared: Shared, t: Thread) => {
  for (let i = 0; i < count; i++) await take(shared, t, mode);
};

async function untilClosed(body: () => unknown) {
  try {
    await body();
  } catch (error) {
    if (!(error instanceof QueueClosedError)) throw error;
  }
}

export const drainer = (mode: Mode) => (shared: Shared, t: Thread) =>
  untilClosed(() => taker(mode, Infinity)(shared, t));

export function logRest({ queue }: Shared, t: Thread) {
  while (queue.size > 0) t.log(queue.poll()!);
}

export default [
  scenario({
    name: "queue/two-takers",
    shared: queueOf(2),
    startsInTurn: true,
    threads: [taker("blocking"), taker("async"), putter("blocking", 1, 2)],
    finally: (_, t) => checkDeliveredOnce(t, [1, 2]),
  }),
  scenario({
    name: "queue/two-putters",
    shared: queueOf(1, 1),
    startsInTurn: true,
    threads: [putter("async", 2), putter("blocking", 3), taker("blocking", 2)],
    finally(shared, t) {
      logRest(shared, t);
      checkDeliveredOnce(t, [1, 2, 3]);
    },
  }),
  scenario({
    name: "queue/local-queue",
    shared: queueOf(1, 1),
    threads: [
      ({ queue }) => Promise.all([2, 3].map((value) => queue.put(value))),
      taker("blocking", 2),
    ],
    finally(shared, t) {
      logRest(shared, t);
      checkLog(t, "Order", [1, 2, 3]);
    },
  }),
  ...MODES.flatMap((mode) => [
    scenario({
      name: `queue/pipe-${mode}`,
      shared: queueOf(1),
      threads: [putter(mode, 1, 2), taker(mode, 2)],
      finally: (_, t) => checkLog(t, "Order", [1, 2]),
    }),
    scenario({
      name: `queue/put-then-close-${mode}`,
      shared: queueOf(1),
      threads: [
        drainer(mode),
        ({ queue }) => {
          queue.putSync(1);
          queue.close();
        },
      ],
      finally: (_, t) => checkDeliveredOnce(t, [1]),
    }),
    scenario({
      name: `queue/close-races-put-${mode}`,
      shared: queueOf(1, 1),
      threads: [
        (shared, t) =>
          untilClosed(async () => {
            await put(shared, mode, 2);
            t.notes[WAS_PUT] = 1;
          }),
        async (shared, t) => {
          await take(shared, t, "blocking");
          shared.queue.close();
          await drainer("blocking")(shared, t);
        },
      ],
      finally: (_, t) => checkDeliveredOnce(t, t.notes[WAS_PUT] ? [1, 2] : [1]),
    }),
    ...WAYS_OUT.flatMap((wayOut) => [
      // If T0 leaves with nothing, the value must reach T1.
      scenario({
        name: `queue/take-${wayOut}-${mode}`,
        shared: queueOf(2),
        startsInTurn: true,
        threads: [
          async (shared, t) => {
            const wait = (options: Options) => take(shared, t, mode, options);
            if (!await tryWaiting(t, mode, wayOut, wait)) return;
            shared.queue.close();
          },
          (shared, t) => untilClosed(() => take(shared, t, other(mode))),
          putter("blocking", 1),
        ],
        finally: (_, t) => checkDeliveredOnce(t, [1]),
        reaches: [SUCCEEDED, GAVE_UP],
      }),
      scenario({
        name: `queue/put-${wayOut}-${mode}`,
        shared: queueOf(1, 1),
        threads: [
          async (shared, t) => {
            const wait = (options: Options) => put(shared, mode, 2, options);
            t.notes[WAS_PUT] = +await tryWaiting(t, mode, wayOut, wait);
          },
          taker(other(mode)),
        ],
        finally(shared, t) {
          logRest(shared, t);
          checkDeliveredOnce(t, t.notes[WAS_PUT] ? [1, 2] : [1]);
        },
        reaches: [SUCCEEDED, GAVE_UP],
      }),
    ]),
  ]),
];
