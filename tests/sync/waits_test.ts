// The rules that every wait of every primitive follows.
import {
  assert,
  assertEquals,
  assertGreaterOrEqual,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import {
  BlockingQueue,
  CountDownLatch,
  CyclicBarrier,
  DeadlockError,
  ReentrantLock,
  Semaphore,
  TimeoutError,
} from "../../sync/mod.ts";
import { watchedSignal } from "../futures/support.ts";
import {
  Aborted,
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  raise,
  readWriteLock,
  sleep,
  test,
  thread,
  until,
  wait,
  WAITER,
  words,
} from "./_support.ts";

/** A primitive on which `method` waits until `open` is called. */
interface Closed {
  // deno-lint-ignore no-explicit-any
  target: any;
  share(): unknown;
  open(): unknown;
  waiting(): number;
}

const name = "gate";

function closed(
  whole: { toHandle(): unknown; queueLength: number },
  open: () => unknown,
  target: unknown = whole,
): Closed {
  const waiting = () => whole.queueLength;
  return { target, open, waiting, share: () => whole.toHandle() };
}

function heldSide(held: "readLock" | "writeLock", wanted: typeof held) {
  const lock = readWriteLock({ name });
  const guard = lock[held].tryLock()!;
  return closed(lock, () => guard.unlock(), lock[wanted]);
}

function emptySemaphore(fair: boolean) {
  const semaphore = new Semaphore(0, { name, fair });
  return closed(semaphore, () => semaphore.release());
}

const WAITS: [title: string, method: string, make: () => Closed][] = [
  ["ReentrantLock", "lock", () => {
    const lock = new ReentrantLock({ name });
    const guard = lock.tryLock()!;
    return closed(lock, () => guard.unlock());
  }],
  ["ReadWriteLock.readLock", "lock", () => heldSide("writeLock", "readLock")],
  ["ReadWriteLock.writeLock", "lock", () => heldSide("readLock", "writeLock")],
  ["CountDownLatch", "await", () => {
    const latch = new CountDownLatch(1, { name });
    return closed(latch, () => latch.countDown());
  }],
  ["Semaphore", "acquire", () => emptySemaphore(false)],
  ["A fair Semaphore", "acquire", () => emptySemaphore(true)],
  ["CyclicBarrier", "await", () => {
    const barrier = new CyclicBarrier(2, { name });
    return {
      target: barrier,
      share: () => barrier.toHandle(),
      open: () => barrier.await(),
      waiting: () => barrier.numberWaiting,
    };
  }],
  ["BlockingQueue", "take", () => {
    const queue = new BlockingQueue(1, { name });
    return closed(queue, () => queue.offer(1));
  }],
  ["BlockingQueue", "put", () => {
    const queue = new BlockingQueue(1, { name });
    queue.offer(1);
    return closed(queue, () => queue.poll());
  }],
];

async function enter(manner: Manner, target: unknown, method: string) {
  await wait(manner, target, method, method === "put" ? [0] : []);
}

const BAD_OPTIONS = [
  [{ timeout: NaN }, RangeError],
  [{ timeout: -1 }, RangeError],
  [{ timeout: "5" }, TypeError],
  [{ signal: {} }, TypeError],
  [100, TypeError],
] as const;

for (const [title, method, make] of WAITS) {
  const subject = `${title}.${method}()`;
  const isLock = method === "lock";
  const call = ({ target }: Closed, options?: unknown, suffix = "") =>
    target[method + suffix](...method === "put" ? [0] : [], options);

  for (const kind of KINDS) {
    test(`${subject} wakes ${WAITER[kind]}`, async () => {
      const { target, open, waiting } = make();
      const waiter = await new Line(waiting).add(kind, enter, target, method);
      await sleep(2);
      assertEquals([waiter.isDone, waiting()], [false, 1]);
      await Promise.all([open(), waiter.done]);
      assertEquals(waiting(), 0);
    });

    for (const exit of EXITS) {
      test(`${subject} forgets ${WAITER[kind]} after its ${exit}`, async () => {
        const { target, waiting } = make();
        const line = new Line(waiting);
        await (await line.addLeaver(kind, exit, enter, target, method))();
        assertEquals(waiting(), 0);
      });
    }
  }

  for (const isShared of [false, true]) {
    const subject = `${title}.${method}()${isShared ? ", shared," : ""}`;
    const create = () => {
      const gate = make();
      if (isShared) gate.share();
      return gate;
    };

    test(`${subject} times out by name, and never early`, async () => {
      for (const suffix of isLock ? [""] : ["", "Sync"]) {
        for (const timeout of [0, 10]) {
          const gate = create();
          const start = performance.now();
          const attempt = Promise.try(() => call(gate, { timeout }, suffix));
          await fails(attempt, TimeoutError, name);
          assertGreaterOrEqual(performance.now() - start, timeout - 1);
          assertEquals(gate.waiting(), 0);
        }
      }
    });

    test(`${subject} leaves no listener or timer, however it ends`, async () => {
      for (const end of ["open", "abort", "timeout"]) {
        const gate = create();
        const { signal, listeners, abort } = watchedSignal();
        const timeout = end === "timeout" ? 1 : 3_600_000;
        const attempt = call(gate, { signal, timeout });
        if (end === "open") await Promise.all([gate.open(), attempt]);
        else if (end === "timeout") await fails(attempt, TimeoutError);
        else abort(new Aborted()), await fails(attempt, Aborted);
        assertEquals([listeners.size, gate.waiting()], [0, 0]);
      }
    });

    test(`${subject} follows a fake clock for 30 days`, async () => {
      using time = new FakeTime();
      const gate = create();
      const timeout = 30 * 86_400_000;
      const attempt = fails(call(gate, { timeout }), TimeoutError);
      await time.tickAsync(timeout - 1);
      await sleep();
      assertEquals(gate.waiting(), 1);
      await time.tickAsync(1);
      await attempt;
    });
  }

  test(`${subject} is woken while a fake clock stands still`, async () => {
    const gate = make();
    gate.share();
    using _time = new FakeTime();
    const attempt = call(gate, { timeout: Infinity });
    await sleep(2);
    await Promise.all([gate.open(), attempt]);
  });

  test(`${subject} refuses an aborted signal, though it need not wait`, async () => {
    const gate = make();
    const isBarrier = gate.target instanceof CyclicBarrier;
    if (!isBarrier) gate.open();
    const abort = words();
    raise(abort);
    await fails(
      call(gate, { signal: AbortSignal.abort(new Aborted()) }),
      Aborted,
    );
    if (isBarrier) return assert(gate.target.isBroken);
    await fails(enter({ blocking: true, abort }, gate.target, method), Aborted);
    await call(gate, { timeout: 0 });
  });

  test(`${subject} throws at the call on bad options, and changes nothing`, async () => {
    const gate = make();
    for (const [options, type] of BAD_OPTIONS) {
      assertThrows(() => call(gate, options), type);
      assertThrows(() => call(gate, options, "Sync"), type);
    }
    const { signal } = new AbortController();
    assertThrows(() => call(gate, { signal }, "Sync"), TypeError, "signal");
    assertEquals(gate.waiting(), 0);
    await Promise.all([call(gate), gate.open()]);
  });

  test(`${subject} will not block for ever where no other thread can help`, () => {
    const gate = make();
    assertThrows(() => call(gate, undefined, "Sync"), DeadlockError, name);
    assertEquals(gate.waiting(), 0);
  });
}

test("CountDownLatch.await() hears another thread while a fake clock stands still", async () => {
  const latch = new CountDownLatch(1);
  const other = await thread();
  using _time = new FakeTime();
  const waiter = latch.await({ timeout: 1 });
  await until(() => latch.queueLength === 1);
  await Promise.all([other.run((latch) => latch.countDown(), latch), waiter]);
});

test("CountDownLatch.awaitSync() times out in real time under a fake clock", () => {
  const latch = new CountDownLatch(1);
  using _time = new FakeTime();
  assertThrows(() => latch.awaitSync({ timeout: 5 }), TimeoutError);
});
