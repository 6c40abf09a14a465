import { BlockingQueue, QueueClosedError } from "../../../sync/mod.ts";
import { scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  checkDeliveredOnce,
  GAVE_UP,
  type Mode,
  MODES,
  type Options,
  SUCCEEDED,
  tryWaiting,
  WAYS_OUT,
} from "./common.ts";

type Queue = BlockingQueue<number>;
type Shared = { a: Queue; b: Queue };

const newQueue = () => new BlockingQueue<number>(1, { maxBytes: 16 });
const twoQueues = (): Shared => ({ a: newQueue(), b: newQueue() });

async function takeAny(
  queues: Queue[],
  t: Thread,
  mode: Mode,
  options?: Options,
) {
  const { value } = mode === "async"
    ? await BlockingQueue.takeAny(queues, options)
    : BlockingQueue.takeAnySync(queues, options);
  t.log(value);
}

function putOnBoth({ a, b }: Shared) {
  b.offer(2);
  a.offer(1);
}

const delivers = (...values: number[]) => ({ a, b }: Shared, t: Thread) => {
  t.check(a.queueLength + b.queueLength === 0, "Left behind: a place in line");
  for (const queue of [a, b]) if (queue.size > 0) t.log(queue.poll()!);
  checkDeliveredOnce(t, values);
};

export default MODES.flatMap((mode) => [
  scenario({
    name: `take-any/one-of-two-${mode}`,
    shared: twoQueues,
    threads: [({ a, b }, t) => takeAny([a, b], t, mode), putOnBoth],
    finally: delivers(1, 2),
  }),
  scenario({
    name: `take-any/put-then-close-${mode}`,
    shared: twoQueues,
    threads: [
      async ({ a, b }, t) => {
        try {
          for (;;) await takeAny([a, b], t, mode);
        } catch (error) {
          if (!(error instanceof QueueClosedError)) throw error;
        }
      },
      ({ a, b }) => {
        a.close();
        b.offer(1);
        b.close();
      },
    ],
    finally: (_, t) => checkDeliveredOnce(t, [1]),
  }),
  // A wake-up that T0 has no use for must reach T1.
  scenario({
    name: `take-any/opposite-orders-${mode}`,
    shared: twoQueues,
    startsInTurn: true,
    threads: [
      ({ a, b }, t) => takeAny([a, b], t, mode),
      ({ a, b }, t) => takeAny([b, a], t, mode),
      putOnBoth,
    ],
    finally: delivers(1, 2),
    preemptions: { ci: 1, deep: 2 },
  }),
  ...WAYS_OUT.map((wayOut) =>
    scenario({
      name: `take-any/${wayOut}-${mode}`,
      shared: twoQueues,
      threads: [
        ({ a, b }, t) =>
          tryWaiting(t, mode, wayOut, (it) => takeAny([a, b], t, mode, it)),
        ({ b }) => b.offer(1),
      ],
      finally: delivers(1),
      reaches: [SUCCEEDED, GAVE_UP],
    })
  ),
]);
