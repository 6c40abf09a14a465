import {
  assert,
  assertEquals,
  assertFalse,
  assertMatch,
  assertThrows,
} from "@std/assert";
import {
  BlockingQueue,
  BrokenBarrierError,
  CountDownLatch,
  CyclicBarrier,
  type Lock,
  Once,
  OwnerDiedError,
  ReentrantLock,
  Semaphore,
  TimeoutError,
  WorkerLostError,
} from "../../mod.ts";
import { startPool } from "./_pool.ts";
import {
  EXCLUSIVE_LOCKS,
  fails,
  isRaised,
  kept,
  KINDS,
  Line,
  notes,
  raise,
  readWriteLock,
  script,
  sleep,
  test,
  until,
  visit,
  wait,
  words,
} from "./_support.ts";

const DEATHS = {
  "an uncaught error": () => void setTimeout(() => JSON.parse("")),
  "self.close()": () => self.close(),
  "Deno.exit()": () => Deno.exit(),
};

/** Runs `prepare` on a pool worker, and gives the function that kills that worker. */
async function doomed<A extends unknown[]>(
  prepare: (task: unknown, ...args: A) => unknown,
  ...args: A
) {
  const workers = startPool();
  await workers.run(prepare, ...args);
  return async (die: () => void = DEATHS["an uncaught error"]) => {
    await using _ = workers;
    const last = workers.run((_, source) => {
      (0, eval)(source)();
      return new Promise(() => {});
    }, `${die}`);
    await fails(last, WorkerLostError);
  };
}

function hold(_task: unknown, lock: Lock) {
  kept.guard = lock.lockSync();
}

for (const [index, { title, make }] of EXCLUSIVE_LOCKS.entries()) {
  const [death, die] = Object.entries(DEATHS)[index % 3];

  test(`${title} fails every acquire after its holder's death by ${death}, until it is repaired`, async () => {
    const { lock, whole } = make("accounts");
    const kill = await doomed(hold, lock);
    const [line, log] = [new Line(whole), words(4)];
    const waiters = [];
    for (const kind of KINDS) {
      waiters.push(await line.add(kind, visit, lock, log, 1));
    }
    const repairer = lock.lock({ recover: true });
    await kill(die);
    for (const { done } of waiters) {
      await fails(done, OwnerDiedError, "accounts");
    }

    const refusesAll = async () => {
      assertThrows(() => lock.tryLock(), OwnerDiedError);
      await fails(lock.lock(), OwnerDiedError, "recover");
    };
    const first = await repairer;
    assert(first.ownerDied);
    await refusesAll();
    first.unlock();
    await refusesAll();
    assertThrows(() => lock.lockSync(), OwnerDiedError);
    assertMatch(Deno.inspect(whole), /died/);

    await lock.withLock(async (guard) => {
      assert(await lock.withLock((nested) => nested.ownerDied));
      guard.markConsistent();
      assertFalse(guard.ownerDied);
    }, { recover: true });
    assertFalse(lock.withLockSync((guard) => guard.ownerDied));
    assertEquals([notes(log), whole.queueLength], [[], 0]);
  });

  test(`${title} drops the place of a waiter that died by ${death}`, async () => {
    const { lock, whole } = make();
    const guard = await lock.lock();
    const kill = await doomed(
      (_, lock) => void lock.lock().catch(() => {}),
      lock,
    );
    const line = new Line(() => whole.queueLength - 1);
    await line.add("blocking", visit, lock, words(2), 1);
    await kill(die);
    assertEquals(whole.queueLength, 1);
    guard.unlock();
    await line.all();
    assertFalse(lock.tryLock()!.ownerDied);
  });
}

test("ReadWriteLock drops a dead reader's holds, and keeps the others'", async () => {
  const lock = readWriteLock();
  const mine = await lock.readLock.lock();
  const kill = await doomed(
    (_, side) => void [side.lockSync(), side.lockSync()],
    lock.readLock,
  );
  const writer = lock.writeLock.withLock((guard) => guard.ownerDied);
  await kill();
  assertEquals([lock.readLockCount, lock.queueLength], [1, 1]);
  mine.unlock();
  assertFalse(await writer);
});

test("ReadWriteLock lets only recovering readers see a dead writer's data", async () => {
  const { readLock, writeLock } = readWriteLock();
  const kill = await doomed(hold, writeLock);
  await Promise.all([fails(readLock.lock(), OwnerDiedError), kill()]);
  using guard = readLock.lockSync({ recover: true });
  assert(guard.ownerDied);
  await sleep();
  assertThrows(() => readLock.lockSync(), OwnerDiedError);
});

test("Condition waiters get OwnerDiedError, without the lock, when its holder dies", async () => {
  const lock = new ReentrantLock();
  const condition = lock.newCondition();
  const line = new Line(() => condition.waiterCount);
  for (const kind of KINDS) {
    await line.add(
      kind,
      async (manner, lock, condition) => {
        const guard = await lock.lock();
        const error = await wait(manner, condition, "await", [guard]).catch((
          error,
        ) => error);
        const { isHeld } = guard;
        guard.unlock();
        return [error.name, isHeld];
      },
      lock,
      condition,
    );
  }
  await (await doomed(hold, lock))();
  assertEquals(await line.all(), KINDS.map(() => ["OwnerDiedError", false]));
  assertEquals([condition.waiterCount, lock.isLocked], [0, false]);
  await lock.withLock(async (guard) => {
    await fails(condition.await(guard, { timeout: 1 }), TimeoutError);
    assert(guard.ownerDied);
  }, { recover: true });
});

for (const moment of ["before", "after"]) {
  test(`Condition gives the next waiter a signal sent ${moment} the first one's death`, async () => {
    const lock = new ReentrantLock();
    const condition = lock.newCondition();
    const kill = await doomed(
      (_, lock, condition) =>
        void condition.await(lock.tryLock()!).catch(() => {}),
      lock,
      condition,
    );
    const next = lock.withLock((guard) => condition.await(guard));
    await until(() => condition.waiterCount === 2);
    await lock.withLock(async () => {
      if (moment === "before") condition.signal();
      await kill();
      if (moment === "after") condition.signal();
    });
    await next;
  });
}

test("Once runs the next initialiser when the running one's worker dies", async () => {
  const once = new Once();
  const kill = await doomed(
    (_, once) => void once.run(() => new Promise(() => {})),
    once,
  );
  let runs = 0;
  await Promise.all([once.run(() => runs++), once.run(() => runs++), kill()]);
  assertEquals([runs, once.isDone], [1, true]);
});

test("CyclicBarrier breaks when a waiting party dies, and not for a bystander", async () => {
  const barrier = new CyclicBarrier(3);
  const mine = fails(barrier.await(), BrokenBarrierError);
  await (await doomed((_, barrier) => barrier.parties, barrier))();
  assertFalse(barrier.isBroken);
  await (await doomed(
    (_, barrier) => void barrier.await().catch(() => {}),
    barrier,
  ))();
  await mine;
  assert(barrier.isBroken);
});

test("A dead worker's permits stay taken, and its waits take nothing", async () => {
  const [semaphore, latch] = [
    new Semaphore(1, { fair: true }),
    new CountDownLatch(1),
  ];
  const queue = new BlockingQueue(1);
  const kill = await doomed(
    (_, semaphore, latch, queue) => {
      semaphore.acquireSync();
      Promise.allSettled([semaphore.acquire(), latch.await(), queue.take()]);
    },
    semaphore,
    latch,
    queue,
  );
  await kill();
  assertEquals([semaphore, latch, queue].map((each) => each.queueLength), [
    0,
    0,
    0,
  ]);
  assertEquals(semaphore.availablePermits, 0);
  semaphore.release();
  queue.offer("kept");
  assert(semaphore.tryAcquire());
  assertEquals(await queue.take(), "kept");
});

test("A lock made on a worker reports a dead holder that had only its handle", async () => {
  await using maker = startPool();
  const lock = await maker.run(() => new ReentrantLock());
  const kill = await doomed(
    (_, handle) => void ReentrantLock.fromHandle(handle).tryLock(),
    lock.toHandle(),
  );
  const waiter = maker.run((_, lock) => void lock.lockSync(), lock);
  await until(() => lock.queueLength === 1);
  await Promise.all([fails(waiter, OwnerDiedError), kill()]);
});

// In a process of its own, as some runtimes never prove that a terminated worker has ended.
test("A terminated worker keeps its lock while it writes, and hangs no queue", async () => {
  const before = `Object.assign(globalThis, await import("${
    import.meta.resolve("./_pool.ts")
  }"))`;
  const output = await script(async () => {
    const [lock, queue] = [new ReentrantLock(), new BlockingQueue(1)];
    const [stop, laps] = [words(), words()];
    const { pool, run } = startPool();
    run(
      (_, lock, queue, stop, laps) => {
        lock.lockSync();
        while (!isRaised(stop)) {
          try {
            queue.offer(1);
            queue.poll();
          } catch { /* It writes on, whatever it is told. */ }
          Atomics.add(laps, 0, 1);
        }
      },
      lock,
      queue,
      stop,
      laps,
    );
    while (!isRaised(laps)) await sleep(1);
    pool.shutdownNow();
    // Some runtimes kill the worker meanwhile, and some let it run on.
    const outcome = await lock.lock({ recover: true, timeout: 3500 })
      .then(() => "acquired", (error) => error.name);
    const seen = Atomics.load(laps, 0);
    await sleep(50);
    const state = Atomics.load(laps, 0) === seen ? "still" : "writing";
    queue.poll();
    raise(stop);
    console.log(outcome, state);
    Deno.exit();
  }, before);
  assertMatch(output, /^(TimeoutError \w+|acquired still)$/);
});
