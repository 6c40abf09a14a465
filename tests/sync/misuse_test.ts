import {
  assert,
  assertEquals,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import * as sync from "../../sync/mod.ts";
import {
  type ErrorClass,
  fails,
  heldElsewhere,
  test,
  times,
} from "./_support.ts";

const { IllegalLockStateError } = sync;
// deno-lint-ignore no-explicit-any
const bad = (value: unknown): any => value;
const noop = () => {};

function scene() {
  const lock = new sync.ReentrantLock({ name: "accounts" });
  const other = new sync.ReentrantLock();
  const table = new sync.ReadWriteLock();
  const semaphore = new sync.Semaphore(2);
  const [released, permit] = [lock.tryLock()!, semaphore.tryAcquire()!];
  released.unlock();
  permit.release();
  return {
    lock,
    other,
    table,
    semaphore,
    released,
    permit,
    guard: lock.tryLock()!,
    otherGuard: other.tryLock()!,
    readGuard: table.readLock.tryLock()!,
    condition: lock.newCondition(),
    tableCondition: table.writeLock.newCondition(),
    once: new sync.Once(),
    flag: new sync.AtomicBoolean(),
    number: new sync.AtomicInteger(),
  };
}

type Misuse = (s: ReturnType<typeof scene>) => unknown;

/** By the error that each gives. Bad arguments throw at the call, also from an async form. */
const MISUSES: [ErrorClass, Record<string, Misuse>][] = [
  [IllegalLockStateError, {
    "unlocking twice": (s) => s.released.unlock(),
    "releasing a permit twice": (s) => s.permit.release(),
    "a released guard as owner": (s) => s.lock.lock({ owner: s.released }),
    "a released guard as a blocking owner": (s) =>
      s.lock.lockSync({ owner: s.released }),
    "another lock's guard as owner": (s) =>
      s.lock.tryLock({ owner: s.otherGuard }),
    "another lock's guard as a reader's owner": (s) =>
      s.table.readLock.withLock(noop, { owner: s.guard }),
    "awaiting with a released guard": (s) => s.condition.await(s.released),
    "awaiting with another lock's guard": (s) =>
      s.condition.awaitSync(s.otherGuard),
    "awaiting with a read guard": (s) => s.tableCondition.await(s.readGuard),
    "a true predicate with a released guard": (s) =>
      s.condition.waitFor(s.released, () => true),
    "signal() under only a read hold": (s) => s.tableCondition.signal(),
    "signalAll() without the lock": () =>
      new sync.ReentrantLock().newCondition().signalAll(),
    "markConsistent() on a read hold": (s) => s.readGuard.markConsistent(),
    "markConsistent() on a released guard": (s) => s.released.markConsistent(),
  }],
  [TypeError, {
    "an owner that is no guard": (s) => s.lock.lock({ owner: bad({}) }),
    "a recover that is no boolean": (s) =>
      s.lock.tryLock({ recover: bad("yes") }),
    "a number as the options of tryLock()": (s) => s.lock.tryLock(bad(100)),
    "withLock() without a function": (s) => s.lock.withLock(bad(1)),
    "withLockSync() without a function": (s) => s.lock.withLockSync(bad(1)),
    "withoutLocks() without a function": () => sync.withoutLocks(bad(1)),
    "awaiting without a guard": (s) => s.condition.await(bad({ timeout: 1 })),
    "a predicate that is no function": (s) =>
      s.condition.waitFor(s.guard, bad(true)),
    "an async predicate": (s) =>
      s.condition.waitForSync(s.guard, bad(() => Promise.resolve(false))),
    "an ordinary signal in awaitSync()": (s) =>
      s.condition.awaitSync(s.guard, {
        signal: bad(new AbortController().signal),
      }),
    "constructing a Condition": () => new (bad(sync.Condition))(),
    "Once.run() without a function": (s) => s.once.run(bad(null)),
    "Once.runSync() without a function": (s) => s.once.runSync(bad(null)),
    "a boolean as a lock's options": () => new sync.ReentrantLock(bad(true)),
    "a fair that is no boolean": () => new sync.ReadWriteLock({ fair: bad(1) }),
    "a name that is no string": () => new sync.Once({ name: bad(1) }),
    "a latch without a count": () => new sync.CountDownLatch(bad(undefined)),
    "a number as the options of acquire()": (s) => s.semaphore.acquire(bad(2)),
    "a number in an AtomicBoolean": (s) => s.flag.set(bad(1)),
    "a number in an AtomicLong": () => new sync.AtomicLong(bad(1)),
    "updateAndGet() without a function": (s) => s.number.updateAndGet(bad(1)),
  }],
  [RangeError, {
    "a negative count": () => new sync.CountDownLatch(-1),
    "a fractional count": () => new sync.CountDownLatch(1.5),
    "a count beyond a word": () => new sync.CountDownLatch(2 ** 31),
    "NaN permits": () => new sync.Semaphore(NaN),
    "permits beyond a word": () => new sync.Semaphore(2 ** 32),
    "acquiring negative permits": (s) => s.semaphore.acquire({ permits: -1 }),
    "trying for a fraction of a permit": (s) =>
      s.semaphore.tryAcquire({ permits: 0.5 }),
    "releasing negative permits": (s) => s.semaphore.release(-1),
    "a release that would overflow": (s) => s.semaphore.release(2 ** 31 - 2),
    "a barrier of no parties": () => new sync.CyclicBarrier(0),
    "a queue of no capacity": () => new sync.BlockingQueue(0),
    "a queue of unbounded capacity": () => new sync.BlockingQueue(Infinity),
    "a negative maxBytes": () => new sync.BlockingQueue(1, { maxBytes: -1 }),
    "a queue beyond all memory": () =>
      new sync.BlockingQueue(2 ** 24, { maxBytes: 2 ** 24 }),
    "a NaN timeout on a condition": (s) =>
      s.condition.await(s.guard, { timeout: NaN }),
    "a NaN timeout on a Once": (s) => s.once.run(noop, { timeout: NaN }),
    "a fraction in an AtomicInteger": (s) => s.number.set(0.5),
  }],
];

for (const [type, misuses] of MISUSES) {
  for (const [name, misuse] of Object.entries(misuses)) {
    test(`sync refuses ${name} with ${type.name}, and changes nothing`, async () => {
      const s = scene();
      const state = () => [
        Deno.inspect(s, { depth: 1 }),
        s.lock.holdCount,
        s.guard.isHeld,
        s.table.readLockCount,
      ];
      const before = state();
      if (type === IllegalLockStateError) {
        await fails(Promise.try(misuse, s), type, "Cannot ");
      } else assertThrows(() => misuse(s), type, "Cannot ");
      assertEquals(state(), before);
      s.guard.unlock();
      assert(s.lock.tryLock());
    });
  }
}

test("LockGuard and Permit do nothing when disposed after their release", () => {
  const { released, permit, guard, semaphore } = scene();
  released[Symbol.dispose]();
  permit[Symbol.dispose]();
  assertEquals([guard.isHeld, semaphore.availablePermits], [true, 2]);
});

test("LockGuard.markConsistent() changes nothing where no holder died", () => {
  const { guard } = scene();
  guard.markConsistent();
  assertEquals([guard.isHeld, guard.ownerDied], [true, false]);
});

test("Condition.signal() throws while only another thread holds the lock", async () => {
  const lock = new sync.ReentrantLock();
  const release = await heldElsewhere(lock);
  assertThrows(() => lock.newCondition().signal(), IllegalLockStateError);
  await release();
});

test("LockGuard cannot be used while its condition wait has given it up", async () => {
  const { lock, guard, condition } = scene();
  const waiter = condition.await(guard);
  assertEquals(guard.isHeld, false);
  await fails(Promise.try(() => condition.await(guard)), IllegalLockStateError);
  assertThrows(() => lock.tryLock({ owner: guard }), IllegalLockStateError);
  assertThrows(() => guard.unlock(), IllegalLockStateError);
  await lock.withLock(() => condition.signal());
  await waiter;
  guard.unlock();
  assertEquals(lock.isLocked, false);
});

const PRIMITIVES = {
  AtomicBoolean: () => new sync.AtomicBoolean(),
  AtomicInteger: () => new sync.AtomicInteger(),
  AtomicLong: () => new sync.AtomicLong(),
  BlockingQueue: () => new sync.BlockingQueue(1),
  Condition: () => new sync.ReentrantLock().newCondition(),
  CountDownLatch: () => new sync.CountDownLatch(1),
  CyclicBarrier: () => new sync.CyclicBarrier(2),
  Once: () => new sync.Once(),
  RateLimiter: () => new sync.RateLimiter({ limit: 1, period: 1 }),
  ReadWriteLock: () => new sync.ReadWriteLock(),
  ReentrantLock: () => new sync.ReentrantLock(),
  Semaphore: () => new sync.Semaphore(1),
};

for (const [kind, make] of Object.entries(PRIMITIVES)) {
  const from = (handle: unknown) => bad(sync)[kind].fromHandle(handle);

  test(`${kind}.fromHandle() gives one object for all copies of a handle`, () => {
    const [first, second] = times(
      2,
      () => from(structuredClone(make().toHandle())),
    );
    assertEquals(first.toHandle().kind, kind);
    assert(first !== second);
    if (kind === "Condition") return;
    assertStrictEquals(from(structuredClone(first.toHandle())), first);
  });

  test(`${kind}.fromHandle() refuses what is not its handle`, () => {
    for (const [otherKind, makeOther] of Object.entries(PRIMITIVES)) {
      if (otherKind === kind) continue;
      assertThrows(() => from(makeOther().toHandle()), TypeError, otherKind);
    }
    const asJson = JSON.parse(JSON.stringify(make().toHandle()));
    for (const handle of [undefined, null, 1, { kind }, make(), asJson]) {
      assertThrows(() => from(handle), TypeError, "handle");
    }
  });
}

test("ReentrantLock.fromHandle() refuses a handle of another version", () => {
  const handle = { ...new sync.ReentrantLock().toHandle(), layout: -1 };
  assertThrows(
    () => sync.ReentrantLock.fromHandle(handle),
    TypeError,
    "version",
  );
});
