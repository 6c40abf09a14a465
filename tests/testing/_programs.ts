// Programs with a bug, each of which is mended by `isMended`.
import { assert, assertEquals } from "@std/assert";
import {
  CompletableFuture,
  KeyedLock,
  ReentrantLock,
  Semaphore,
  TaskPool,
  TaskScope,
  withoutLocks,
  WorkerPool,
} from "../../mod.ts";
import type { Simulation } from "../../testing/mod.ts";
import tasks from "./_tasks.ts";

type Program = (sim: Simulation, isMended: boolean) => Promise<void>;

export const programs: Record<string, Program> = {
  async "a lost update"(sim, isMended) {
    const lock = new ReentrantLock();
    let balance = 0;
    const deposit = async () => {
      const before = balance;
      await sim.pause("write");
      balance = before + 1;
    };
    const request = async () => {
      await sim.pause("request");
      await (isMended ? lock.withLock(deposit) : deposit());
    };
    await Promise.all([request(), request()]);
    assertEquals(balance, 2);
  },

  async "a lock-order deadlock"(sim, isMended) {
    const a = new ReentrantLock({ name: "a" });
    const b = new ReentrantLock({ name: "b" });
    const nest = async (outer: ReentrantLock, inner: ReentrantLock) => {
      await sim.pause();
      await outer.withLock(() => inner.withLock(() => {}));
    };
    await Promise.all([nest(a, b), isMended ? nest(a, b) : nest(b, a)]);
  },

  async "a missed signal"(_sim, isMended) {
    const lock = new ReentrantLock();
    const ready = lock.newCondition({ name: "ready" });
    let isReady = false;
    await Promise.all([
      CompletableFuture.runAsync(() =>
        lock.withLock((guard) =>
          isMended ? ready.waitFor(guard, () => isReady) : ready.await(guard)
        )
      ),
      CompletableFuture.runAsync(() =>
        lock.withLock(() => {
          isReady = true;
          ready.signal();
        })
      ),
    ]);
  },

  async "a check-then-act race"(_sim, isMended) {
    const lock = new ReentrantLock();
    let seats = 1;
    const book = async () => {
      if (await lock.withLock(() => seats > 0)) {
        await lock.withLock(() => seats--);
      }
    };
    await using pool = new TaskPool({ concurrency: 2 });
    const task = isMended ? () => lock.withLock(book) : book;
    await Promise.all([pool.submit(task), pool.submit(task)]);
    assertEquals(seats, 0);
  },

  async "a cancellation race"(sim, isMended) {
    const connections = new Semaphore(1);
    const pool = new TaskPool({ concurrency: 1 });
    const query = pool.submit(async (signal) => {
      const permit = await connections.acquire({ signal });
      using _ = isMended ? permit : undefined;
      await sim.pause("query");
      signal.throwIfAborted();
      permit.release();
    });
    await sim.pause("the client leaves");
    query.cancel();
    await pool[Symbol.asyncDispose]();
    assertEquals(connections.availablePermits, 1);
  },

  async "a write that lands after its timeout"(sim, isMended) {
    let isWritten = false;
    const write = CompletableFuture.runAsync(async (signal) => {
      await sim.pause("connect");
      if (!isMended || !signal.aborted) isWritten = true;
    });
    const isReported = await write.orTimeout(50).then(() => true, () => false);
    await CompletableFuture.delay(1000);
    assertEquals(isWritten, isReported);
  },

  async "an un-awaited call that overlaps its parent's hold"(sim, isMended) {
    const lock = new ReentrantLock();
    let total = 0;
    const add = async () => {
      const before = total;
      await sim.pause("write");
      total = before + 1;
    };
    const audit = () =>
      lock.withLock(async () => {
        await sim.pause("log");
        await add();
      });
    let child;
    await lock.withLock(async () => {
      child = isMended ? withoutLocks(audit) : audit();
      await add();
    });
    await child;
    assertEquals(total, 2);
  },

  async "a lost update in a worker pool"(_sim, isMended) {
    await using pool = new WorkerPool(tasks);
    const lock = new ReentrantLock();
    const count = new Int32Array(new SharedArrayBuffer(4));
    const add = () => pool.submit("add", [lock, count, isMended]);
    await Promise.all([add(), add()]);
    assertEquals(count[0], 2);
  },

  async "a race between the tasks of a scope"(_sim, isMended) {
    let config: object | undefined;
    await TaskScope.run(async (scope) => {
      const load = scope.fork(() => config = {});
      if (isMended) await load;
      await scope.fork(() => assert(config));
    });
  },

  async "a deadlock between keys"(sim, isMended) {
    const accounts = new KeyedLock();
    const transfer = async (from: string, to: string) => {
      await sim.pause();
      await (isMended
        ? accounts.withLocks([from, to], () => sim.pause())
        : accounts.withLock(from, () => accounts.withLock(to, () => {})));
    };
    await Promise.all([transfer("a", "b"), transfer("b", "a")]);
  },

  async "a reliance on the order of a default lock"(_sim, isMended) {
    const lock = new ReentrantLock({ fair: isMended });
    const order: number[] = [];
    await Promise.all([1, 2, 3].map((n) => lock.withLock(() => order.push(n))));
    assertEquals(order, [1, 2, 3]);
  },

  /** One task has to stand still for 20 steps of the other, and then move at once. */
  async "a deep race"(sim, isMended) {
    let stage = 0;
    let seen = 0;
    await Promise.all([
      (async () => {
        while (stage < 24) {
          await sim.pause();
          stage++;
        }
      })(),
      sim.pause().then(() => seen = stage),
    ]);
    assert(isMended || seen !== 20);
  },
};
