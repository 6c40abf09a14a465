import { assert, assertEquals, assertFalse, assertThrows } from "@std/assert";
import {
  Condition,
  DeadlockError,
  IllegalLockStateError,
  type Lock,
  ReentrantLock,
  TimeoutError,
} from "../../sync/mod.ts";
import {
  Aborted,
  assertGrants,
  EXCLUSIVE_LOCKS,
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  note,
  notes,
  raise,
  sleep,
  stall,
  test,
  thread,
  threadFor,
  times,
  until,
  wait,
  WAITER,
  words,
} from "./_support.ts";

/** Waits under two holds. Logs `id` if signalled, and fails unless both holds come back. */
async function sleeper(
  manner: Manner,
  lock: Lock,
  condition: Condition,
  log: Int32Array,
  id: number,
) {
  const owner = await lock.lock();
  const inner = await lock.lock({ owner });
  try {
    await wait(manner, condition, "await", [inner]);
    note(log, id);
  } finally {
    inner.unlock();
    owner.unlock();
  }
}

for (const { title, fair, make } of EXCLUSIVE_LOCKS) {
  const setUp = () => {
    const made = make();
    const condition = made.lock.newCondition();
    const line = new Line(() => condition.waiterCount);
    const signal = () => made.lock.withLock(() => condition.signal());
    const log = words(16);
    const args = [made.lock, condition, log] as const;
    return { ...made, condition, line, signal, log, args };
  };
  const subject = `Condition of a ${title}`;

  test(`${subject} wakes one waiter for each signal, oldest first across threads`, async () => {
    const { condition, line, signal, log, args } = setUp();
    await signal();
    const waiters = [];
    for (const [id, kind] of [...KINDS, ...KINDS].entries()) {
      waiters.push(await line.add(kind, sleeper, ...args, id));
    }
    for (const [id, waiter] of waiters.entries()) {
      await signal();
      assertEquals(condition.waiterCount, 5 - id);
      await waiter.done;
      assertEquals(notes(log), times(id + 1, (id) => id));
    }
  });

  test(`${subject} wakes all of its own waiters and no others`, async () => {
    const { lock, condition, line, log, args } = setUp();
    const other = lock.newCondition();
    const otherLine = new Line(() => other.waiterCount);
    for (const [id, kind] of KINDS.entries()) {
      await line.add(kind, sleeper, ...args, id);
      await otherLine.add(kind, sleeper, lock, other, log, 10 + id);
    }
    const start = await lock.withLock(async () => {
      condition.signalAll();
      await sleep(2);
      assertEquals([notes(log), condition.waiterCount], [[], 0]);
      return Date.now();
    });
    await line.all();
    if (fair) assertGrants(log, start, [0, 1, 2]);
    else assertEquals(notes(log).sort(), [0, 1, 2]);
    assertEquals(other.waiterCount, 3);
    lock.withLockSync(() => other.signalAll(), { timeout: 20_000 });
    await otherLine.all();
  });

  for (const kind of KINDS) {
    for (const exit of EXITS) {
      test(`${subject} signals the next waiter after the ${exit} of ${WAITER[kind]}`, async () => {
        const { line, signal, log, args, isLocked } = setUp();
        const leave = await line.addLeaver(kind, exit, sleeper, ...args, 1);
        await line.add(kind, sleeper, ...args, 2);
        await leave();
        await signal();
        await line.all();
        assertEquals([notes(log), isLocked()], [[2], false]);
      });
    }

    test(`${subject} takes the lock back before the abort of ${WAITER[kind]} shows`, async () => {
      const { lock, whole, condition, line, args } = setUp();
      const leave = await line.addLeaver(kind, "abort", sleeper, ...args, 1);
      const guard = await lock.lock();
      const heldAtExit = leave().then(() => guard.isHeld);
      await until(() => whole.queueLength === 1);
      assertEquals(condition.waiterCount, 0);
      guard.unlock();
      assertFalse(await heldAtExit);
    });

    test(`${subject} loses no signal that races the abort of ${WAITER[kind]}`, async () => {
      for (let round = 0; round < 4; round++) {
        const { lock, condition, line, signal, log, args } = setUp();
        const abort = words();
        const first = (await threadFor(kind))
          .run(sleeper, { blocking: kind === "blocking", abort }, ...args, 1)
          .then(() => true, (error) => void assert(error instanceof Aborted));
        await until(() => condition.waiterCount === 1);
        await line.add("local", sleeper, ...args, 2);
        await until(() => condition.waiterCount === 2);
        await lock.withLock(() => {
          raise(abort);
          stall(round * 0.7);
          condition.signal();
        });
        const wasSignalled = await first;
        assertEquals(condition.waiterCount, wasSignalled ? 1 : 0);
        if (wasSignalled) await signal();
        await line.all();
        assertEquals(notes(log), wasSignalled ? [1, 2] : [2]);
      }
    });

    test(`${subject} re-reads the predicate of ${WAITER[kind]} at each signal`, async () => {
      const { lock, condition, line } = setUp();
      const value = words();
      const waiter = await line.add(
        kind,
        async (manner, lock, condition, value) => {
          const guard = await lock.lock();
          const seen: number[] = [];
          const isReady =
            () => (seen.push(guard.isHeld ? value[0] : -1), value[0] === 2);
          await wait(manner, condition, "waitFor", [guard, isReady]);
          await wait(manner, condition, "waitFor", [guard, isReady]);
          guard.unlock();
          return seen;
        },
        lock,
        condition,
        value,
      );
      for (const next of [1, 2]) {
        await until(() => condition.waiterCount === 1);
        await lock.withLock(() => (value[0] = next, condition.signal()));
      }
      assertEquals(await waiter.done, [0, 1, 2, 2]);
    });

    test(`${subject} counts one timeout over all the waits of ${WAITER[kind]}`, async () => {
      const { lock, condition, signal } = setUp();
      let isDone = false;
      const waiter = (await threadFor(kind)).run(
        async (manner, lock, condition) => {
          const guard = await lock.lock();
          await wait(manner, condition, "waitFor", [guard, () => false])
            .finally(() => guard.unlock());
        },
        { blocking: kind === "blocking", timeout: 40 },
        lock,
        condition,
      );
      const checked = fails(waiter, TimeoutError).finally(() => isDone = true);
      await until(() => signal().then(() => isDone));
      await checked;
    });
  }

  test(`${subject} restores nested blocking holds`, async () => {
    const { lock, condition, signal } = setUp();
    const waiter = (await thread()).run(
      (lock, condition) =>
        lock.withLockSync((outer) => {
          const inner = lock.lockSync();
          condition.awaitSync(inner);
          const held = [
            outer.isHeld,
            inner.isHeld,
            lock.withLockSync(() => true),
          ];
          inner.unlock();
          return held;
        }),
      lock,
      condition,
    );
    await until(() => condition.waiterCount === 1);
    await signal();
    assertEquals(await waiter, [true, true, true]);
  });

  test(`${subject} keeps the hold when a wait fails at once`, async () => {
    const { lock, condition } = setUp();
    using guard = await lock.lock();
    const signal = AbortSignal.abort(new Aborted());
    const broken = () => {
      throw new RangeError();
    };
    await fails(condition.await(guard, { signal }), Aborted);
    await fails(condition.await(guard, { timeout: 0 }), TimeoutError);
    await fails(condition.waitFor(guard, broken), RangeError);
    assertThrows(() => condition.waitForSync(guard, broken), RangeError);
    assertThrows(
      () => condition.awaitSync(guard, { timeout: 0 }),
      TimeoutError,
    );
    assertThrows(() => condition.awaitSync(guard), DeadlockError);
    assertEquals([guard.isHeld, condition.waiterCount], [true, 0]);
  });
}

for (const isShared of [false, true]) {
  for (const order of [["signal", "abort"], ["abort", "signal"]] as const) {
    test(`Condition${isShared ? ", shared," : ""} returns exactly one waiter on ${order.join(" and ")} in one tick`, async () => {
      const lock = new ReentrantLock();
      const condition = lock.newCondition();
      if (isShared) condition.toHandle();
      const controllers = times(2, () => new AbortController());
      const waiters = controllers.map(({ signal }) =>
        lock.withLock(() =>
          lock.withLock(async (guard) => {
            const wasSignalled = await condition.await(guard, { signal })
              .then(() => 1, () => 0);
            assertEquals([guard.isHeld, lock.holdCount], [true, 2]);
            return wasSignalled;
          })
        )
      );
      await until(() => condition.waiterCount === 2);
      const steps = {
        signal: () => condition.signal(),
        abort: () => controllers[0].abort(),
      };
      await lock.withLock(() => order.forEach((step) => steps[step]()));
      await waiters[0];
      await sleep();
      controllers[1].abort();
      const [first, second] = await Promise.all(waiters);
      assertEquals([first + second, lock.isLocked], [1, false]);
    });
  }
}

test("Condition.fromHandle() brings its lock", async () => {
  const lock = new ReentrantLock();
  const condition = lock.newCondition();
  const waiter = (await thread()).run(({ handles }) => {
    const condition = Condition.fromHandle(handles[0]);
    ReentrantLock.fromHandle(handles[1])
      .withLockSync((guard) => condition.awaitSync(guard));
  }, { handles: [condition.toHandle(), lock.toHandle()] as const });
  await until(() => condition.waiterCount === 1);
  await lock.withLock(() =>
    Condition.fromHandle(condition.toHandle()).signal()
  );
  await waiter;
});

test("Condition waiters resume in the order of their signals, across conditions", async () => {
  const lock = new ReentrantLock({ fair: true });
  const [c, d] = times(2, () => lock.newCondition());
  const order: number[] = [];
  const waiters = [c, d, c].map((condition, id) =>
    lock.withLock((guard) => condition.await(guard).then(() => order.push(id)))
  );
  await until(() => c.waiterCount === 2);
  await lock.withLock(() => [c, d, c].forEach((each) => each.signal()));
  await Promise.all(waiters);
  assertEquals(order, [0, 1, 2]);
});

test("Condition passes on a signal that reached a waiter whose hold had ended", async () => {
  const lock = new ReentrantLock();
  const condition = lock.newCondition();
  const { left } = await lock.withLock((guard) => ({
    left: fails(condition.await(guard), IllegalLockStateError),
  }));
  const next = lock.withLock((guard) => condition.await(guard));
  await until(() => condition.waiterCount === 2);
  await lock.withLock(() => condition.signal());
  await Promise.all([left, next]);
  assertFalse(lock.isLocked);
});
