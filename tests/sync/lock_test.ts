import { assert, assertEquals, assertFalse, assertLess } from "@std/assert";
import { DeadlockError, ReentrantLock, TimeoutError } from "../../sync/mod.ts";
import {
  Aborted,
  assertGrants,
  EXCLUSIVE_LOCKS,
  EXITS,
  fails,
  freeze,
  heldElsewhere,
  isRaised,
  type Kind,
  KINDS,
  Line,
  note,
  notes,
  POLICIES,
  raise,
  sleep,
  stall,
  test,
  thread,
  threadFor,
  threads,
  times,
  until,
  visit,
  wait,
  WAITER,
  words,
} from "./_support.ts";
import { untilOwed } from "./_owed.ts";

for (const { title, fair, make } of EXCLUSIVE_LOCKS) {
  for (const kind of KINDS) {
    for (const exit of EXITS) {
      test(`${title} reaches a blocked thread after the ${exit} of ${WAITER[kind]}`, async () => {
        const { lock, whole } = make();
        const [line, log] = [new Line(whole), words(4)];
        const guard = await lock.lock();
        const leave = await line.addLeaver(kind, exit, visit, lock, log, 1);
        await line.add("blocking", visit, lock, log, 2);
        await leave();
        guard.unlock();
        await line.all();
        assertEquals([notes(log), whole.queueLength], [[2], 0]);
      });

      test(`${title} is free in the same tick after the ${exit} of two waits, each ${WAITER[kind]}`, async () => {
        const { lock, whole } = make();
        const [line, log] = [new Line(whole), words(4)];
        const guard = await lock.lock();
        const first = await line.addLeaver(kind, exit, visit, lock, log, 1);
        const second = await line.addLeaver(kind, exit, visit, lock, log, 2);
        await Promise.all([first(), second()]);
        guard.unlock();
        assert(lock.tryLock());
        assertEquals([notes(log), whole.queueLength], [[], 0]);
      });
    }

    test(`${title} strands nobody when a release races the abort of ${WAITER[kind]}`, async () => {
      for (let round = 0; round < 4; round++) {
        const { lock, whole, isLocked } = make();
        const [line, log, abort] = [new Line(whole), words(4), words()];
        const guard = await lock.lock();
        const racer = await line.add(
          kind,
          (manner, lock, log, abort) =>
            visit({ ...manner, abort }, lock, log, 1).then(
              () => [1],
              (error) => error instanceof Aborted ? [] : [error],
            ),
          lock,
          log,
          abort,
        );
        await line.add("local", visit, lock, log, 2);
        raise(abort);
        stall(round * 0.6);
        guard.unlock();
        await line.all();
        assertEquals(notes(log).sort(), [...await racer.done, 2]);
        assertEquals([isLocked(), whole.queueLength], [false, 0]);
      }
    });

    test(`${title} lets in ${WAITER[kind]} while other threads keep taking it`, async () => {
      const { lock } = make();
      const [stop, laps] = [words(), words()];
      const waiter = await threadFor(kind);
      const hogs = (await threads(2)).map((hog) =>
        hog.run(
          (lock, stop, laps) => {
            while (!isRaised(stop)) {
              lock.withLockSync(() => (laps[0]++, stall(0.2)));
            }
          },
          lock,
          stop,
          laps,
        )
      );
      try {
        await until(() => laps[0] > 5);
        await waiter.run(
          async (manner, lock) => {
            for (let i = 0; i < 5; i++) {
              await wait(manner, lock, "withLock", [() => {}]);
            }
          },
          { blocking: kind === "blocking", timeout: 20_000 },
          lock,
        );
      } finally {
        raise(stop);
        await Promise.all(hogs);
      }
    });

    test(`${title} lets in ${WAITER[kind]} while this thread's tasks keep taking it`, async () => {
      const { lock, whole } = make();
      const [line, log] = [new Line(whole), words(2)];
      const guard = await lock.lock();
      await line.add(kind, visit, lock, log, 1);
      guard.unlock();
      // Only microtasks run here, so a waiter that needs a timer would starve.
      const end = performance.now() + 20_000;
      await Promise.all(times(3, async () => {
        while (!isRaised(log) && performance.now() < end) {
          (await lock.lock()).unlock();
        }
      }));
      assertLess(performance.now(), end);
      await line.all();
    });
  }

  for (const isShared of [false, true]) {
    const subject = isShared ? `${title}, shared,` : title;
    const create = () => {
      const made = make();
      if (isShared) made.whole.toHandle();
      return made;
    };

    test(`${subject} grants or refuses an abort in the tick of the release, never both`, async () => {
      for (let delay = -1; delay < 5; delay++) {
        const { lock, isLocked } = create();
        const controller = new AbortController();
        const guard = await lock.lock();
        const racer = lock.lock({ signal: controller.signal }).then(
          (guard) => guard.unlock(),
          (error) => assert(error instanceof Aborted),
        );
        const next = lock.withLock(() => "next");
        if (delay < 0) controller.abort(new Aborted());
        guard.unlock();
        for (let i = 0; i < delay; i++) await 0;
        controller.abort(new Aborted());
        assertEquals([await racer, await next], [undefined, "next"]);
        assertFalse(isLocked());
      }
    });

    test(`${subject} serves one thread's waiters in order`, async () => {
      const { lock, whole } = create();
      const order: number[] = [];
      const guard = await lock.lock();
      const all = times(50, (id) => lock.withLock(() => order.push(id)));
      assertEquals(whole.queueLength, 50);
      guard.unlock();
      await Promise.all(all);
      assertEquals(order, times(50, (id) => id));
    });

    test(`${subject} never hangs a blocking acquire behind its own thread's async one`, async () => {
      const { lock, isLocked } = create();
      const guard = await lock.lock();
      const pending = lock.withLock(() => "async");
      await sleep(3);
      guard.unlock();
      try {
        lock.lockSync().unlock();
      } catch (error) {
        assert(error instanceof DeadlockError);
      }
      assertEquals([await pending, isLocked()], ["async", false]);
    });
  }

  test(`${title} serves a blocking acquire whose thread also has an async one pending`, async () => {
    const { lock, whole } = make();
    const guard = await lock.lock();
    const both = (await thread()).run((lock) => {
      const pending = lock.withLock(() => "async");
      return Promise.all([pending, lock.withLockSync(() => "blocking")]);
    }, lock);
    await until(() => whole.queueLength === 2);
    guard.unlock();
    assertEquals(await both, ["async", "blocking"]);
  });

  for (const kind of KINDS) {
    test(`${title} passes over a busy thread for ${WAITER[kind]}, and keeps its place`, async () => {
      const { lock, whole } = make();
      const line = new Line(whole);
      const [log, frozen, thaw] = [words(5), words(), words()];
      const guard = await lock.lock();
      const slow = await line.add("async", visit, lock, log, 1);
      const busy = slow.thread.run(
        (frozen, thaw) => {
          raise(frozen);
          freeze(thaw);
        },
        frozen,
        thaw,
      );
      const next = await line.add(kind, visit, lock, log, 2);
      await until(() => isRaised(frozen));
      guard.unlock();
      await next.done;
      const again = await lock.lock();
      await line.add("blocking", visit, lock, log, 3);
      raise(thaw);
      await busy;
      await slow.thread.run(() => sleep(2));
      assertEquals(notes(log), [2]);
      log.fill(0);
      await untilOwed(whole);
      const start = Date.now();
      again.unlock();
      await line.all();
      assertGrants(log, start, [1, 3]);
    });
  }

  test(`${title} excludes this thread while another holds it`, async () => {
    const { lock, isLocked } = make("accounts");
    const release = await heldElsewhere(lock);
    assertEquals([isLocked(), lock.tryLock()], [true, undefined]);
    const texts = ["accounts", "another thread", "waiting"];
    for (const blocking of [false, true]) {
      const attempt = wait({ blocking, timeout: 5 }, lock, "lock");
      await fails(attempt, TimeoutError, ...texts);
    }
    const released = release();
    lock.lockSync().unlock();
    await released;
  });

  test(`${title} keeps its holder and waiters when it is first shared`, async () => {
    const { lock, whole } = make();
    const [line, log] = [new Line(whole), words(4)];
    const guard = await lock.lock();
    await line.add("local", visit, lock, log, 1);
    assertEquals(
      await (await thread()).run((l) => l.tryLock(), lock),
      undefined,
    );
    await line.add("blocking", visit, lock, log, 2);
    guard.unlock();
    await line.all();
    assertEquals(notes(log).sort(), [1, 2]);
  });

  const ARRIVALS: Kind[][] = [
    ["blocking", "blocking", "blocking", "blocking", "blocking", "blocking"],
    ["local", "blocking", "local", "local", "blocking", "local"],
    ["blocking", "local", "async", "blocking", "local", "async"],
  ];
  for (const kinds of ARRIVALS) {
    for (const exit of [undefined, ...EXITS]) {
      const leavers = exit ? `, when some leave by ${exit}` : "";
      test(`${title} grants in arrival order to ${kinds.join(", ")}${leavers}`, async () => {
        const { lock, whole } = make();
        const [line, log] = [new Line(whole), words(8)];
        const guard = await lock.lock();
        const leaves = [];
        for (const [id, kind] of kinds.entries()) {
          if (exit && id % 3 === 0) {
            leaves.push(await line.addLeaver(kind, exit, visit, lock, log, id));
          } else await line.add(kind, visit, lock, log, id);
        }
        await Promise.all(leaves.map((leave) => leave()));
        await untilOwed(whole);
        const start = Date.now();
        guard.unlock();
        await line.all();
        assertGrants(log, start, exit ? [1, 2, 4, 5] : [0, 1, 2, 3, 4, 5]);
      });
    }
  }

  if (!fair) continue;

  test(`${title} does not let tryLock() pass a waiter`, async () => {
    const { lock, whole } = make();
    const guard = await lock.lock();
    const line = new Line(whole);
    await line.add("local", visit, lock, words(2), 1);
    guard.unlock();
    assertEquals(lock.tryLock(), undefined);
    await line.all();
  });

  test(`${title} sends a thread that asks again to the back`, async () => {
    const { lock, whole } = make();
    const [line, log] = [new Line(whole), words(4)];
    const guard = await lock.lock();
    await line.add("blocking", visit, lock, log, 1);
    await line.add("blocking", visit, lock, log, 2);
    guard.unlock();
    lock.withLockSync(() => note(log, 3), { timeout: 20_000 });
    await line.all();
    assertEquals(notes(log), [1, 2, 3]);
  });
}

test("ReentrantLock.holdCount is 0 on a thread that does not hold it", async () => {
  const lock = new ReentrantLock();
  const release = await heldElsewhere(lock);
  assertEquals([lock.isLocked, lock.holdCount], [true, 0]);
  await release();
});

test("ReentrantLock (fair) keeps its thread's async order around a blocking acquire", async () => {
  const lock = new ReentrantLock({ fair: true });
  const order: number[] = [];
  const guard = await lock.lock();
  const first = lock.withLock(() => order.push(1));
  guard.unlock();
  lock.withLockSync(() => {});
  await Promise.all([first, lock.withLock(() => order.push(2))]);
  assertEquals(order, [1, 2]);
});

for (const [policy, fair] of POLICIES) {
  test(`ReentrantLock (${policy}) does not starve a waiter that another thread woke while this one was busy`, async () => {
    const lock = new ReentrantLock({ fair });
    const release = await heldElsewhere(lock);
    let isServed = false;
    const waiter = lock.withLock(() => isServed = true);
    const released = release();
    const end = performance.now() + 20_000;
    while (lock.isLocked) stall(1);
    while (!isServed && performance.now() < end) await lock.withLock(() => {});
    assert(isServed);
    await Promise.all([waiter, released]);
  });

  test(`ReentrantLock (${policy}) lets a loop of tryLock() pass its own thread's waiter in the end`, async () => {
    const lock = new ReentrantLock({ fair });
    const guard = await lock.lock();
    const waiter = lock.withLock(() => "waiter");
    await sleep(3);
    guard.unlock();
    let taken;
    while (!taken) taken = lock.tryLock();
    taken.unlock();
    assertEquals(await waiter, "waiter");
  });
}
