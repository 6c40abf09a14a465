import { assert, assertEquals, assertThrows } from "@std/assert";
import {
  DeadlockError,
  IllegalLockStateError,
  ReadWriteLock,
  TimeoutError,
  withoutLocks,
} from "../../sync/mod.ts";
import {
  assertGrants,
  EXITS,
  fails,
  heldElsewhere,
  isRaised,
  KINDS,
  Line,
  note,
  notes,
  POLICIES,
  raise,
  readWriteLock,
  sleep,
  stall,
  test,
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

const noop = () => {};

for (const [policy, fair] of POLICIES) {
  /** Checks afterwards that the lock is free. */
  const check = (
    name: string,
    body: (lock: ReadWriteLock) => unknown,
    isShared = false,
  ) =>
    test(`ReadWriteLock (${policy})${isShared ? ", shared," : ""} ${name}`, async () => {
      const lock = readWriteLock({ fair, name: "table" });
      if (isShared) lock.toHandle();
      await body(lock);
      const { readLockCount, isWriteLocked, queueLength } = lock;
      assertEquals([readLockCount, isWriteLocked, queueLength], [0, false, 0]);
      lock.writeLock.tryLock()!.unlock();
    });
  const checkBoth = (name: string, body: (lock: ReadWriteLock) => unknown) => {
    check(name, body);
    check(name, body, true);
  };

  check(
    "admits readers of all threads together, and no writer",
    async (lock) => {
      const { readLock, writeLock } = lock;
      const releases = await Promise.all(
        times(2, () => heldElsewhere(readLock)),
      );
      const guards = [await readLock.lock(), readLock.tryLock()!];
      assertEquals([lock.readLockCount, writeLock.tryLock()], [4, undefined]);
      guards.forEach((guard) => guard.unlock());
      assertThrows(
        () => writeLock.lockSync({ timeout: 2 }),
        TimeoutError,
        "2 readers",
      );
      const writer = writeLock.withLock(() => lock.readLockCount);
      for (const release of releases) await release();
      assertEquals(await writer, 0);
    },
  );

  check(
    "admits all queued readers at once when the writer leaves",
    async (lock) => {
      const release = await heldElsewhere(lock.writeLock);
      assertEquals(lock.readLock.tryLock(), undefined);
      const [line, inside] = [new Line(lock), words()];
      for (const kind of [...KINDS, ...KINDS]) {
        await line.add(
          kind,
          async (manner, readLock, inside) => {
            const guard = await wait(manner, readLock, "lock");
            Atomics.add(inside, 0, 1);
            while (Atomics.load(inside, 0) < 6) await sleep(1);
            guard.unlock();
          },
          lock.readLock,
          inside,
        );
      }
      await release();
      await line.all();
    },
  );

  for (const kind of KINDS) {
    for (const exit of EXITS) {
      for (const readerKind of ["local", "blocking"] as const) {
        check(
          `admits a ${readerKind} reader after the ${exit} of the writer before it, ${
            WAITER[kind]
          }`,
          async (lock) => {
            const [line, log] = [new Line(lock), words(4)];
            using _first = await lock.readLock.lock();
            const leave = await line.addLeaver(
              kind,
              exit,
              visit,
              lock.writeLock,
              log,
              1,
            );
            await line.add(readerKind, visit, lock.readLock, log, 2);
            await leave();
            await line.all();
            assertEquals(notes(log), [2]);
          },
        );
      }
    }

    check(
      `lets a reader re-enter past a queued writer, ${WAITER[kind]}`,
      async (lock) => {
        const { readLock, writeLock } = lock;
        const [line, log] = [new Line(lock), words(4)];
        const owner = await readLock.lock();
        const queued = Promise.withResolvers<void>();
        const reader = readLock.withLock(async () => {
          await queued.promise;
          readLock.lockSync().unlock();
          readLock.tryLock()!.unlock();
          (await readLock.lock()).unlock();
          await readLock.withLock(() =>
            readLock.withLockSync(() => note(log, 1))
          );
        });
        await line.add(kind, visit, writeLock, log, 2);
        await sleep(3);
        queued.resolve();
        await reader;
        (await readLock.lock({ owner })).unlock();
        readLock.lockSync({ owner }).unlock();
        owner.unlock();
        await line.all();
        assertEquals(notes(log), [1, 2]);
      },
    );

    for (
      const [hog, other] of [["readLock", "writeLock"], [
        "writeLock",
        "readLock",
      ]] as const
    ) {
      check(
        `gives the ${other} to ${
          WAITER[kind]
        } while the ${hog} is taken for ever`,
        async (lock) => {
          const [stop, laps] = [words(), words()];
          const waiter = await threadFor(kind);
          const hogs = (await threads(2)).map((thread) =>
            thread.run(
              (side, stop, laps) => {
                while (!isRaised(stop)) {
                  side.withLockSync(() => (laps[0]++, stall(0.5)));
                }
              },
              lock[hog],
              stop,
              laps,
            )
          );
          const locals = times(3, async () => {
            while (!isRaised(stop)) await lock[hog].withLock(() => sleep(1));
          });
          try {
            await until(() => laps[0] > 5);
            const manner = { blocking: kind === "blocking", timeout: 20_000 };
            await waiter.run(visit, manner, lock[other], words(2), 1);
          } finally {
            raise(stop);
            await Promise.all([...hogs, ...locals]);
          }
        },
      );
    }

    check(
      `downgrades, admitting a reader but not a writer, each ${WAITER[kind]}`,
      async (lock) => {
        const [line, log] = [new Line(lock), words(4)];
        const owner = await lock.writeLock.lock();
        const reader = await line.add(kind, visit, lock.readLock, log, 1);
        await line.add(kind, visit, lock.writeLock, log, 3);
        const read = await lock.readLock.lock({ owner });
        owner.unlock();
        await reader.done;
        assertEquals([lock.isWriteLocked, lock.readLockCount], [false, 1]);
        note(log, 2);
        read.unlock();
        await line.all();
        assertEquals(notes(log), [1, 2, 3]);
      },
    );
  }

  checkBoth("downgrades from every kind of write hold", async (lock) => {
    const { readLock, writeLock } = lock;
    const takers = [
      () => writeLock.withLock(() => sleep().then(() => readLock.lock())),
      () => writeLock.withLock(() => readLock.tryLock()!),
      () => writeLock.withLockSync(() => readLock.lockSync()),
      () => {
        using _write = writeLock.lockSync();
        return readLock.lockSync();
      },
    ];
    for (const take of takers) {
      using read = await take();
      assert(read.isHeld);
      assertEquals([lock.isWriteLocked, lock.readLockCount], [false, 1]);
    }
  });

  checkBoth(
    "lets a writer that also reads write again",
    ({ readLock, writeLock }) =>
      writeLock.withLock(() =>
        readLock.withLock(async () => {
          assert(await writeLock.withLock((guard) => guard.isHeld));
          assert(writeLock.withLockSync((guard) => guard.isHeld));
        })
      ),
  );

  checkBoth(
    "refuses an upgrade by the same owner",
    async ({ readLock, writeLock }) => {
      const refusesBlocking = (options = {}) => {
        assertThrows(() => writeLock.lockSync(options), DeadlockError, "table");
        assertThrows(
          () => writeLock.withLockSync(noop, options),
          DeadlockError,
        );
        assertEquals(writeLock.tryLock(options), undefined);
      };
      const refusesAll = async (options = {}) => {
        refusesBlocking(options);
        await fails(writeLock.lock(options), DeadlockError, "table");
        await fails(writeLock.withLock(noop, options), DeadlockError);
      };
      await readLock.withLock(() => sleep().then(() => refusesAll()));
      readLock.withLockSync(() => refusesBlocking());
      {
        using _guard = readLock.lockSync();
        refusesBlocking();
      }
      using owner = await readLock.lock();
      await refusesAll({ owner });
    },
  );

  checkBoth(
    "makes another task's write wait for this thread's reader",
    async ({ readLock, writeLock }) => {
      const guard = await readLock.lock();
      assertThrows(() => writeLock.lockSync(), DeadlockError);
      const { writer } = await readLock.withLock(() => ({
        writer: withoutLocks(() => writeLock.withLock(() => guard.isHeld)),
      }));
      await sleep();
      guard.unlock();
      assertEquals(await writer, false);
    },
  );

  checkBoth(
    "refuses a blocking read under another task's write",
    async ({ readLock, writeLock }) => {
      using _guard = await writeLock.lock();
      assertThrows(() => readLock.lockSync(), DeadlockError, "table");
      assertEquals(readLock.tryLock(), undefined);
      await fails(readLock.lock({ timeout: 1 }), TimeoutError);
    },
  );

  checkBoth(
    "never hangs a blocking read behind a writer that waits for this thread",
    async ({ readLock, writeLock }) => {
      const guard = await readLock.lock();
      const writer = writeLock.withLock(noop);
      await sleep(3);
      try {
        readLock.lockSync().unlock();
      } catch (error) {
        assert(error instanceof DeadlockError);
      }
      guard.unlock();
      await writer;
    },
  );

  check(
    "never hangs a blocking read behind a thread that waits for this one",
    async (lock) => {
      const guard = await lock.readLock.lock();
      const line = new Line(lock);
      await line.add("blocking", visit, lock.writeLock, words(2), 1);
      await sleep(3);
      try {
        lock.readLock.lockSync({ timeout: 20_000 }).unlock();
      } catch (error) {
        assert(error instanceof DeadlockError);
      }
      guard.unlock();
      await line.all();
    },
  );

  checkBoth("lets read children overlap", async (lock) => {
    for (const side of [lock.readLock, lock.writeLock]) {
      let inside = 0;
      await side.withLock(() =>
        Promise.all(
          times(3, () =>
            lock.readLock.withLock(() => (inside++,
              until(() => inside === 3))
            )),
        )
      );
    }
  });

  checkBoth(
    "lets lockSync() readers of one tick keep their holds",
    async (lock) => {
      const guards = times(2, () => lock.readLock.lockSync());
      await sleep();
      guards.forEach((guard) => guard.unlock());
      assertThrows(() => guards[0].unlock(), IllegalLockStateError);
    },
  );

  checkBoth(
    "reports a read inside a lockSync() write that is kept across an await",
    async ({ readLock, writeLock }) => {
      const guard = writeLock.lockSync();
      readLock.lockSync().unlock();
      await sleep();
      assertThrows(() => guard.unlock(), IllegalLockStateError, "withLock");
    },
  );

  check("grants both sides in arrival order", async (lock) => {
    const [line, log] = [new Line(lock), words(8)];
    const guard = await lock.writeLock.lock();
    for (
      const [id, kind] of ([
        "blocking",
        "local",
        "local",
        "blocking",
        "blocking",
        "local",
      ] as const).entries()
    ) {
      await line.add(
        kind,
        visit,
        id % 2 ? lock.writeLock : lock.readLock,
        log,
        id,
      );
    }
    await untilOwed(lock);
    const start = Date.now();
    guard.unlock();
    await line.all();
    assertGrants(log, start, [0, 1, 2, 3, 4, 5]);
  });
}

test("ReadWriteLock lets a blocking reader pass a writer that waits for this thread's other reader", async () => {
  const lock = new ReadWriteLock();
  const other = await lock.readLock.lock();
  const writer = lock.writeLock.withLock(() => lock.readLockCount);
  assertEquals(lock.readLock.withLockSync(() => lock.readLockCount), 2);
  other.unlock();
  assertEquals(await writer, 0);
});

test("ReadWriteLock refuses a blocking reader while other code on this thread writes", async () => {
  const lock = new ReadWriteLock();
  using _other = await lock.writeLock.lock();
  assertThrows(() => lock.readLock.lockSync(), DeadlockError, "this thread");
  assertEquals([lock.readLockCount, lock.queueLength], [0, 0]);
});

test("The two locks of a ReadWriteLock show only the methods of a lock", () => {
  const { readLock, writeLock } = new ReadWriteLock();
  const membersOf = (object: object): string[] =>
    object === Object.prototype ? [] : [
      ...Object.getOwnPropertyNames(object).filter((name) =>
        name !== "constructor"
      ),
      ...membersOf(Object.getPrototypeOf(object)),
    ];
  const methods = ["lock", "lockSync", "tryLock", "withLock", "withLockSync"];
  assertEquals(membersOf(readLock), methods);
  assertEquals(membersOf(writeLock), ["newCondition", ...methods]);
});
