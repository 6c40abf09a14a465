// Shared primitives are cut from slabs. Neighbours must stay independent, and keep their limits.
import { assert, assertEquals, assertStrictEquals } from "@std/assert";
import { SLAB_TABLES } from "../../_internal/parking/wait_table.ts";
import {
  OwnerDiedError,
  ReadWriteLock,
  ReentrantLock,
  WorkerLostError,
} from "../../mod.ts";
import { startPool } from "./_pool.ts";
import {
  fails,
  kept,
  script,
  sleep,
  test,
  thread,
  threads,
  times,
  until,
} from "./_support.ts";

function buffersOf(lock: { toHandle(): unknown }) {
  return (lock.toHandle() as { buffers: SharedArrayBuffer[] }).buffers;
}

/** Shared locks that lie side by side in one slab. */
function neighbours<T extends { toHandle(): unknown }>(
  count: number,
  make: () => T,
): T[] {
  const locks = times(count, make);
  const slabs = new Set(locks.map((lock) => buffersOf(lock)[0]));
  return slabs.size === 1 ? locks : neighbours(count, make);
}

/** Takes `count` places in the lock's line, and gives the function that ends those waits. */
async function takePlaces(lock: ReentrantLock, count: number) {
  const conditions = times(count, () => lock.newCondition());
  const waits: Promise<void>[] = [];
  for (const condition of conditions) {
    const guard = await lock.lock();
    waits.push(condition.await(guard).then(() => guard.unlock()));
  }
  return async () => {
    assert(conditions.every(({ waiterCount }) => waiterCount === 1));
    await lock.withLock(() => conditions.forEach((each) => each.signal()));
    await Promise.all(waits);
  };
}

test("Shared locks that nobody has waited for take 128 bytes of shared memory each", () => {
  const locks = times(20 * SLAB_TABLES, () => new ReentrantLock());
  const slabs = [...new Set(locks.flatMap(buffersOf))].slice(1, -1);
  for (const lock of locks) lock.withLockSync(() => {});
  assert(slabs.length >= 18 && slabs.length <= 19);
  assert(slabs.every((slab) => slab.byteLength === 128 * SLAB_TABLES));
});

test("Every lock of several slabs is itself on another thread, and on its way back", async () => {
  const locks = times(
    2 * SLAB_TABLES + 9,
    (id) => new ReentrantLock({ name: `${id}` }),
  );
  const guards = locks.map((lock, id) => id % 3 ? undefined : lock.tryLock());
  const handles = locks.map((lock) => lock.toHandle());
  const seen = await (await thread()).run((handles) =>
    handles.map((handle) => {
      const lock = ReentrantLock.fromHandle(handle);
      return { isLocked: lock.isLocked, handle: lock.toHandle() };
    }), handles.toReversed());
  for (const [id, { isLocked, handle }] of seen.reverse().entries()) {
    assertEquals(isLocked, guards[id] !== undefined);
    assertStrictEquals(ReentrantLock.fromHandle(handle), locks[id]);
    assertStrictEquals(locks[id].toHandle(), handles[id]);
  }
});

test("Neighbours have all of their 512 places at once", async () => {
  const locks = neighbours(3, () => new ReentrantLock());
  const ends = [];
  for (const lock of locks) ends.push(await takePlaces(lock, 512));
  for (const lock of locks) {
    using guard = await lock.lock();
    await fails(lock.newCondition().await(guard), RangeError, "512");
  }
  for (const end of ends) await end();
  assert(locks.every((lock) => !lock.isLocked && lock.queueLength === 0));
});

test("A thread sees the places that another has added since it last looked", async () => {
  const [lock, other] = [new ReentrantLock(), await thread()];
  const condition = lock.newCondition();
  await other.run((lock) => void (kept.seen = lock.lockSync()).unlock(), lock);
  const end = await takePlaces(lock, 40);
  const guard = await lock.lock();
  const last = condition.await(guard).then(() => guard.unlock());
  await other.run(
    (lock, condition) => lock.withLockSync(() => condition.signal()),
    lock,
    condition,
  );
  await last;
  await end();
});

test("A lock that is shared while it has waiters keeps them all", async () => {
  const lock = new ReentrantLock();
  const end = await takePlaces(lock, 7);
  lock.toHandle();
  await end();
});

test("Readers of one lock do not hold up a neighbour's writer", async () => {
  const [before, read, after] = neighbours(3, () => new ReadWriteLock());
  const readers = await threads(3);
  for (const reader of readers) {
    await reader.run(
      (lock) => void (kept.read = lock.readLock.tryLock()!),
      read,
    );
  }
  assertEquals([before, read, after].map((lock) => lock.readLockCount), [
    0,
    3,
    0,
  ]);
  for (const free of [before, after]) free.writeLock.tryLock()!.unlock();
  const writing = read.writeLock.withLock(() => read.readLockCount);
  await until(() => read.queueLength === 1);
  for (const reader of readers) {
    await reader.run(() => kept.read.unlock());
  }
  assertEquals(await writing, 0);
});

test("A holder's death leaves the neighbouring locks as they were", async () => {
  const [held, lost, free] = neighbours(3, () => new ReentrantLock());
  using _guard = await held.lock();
  await using workers = startPool();
  const dying = workers.run((_, locks) => {
    locks[1].lockSync();
    Deno.exit();
  }, [held, lost, free]);
  await fails(dying, WorkerLostError);
  await fails(lost.lock(), OwnerDiedError);
  assertEquals(held.holdCount, 1);
  await free.withLock(() => {});
});

test("A surviving lock keeps its own slab alive, and no other slab or lock", async () => {
  const output = await script(async () => {
    const make = () => {
      const locks = Array.from({ length: 2000 }, () => new ReentrantLock());
      const slabs = new Set(
        locks.flatMap((lock) => Reflect.get(lock.toHandle(), "buffers")),
      );
      const refs = [...locks, ...slabs].map((each) => new WeakRef(each));
      return { survivor: locks[1000], refs };
    };
    const { survivor, refs } = make();
    const alive = () => refs.filter((ref) => ref.deref()).length;
    for (let tries = 0; tries < 100 && alive() > 2; tries++) {
      await sleep(5);
      gc();
      await sleep(5);
    }
    console.log(
      alive(),
      ReentrantLock.fromHandle(survivor.toHandle()) === survivor,
    );
  });
  assertEquals(output, "2 true");
});

test("A surviving lock does not keep the handles of its dropped neighbours for ever", async () => {
  const output = await script(async () => {
    const make = () => {
      const locks = Array.from({ length: 256 }, () => new ReentrantLock());
      const refs = locks.map((lock) => new WeakRef(lock.toHandle()));
      locks[1].tryLock();
      return { survivor: locks[0], refs };
    };
    const { survivor, refs } = make();
    const alive = () => refs.filter((ref) => ref.deref());
    for (let tries = 0; tries < 50 && alive().length > 2; tries++) {
      await sleep(1);
      gc();
      for (let n = 0; n < 256; n++) new ReentrantLock().toHandle();
    }
    console.log(
      alive().length,
      ReentrantLock.fromHandle(survivor.toHandle()) === survivor,
      ReentrantLock.fromHandle(refs[1].deref()!).isLocked,
    );
  });
  assertEquals(output, "2 true true");
});

test("Locks that are given away one by one, between collections, come to share a slab", async () => {
  const output = await script(async () => {
    const given = [];
    const give = () => structuredClone(new ReentrantLock().toHandle());
    for (let n = 0; n < 40; n++) {
      given.push(give());
      await sleep(1);
      gc();
      await sleep(1);
      gc();
    }
    const slabs = given.map((handle) =>
      Reflect.get(handle, "id").split("@")[1]
    );
    console.log(new Set(slabs.slice(-10)).size);
  });
  assertEquals(output, "1");
});

test("More slabs can be alive than a process has memory mappings for two each", async () => {
  const table = import.meta.resolve("../../_internal/parking/wait_table.ts");
  const output = await script(
    () => {
      const slabs = Array.from({ length: 34_000 }, () => newTableSlab());
      console.log(slabs.length);
    },
    `const { newTableSlab } = await import(${JSON.stringify(table)})`,
  );
  assertEquals(output, "34000");
});

test("Locks are shared where a SharedArrayBuffer cannot grow", async () => {
  const output = await script(
    async () => {
      const { writeLock } = ReadWriteLock.fromHandle(
        new ReadWriteLock().toHandle(),
      );
      console.log(
        await Promise.all([1, 2].map((n) => writeLock.withLock(() => n))),
      );
    },
    `globalThis.SharedArrayBuffer = new Proxy(SharedArrayBuffer, {
    construct: (type, [bytes]) => new type(bytes),
  })`,
  );
  assertEquals(output, "[ 1, 2 ]");
});

declare function newTableSlab(): SharedArrayBuffer;
declare function gc(): void;
