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

test("a stop that escapes from the script of a hardTimeout is that task's timeout", async () => {
  await using pool = watchedPool();
  await assertRejects(
    () => pool.submit("dieOfStrayStop", [], { hardTimeout: 600_000 }),
    TimeoutError,
  );
  await assertRejects(() => pool.submit("dieOfStrayStop", []), WorkerLostError);
});

test("a stop that escapes from the script of an init is its timeout", async () => {
  await using pool = new WorkerPool(tasks, { size: 1, data: "stray" });
  await assertRejects(
    () => pool.ready(),
    WorkerLostError,
    "did not finish init",
  );
});
