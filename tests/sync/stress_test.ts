// More threads than cores, each with async tasks and blocking calls, some of which give up.
import { assertEquals, assertGreater } from "@std/assert";
import {
  BlockingQueue,
  CyclicBarrier,
  DeadlockError,
  QueueClosedError,
  ReentrantLock,
  Semaphore,
  TimeoutError,
} from "../../sync/mod.ts";
import {
  Aborted,
  here,
  POLICIES,
  randomInts,
  readWriteLock,
  sleep,
  test,
  threads,
  times,
  words,
} from "./_support.ts";

const THREADS = Math.min(navigator.hardwareConcurrency, 14) + 4;
const ROUNDS = 300;

async function allThreads() {
  return [here, ...await threads(THREADS - 1)];
}

/**
 * Three tasks take gates at random. Gate `n` weighs `weights[n]`, and the weight inside may never
 * pass `limit`. Whoever has it all adds to a total with a plain read and write. Gives how often.
 */
async function hammer(
  { seed, rounds, limit, weights, mayBlock }: {
    seed: number;
    rounds: number;
    limit: number;
    weights: number[];
    mayBlock: boolean;
  },
  shared: Int32Array,
  // deno-lint-ignore no-explicit-any
  ...gates: any[]
) {
  const [INSIDE, TOTAL] = [0, 1];
  const random = randomInts(seed);
  const method = gates[0].lock ? "lock" : "acquire";
  const tryMethod = gates[0].lock ? "tryLock" : "tryAcquire";
  let additions = 0;
  /** This thread's rounds in progress. */
  let open = 0;

  const round = async () => {
    const index = random(gates.length);
    const [gate, permits] = [gates[index], weights[index]];
    const options = { permits, timeout: random(4) ? undefined : random(3) };
    const form = random(8);
    let hold;
    if (form === 0) hold = gate[tryMethod]({ permits });
    else if (form < 4 && mayBlock) {
      // Permits of this thread's other tasks cannot come back while it blocks.
      const timeout = open > 1 && method === "acquire" ? 1 : options.timeout;
      hold = gate[`${method}Sync`]({ permits, timeout });
    } else {
      const controller = new AbortController();
      if (form === 4) {
        sleep(random(2)).then(() => controller.abort(new Aborted()));
      }
      hold = await gate[method]({ ...options, signal: controller.signal });
    }
    if (hold === undefined) return;
    const inside = Atomics.add(shared, INSIDE, permits) + permits;
    const seen = shared[TOTAL];
    if (form >= 4) await (random(40) ? 0 : sleep());
    if (permits === limit) shared[TOTAL] = seen + 1, additions++;
    Atomics.sub(shared, INSIDE, permits);
    hold[Symbol.dispose]();
    if (inside > limit) throw new Error(`${inside} inside, of ${limit}`);
  };

  await Promise.all([0, 1, 2].map(async () => {
    for (let i = 0; i < rounds; i++) {
      open++;
      await round().finally(() => open--).catch((error) => {
        const isOwnThread = error instanceof DeadlockError &&
          error.message.includes("other code on this thread");
        const gaveUp = error instanceof TimeoutError ||
          error instanceof Aborted;
        if (!gaveUp && !isOwnThread) throw error;
      });
    }
  }));
  await sleep(2);
  return additions;
}

for (const [policy, fair] of POLICIES) {
  const SUBJECTS = {
    ReentrantLock() {
      const lock = new ReentrantLock({ fair });
      return { whole: lock, gates: [lock], weights: [1] };
    },
    ReadWriteLock() {
      const whole = readWriteLock({ fair });
      return {
        whole,
        gates: [whole.writeLock, whole.readLock],
        weights: [1000, 1],
      };
    },
    Semaphore() {
      const whole = new Semaphore(3, { fair });
      return { whole, gates: [whole, whole, whole], weights: [3, 2, 1] };
    },
  };
  for (const [title, make] of Object.entries(SUBJECTS)) {
    test(`${title} (${policy}) keeps its invariant and every update under stress`, async () => {
      const { whole, gates, weights } = make();
      const [shared, before] = [words(2), Deno.inspect(whole)];
      const plan = {
        rounds: fair ? ROUNDS / 5 : ROUNDS,
        limit: weights[0],
        weights,
      };
      const counts = await Promise.all(
        (await allThreads()).map((thread, seed) =>
          thread.run(
            hammer,
            { ...plan, seed, mayBlock: seed % 3 > 0 },
            shared,
            ...gates,
          )
        ),
      );
      assertGreater(shared[1], 0);
      assertEquals([...shared], [0, counts.reduce((a, b) => a + b)]);
      assertEquals(Deno.inspect(whole), before);
    });
  }

  test(`Condition (${policy}) hands every item of a one-place buffer over under stress`, async () => {
    const lock = new ReentrantLock({ fair });
    const [notFull, notEmpty] = times(2, () => lock.newCondition());
    const [shared, runners] = [words(2), await allThreads()];
    const pairs = runners.length >> 1;
    await Promise.all(
      runners.slice(0, 2 * pairs).map((thread, id) =>
        thread.run(
          async (id, shared, lock, ...conditions) => {
            const side = id % 2;
            const isTurn = () => shared[0] === side;
            const act = () => {
              shared[0] = 1 - side;
              shared[1]++;
              conditions[1 - side].signal();
            };
            for (let i = 0; i < 60; i++) {
              // Waits that time out race the signals, and the untimed ones hang if one is lost.
              const options = { timeout: i % 2 ? 1 : undefined };
              const pass = async () => {
                if (id % 4 > 1) {
                  return lock.withLockSync((
                    guard,
                  ) => (conditions[side].waitForSync(guard, isTurn, options),
                    act())
                  );
                }
                await lock.withLock((guard) =>
                  conditions[side].waitFor(guard, isTurn, options).then(act)
                );
              };
              while (
                await pass().catch((error) =>
                  error instanceof TimeoutError || Promise.reject(error)
                )
              ) {
                options.timeout = undefined;
              }
            }
          },
          id,
          shared,
          lock,
          notFull,
          notEmpty,
        )
      ),
    );
    assertEquals([...shared], [0, 120 * pairs]);
  });
}

test("CyclicBarrier lets no party run a round ahead under stress", async () => {
  const [barrier, arrivals] = [new CyclicBarrier(THREADS), words()];
  const indexes = await Promise.all(
    (await allThreads()).map((thread, id) =>
      thread.run(
        async (id, barrier, arrivals) => {
          const indexes = [];
          for (let round = 1; round <= 100; round++) {
            Atomics.add(arrivals, 0, 1);
            indexes.push(id % 2 ? barrier.awaitSync() : await barrier.await());
            const rounds = Math.floor(
              Atomics.load(arrivals, 0) / barrier.parties,
            );
            if (rounds !== round) {
              throw new Error(
                `Round ${round} saw ${rounds}`,
              );
            }
          }
          return indexes;
        },
        id,
        barrier,
        arrivals,
      )
    ),
  );
  for (let round = 0; round < 100; round++) {
    const given = indexes.map((own) => own[round]).sort((a, b) => a - b);
    assertEquals(given, times(THREADS, (index) => index));
  }
});

test("BlockingQueue delivers each value once, in its producer's order, under stress", async () => {
  const queue = new BlockingQueue<number>(3);
  const runners = await allThreads();
  const consumers = runners.slice(0, 3).map((thread, id) =>
    thread.run(
      async (id, queue) => {
        const taken = [];
        for (let i = 0;; i++) {
          const options = { timeout: i % 2 ? i % 3 : undefined };
          try {
            taken.push(
              id === 1 ? queue.takeSync(options) : await queue.take(options),
            );
          } catch (error) {
            if (error instanceof QueueClosedError) return taken;
            if (!(error instanceof TimeoutError)) throw error;
          }
        }
      },
      id,
      queue,
    )
  );
  await Promise.all(
    runners.slice(3).map((thread, id) =>
      thread.run(
        async (id, count, queue) => {
          for (let value = id * count; value < (id + 1) * count; value++) {
            if (value % 3 === 0 && queue.offer(value)) continue;
            if (id % 2) {
              await queue.put(value);
            } else queue.putSync(value);
          }
        },
        id,
        ROUNDS,
        queue,
      )
    ),
  );
  queue.close();
  const taken = await Promise.all(consumers);
  const ascending = (values: number[]) => values.toSorted((a, b) => a - b);
  assertEquals(
    ascending(taken.flat()),
    times((THREADS - 3) * ROUNDS, (value) => value),
  );
  for (const values of taken) {
    const byProducer = Map.groupBy(
      values,
      (value) => Math.floor(value / ROUNDS),
    );
    for (const own of byProducer.values()) assertEquals(own, ascending(own));
  }
});
