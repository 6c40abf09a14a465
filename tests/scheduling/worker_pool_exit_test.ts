// A worker that the pool counts as dead runs no more code, and its thread ends.

import { assertEquals, assertRejects } from "@std/assert";
import { webLocks } from "../../_internal/runtime/workers.ts";
import {
  OwnerDiedError,
  ReentrantLock,
  TimeoutError,
  WorkerLostError,
  WorkerPool,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import tasks from "./pool/exit_tasks.ts";

/** A pool of one worker. `threadEnd` waits for the end of its thread, where the runtime has Web Locks to tell. */
function watchedPool() {
  const data = crypto.randomUUID();
  return Object.assign(new WorkerPool(tasks, { size: 1, data }), {
    threadEnd: () => webLocks()?.request(data, () => {}),
  });
}

for (const end of ["close", "exit", "throw"] as const) {
  test(`no callback of a worker runs after its locks are given up (${end})`, async () => {
    await using pool = watchedPool();
    const lock = new ReentrantLock();
    const writes = new Int32Array(new SharedArrayBuffer(4));
    await assertRejects(
      () => pool.submit("dieWithCallbacks", [end, lock, writes]),
      WorkerLostError,
    );
    await assertRejects(() => lock.lock(), OwnerDiedError);
    await pool.threadEnd();
    assertEquals(Atomics.load(writes, 0), 0);
  });
}

test("the thread of a stream that hardTimeout stops ends", async () => {
  await using pool = watchedPool();
  const items = pool.stream("spin", [], { hardTimeout: 30 });
  await assertRejects(() => items.next(), TimeoutError);
  await pool.threadEnd();
});

for (const step of ["last words", "farewell"] as const) {
  test(`a worker that hardTimeout stops at its ${step} still ends, and frees its locks`, async () => {
    await using pool = watchedPool();
    const lock = new ReentrantLock();
    await assertRejects(
      () => pool.submit("closeSlowly", [step, lock], { hardTimeout: 1500 }),
      TimeoutError,
    );
    await assertRejects(() => lock.lock(), OwnerDiedError);
    await pool.threadEnd();
  });
}

for (
  const [ms, hardTimeout, error] of [
    [1600, 1500, TimeoutError],
    [0, 600_000, WorkerLostError],
  ] as const
) {
  test(`a stop that escapes from a script ${ms} ms into a hardTimeout of ${hardTimeout} is a ${error.name}`, async () => {
    await using pool = watchedPool();
    await pool.ready();
    const dying = new Int32Array(new SharedArrayBuffer(4));
    const call = pool.submit("dieOfStrayStop", [ms, dying], { hardTimeout });
    // With a turn of the event loop, the pool would find the task overdue by itself.
    Atomics.wait(dying, 0, 0, 30_000);
    await assertRejects(() => call, error);
  });
}
