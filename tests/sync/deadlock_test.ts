import { assert, assertEquals, assertMatch } from "@std/assert";
import {
  CyclicBarrier,
  DeadlockError,
  type Lock,
  ReentrantLock,
  TimeoutError,
} from "../../sync/mod.ts";
import {
  EXCLUSIVE_LOCKS,
  fails,
  randomInts,
  sleep,
  stall,
  test,
  thread,
  threads,
  times,
  until,
} from "./_support.ts";

/** Longer than it may take to find a cycle. */
const PATIENCE_MS = 1100;

/** Holds `mine` until all hold theirs, then blocks for `next`. Gives a DeadlockError's message. */
function link(mine: Lock, next: Lock, all: CyclicBarrier, timeout?: number) {
  try {
    mine.withLockSync(() => {
      all.awaitSync();
      next.lockSync({ timeout }).unlock();
    });
  } catch (error) {
    if (error instanceof DeadlockError) return error.message;
    throw error;
  }
}

/** The kinds of lock alternate. */
function locks(count: number) {
  return times(count, (id) => EXCLUSIVE_LOCKS[id % 4].make(`ring-${id}`));
}

for (const size of [2, 3, 16]) {
  test(`A cycle of ${size} blocked threads ends in a DeadlockError for one`, async () => {
    const [ring, runners] = [locks(size), await threads(size)];
    // Twice, as a search must leave nothing that spoils the next.
    for (let round = 0; round < 2; round++) {
      const all = new CyclicBarrier(size);
      const messages = (await Promise.all(runners.map((runner, id) =>
        runner.run(link, ring[id].lock, ring[(id + 1) % size].lock, all)
      ))).filter((message) =>
        message !== undefined
      );
      assertEquals(messages.length, 1);
      assert(new Set(messages[0].match(/ring-\d+/g)).size >= 2, messages[0]);
      assertEquals(
        ring.filter(({ isLocked }) =>
          isLocked()
        ),
        [],
      );
    }
  });
}

test("A cycle spares the threads that only wait for it", async () => {
  const [a, b, c, d] = locks(4).map(({ lock }) => lock);
  const all = new CyclicBarrier(4);
  const edges = [[a, b], [b, a], [c, a], [d, c]];
  const messages = await Promise.all(
    (await threads(4)).map((runner, id) =>
      runner.run(link, edges[id][0], edges[id][1], all)
    ),
  );
  assertEquals(messages.map((message) => message !== undefined).sort(), [
    false,
    false,
    false,
    true,
  ]);
  assertEquals(messages.slice(2), [undefined, undefined]);
});

test("A cycle is found through a hold that an async task of the blocked thread has", async () => {
  const [a, b] = locks(2).map(({ lock }) => lock);
  const all = new CyclicBarrier(2);
  const other = (await thread()).run(link, b, a, all);
  const mine = await a.withLock(async () => {
    await all.await();
    b.lockSync().unlock();
  }).catch((error) => error.message);
  assertMatch(
    [mine, await other].filter(Boolean).join("|"),
    /^[^|]*ring-[^|]*$/,
  );
});

test("A cycle is found through a condition wait that takes its lock back", async () => {
  const [inner, outer] = times(
    2,
    (id) => new ReentrantLock({ name: `ring-${id}` }),
  );
  const condition = inner.newCondition();
  const [first, second] = await threads(2);
  const waiter = first.run(
    (inner, outer, condition) =>
      outer.withLockSync(() =>
        inner.withLockSync((guard) => condition.awaitSync(guard))
      ),
    inner,
    outer,
    condition,
  );
  await until(() => condition.waiterCount === 1);
  const signaller = second.run(
    (inner, outer, condition) =>
      inner.withLockSync(() => (condition.signal(), outer.lockSync().unlock())),
    inner,
    outer,
    condition,
  );
  const errors = (await Promise.allSettled([waiter, signaller]))
    .flatMap((outcome) =>
      outcome.status === "rejected" ? [outcome.reason.name] : []
    );
  assertEquals([errors, inner.isLocked, outer.isLocked], [
    ["DeadlockError"],
    false,
    false,
  ]);
});

test("No DeadlockError comes of a long chain, a timed cycle or heavy ordered locking", async () => {
  const chain = async () => {
    const [links, all] = [locks(5), new CyclicBarrier(4)];
    const end = await links[4].lock.lock();
    const done = Promise.all(
      (await threads(4)).map((runner, id) =>
        runner.run(link, links[id].lock, links[id + 1].lock, all)
      ),
    );
    await until(() =>
      links.slice(1).every(({ whole }) => whole.queueLength === 1)
    );
    await sleep(PATIENCE_MS);
    end.unlock();
    assertEquals(await done, times(4, () => undefined));
  };
  const timedCycle = async () => {
    const [[a, b], all] = [locks(2), new CyclicBarrier(2)];
    const [timed, untimed] = await threads(2);
    const spared = untimed.run(link, b.lock, a.lock, all);
    await fails(
      timed.run(link, a.lock, b.lock, all, PATIENCE_MS),
      TimeoutError,
    );
    assertEquals(await spared, undefined);
  };
  // Who waits for whom keeps changing here, so stale edges would add up to a cycle.
  const ordered = async () => {
    const shared = locks(3).map(({ lock }) => lock);
    await Promise.all(
      (await threads(4)).map((runner, id) =>
        runner.run(
          (seed, ms, ...locks) => {
            const random = randomInts(seed);
            for (const end = performance.now() + ms; performance.now() < end;) {
              const guards = locks.filter(() => random(3)).map((lock) =>
                lock.lockSync()
              );
              stall(random(10) ? 0.1 : 60);
              guards.forEach((guard) => guard.unlock());
            }
          },
          id,
          PATIENCE_MS,
          ...shared,
        )
      ),
    );
  };
  await Promise.all([chain(), timedCycle(), ordered()]);
});
