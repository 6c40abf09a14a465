// Longer runs in which each thread picks its operations, for combinations that nobody thought of.

import {
  type BlockingQueue,
  QueueClosedError,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
} from "../../../sync/mod.ts";
import { type Scenario, scenario } from "../scenario.ts";
import type { Thread } from "../thread.ts";
import {
  acquire,
  checkDeliveredOnce,
  checkFree,
  locked,
  type Mode,
  MODES,
  type Options,
  POLICIES,
  read,
  tryWaiting,
  WAYS_OUT,
  write,
} from "./common.ts";
import { logRest, queueOf } from "./queue.ts";

const ROUNDS = 2;
const IN_USE = 0;
const PUT = 1;
const LAST_VALUE = 2;

type Operation<Shared> = (shared: Shared, t: Thread, mode: Mode) => unknown;

function mixed<Shared>(
  name: string,
  operation: Operation<Shared>,
  rest: Pick<Scenario<Shared>, "shared" | "finally">,
) {
  async function body(shared: Shared, t: Thread) {
    for (let round = 0; round < ROUNDS; round++) {
      const mode = t.pick(MODES);
      const atOnce = mode === "async" ? t.pick([1, 2]) : 1;
      await Promise.all(
        Array.from({ length: atOnce }, () => operation(shared, t, mode)),
      );
    }
  }
  return scenario<Shared>({
    name: `mixed/${name}`,
    threads: [body, body, body],
    isRandomOnly: true,
    ...rest,
  });
}

/** Waits to the end, or with a way out. */
function anyWait(t: Thread, mode: Mode, wait: (options?: Options) => unknown) {
  const wayOut = t.pick([undefined, undefined, ...WAYS_OUT]);
  return wayOut === undefined ? wait() : tryWaiting(t, mode, wayOut, wait);
}

async function useQueue(
  { queue }: { queue: BlockingQueue<number> },
  t: Thread,
  mode: Mode,
) {
  const isAsync = mode === "async";
  const value = ++t.notes[LAST_VALUE];
  const wayOut = t.pick(WAYS_OUT);
  const put = async (options: Options) => {
    await (isAsync ? queue.put(value, options) : queue.putSync(value, options));
    t.notes[PUT] |= 1 << value;
  };
  const take = async (options: Options) =>
    t.log(isAsync ? await queue.take(options) : queue.takeSync(options));
  try {
    await tryWaiting(t, mode, wayOut, t.pick([put, take]));
    if (value === 6) queue.close();
  } catch (error) {
    if (!(error instanceof QueueClosedError)) throw error;
  }
}

export default [
  ...POLICIES.flatMap(([policy, fair]) => [
    mixed(`rwlock-${policy}`, ({ rw }, t, mode) => {
      const [lock, section] = t.pick(
        [[rw.readLock, read], [rw.writeLock, write]] as const,
      );
      return anyWait(
        t,
        mode,
        (options) => locked(lock, mode, () => section(t), options),
      );
    }, {
      shared: () => ({ rw: new ReadWriteLock({ fair }) }),
      finally: ({ rw }, t) => checkFree(t, rw.writeLock),
    }),
    mixed(`condition-${policy}`, async ({ lock, condition }, t, mode) => {
      using guard = await acquire(lock, mode);
      const action = t.pick(["signal", "signalAll", ...WAYS_OUT] as const);
      if (action === "signal" || action === "signalAll") condition[action]();
      else {
        const method = mode === "async" ? "await" : "awaitSync";
        await tryWaiting(
          t,
          mode,
          action,
          (options) => condition[method](guard, options),
        );
      }
      write(t);
    }, {
      shared() {
        const lock = new ReentrantLock({ fair });
        return { lock, condition: lock.newCondition() };
      },
      finally: ({ lock }, t) => checkFree(t, lock),
    }),
    mixed(`semaphore-${policy}`, ({ semaphore }, t, mode) => {
      const permits = t.pick([1, 2, 3]);
      const method = mode === "async" ? "acquire" : "acquireSync";
      return anyWait(t, mode, async (options) => {
        using _permit = await semaphore[method]({ ...options, permits });
        t.check((t.notes[IN_USE] += permits) <= 3, "Exclusion: over 3 permits");
        t.step();
        t.notes[IN_USE] -= permits;
      });
    }, {
      shared: () => ({ semaphore: new Semaphore(3, { fair }) }),
      finally: ({ semaphore }, t) =>
        t.check(semaphore.tryAcquire({ permits: 3 }), "A permit was lost"),
    }),
  ]),
  mixed("queue", useQueue, {
    shared: queueOf(1),
    finally(shared, t) {
      logRest(shared, t);
      const values = Array.from({ length: 31 }, (_, value) => value);
      checkDeliveredOnce(
        t,
        values.filter((value) => t.notes[PUT] >> value & 1),
      );
    },
  }),
];
