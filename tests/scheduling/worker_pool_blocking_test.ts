// `callSync` and `ready`.

import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertRejects,
  assertThrows,
} from "@std/assert";
import {
  DeadlockError,
  defineTasks,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
  WorkerPool,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { scratch } from "../_support/project.ts";
import {
  countPosts,
  holdPosts,
  newPool,
  Probe,
  testBothModes,
} from "./pool/support.ts";
import { DEATHS } from "./pool/tasks.ts";

testBothModes(
  "callSync() gives results and throws failures, from a cold pool",
  {},
  (pool) => {
    assertEquals(pool.callSync("add", [1, 2]), 3);
    assertThrows(() => pool.callSync("failIf", [-1]), RangeError, "negative");
    assertThrows(
      () => pool.callSync("echo", [() => {}] as never),
      DOMException,
      "arguments",
    );
    for (const kind of ["function", "WeakMap"]) {
      assertThrows(() => pool.callSync("uncloneable", [kind]), DOMException);
    }
    const { signal } = new AbortController();
    assertThrows(
      () => pool.callSync("add", [1, 2], { signal } as never),
      TypeError,
      "signal",
    );
    pool.shutdown();
    assertThrows(() => pool.callSync("add", [1, 2]), RejectedExecutionError);
  },
);

testBothModes(
  "callSync() carries what has to be posted, each way",
  { size: 2 },
  (pool) => {
    assertEquals(pool.callSync("echo", [Object(1)]), Object(1));
    assertEquals(
      pool.callSync("echo", [new Uint8Array(5_000_000).fill(7)]).at(-1),
      7,
    );
    assertEquals(
      pool.callSync("echo", ["世".repeat(2_000_000)]).length,
      2_000_000,
    );
    assertEquals(
      pool.callSync("double", [new Uint8Array([2])]),
      new Uint8Array([4]),
    );
  },
);

testBothModes(
  "callSync() runs after what was submitted before it",
  {},
  async (pool) => {
    const earlier = [
      pool.broadcast("remember", [1]),
      pool.submit("echo", [Object(2)]),
    ];
    assertEquals(pool.callSync("recall", []), 1);
    assertEquals(await Promise.all(earlier), [[undefined], Object(2)]);
  },
);

test("callSync() waits for an async task, and cancels it at the timeout", async () => {
  await using pool = newPool();
  assertEquals(pool.callSync("sleep", [5]), 5);
  const { words } = new Probe();
  assertThrows(
    () => pool.callSync("listen", [words], { timeout: 300 }),
    TimeoutError,
  );
  await until(() => pool.stats.running === 0);
  assertEquals(pool.stats.failed, 1);
});

test("callSync() is a DeadlockError inline where the task needs the event loop", async () => {
  await using pool = newPool({ mode: "inline" });
  using probe = new Probe();
  assertThrows(() => pool.callSync("sleep", [1]), DeadlockError, "inline mode");
  pool.submit("pause", [probe.words]);
  assertThrows(() => pool.callSync("add", [1, 2]), DeadlockError, "whole pool");
});

for (const how of DEATHS) {
  test(`callSync() throws when its worker dies (${how}), and the pool goes on`, async () => {
    await using pool = newPool();
    // An unread message must not hide the death.
    const unread = how === "timer" && pool.submit("echo", [Object(1)]);
    const error = assertThrows(
      () => pool.callSync("die", [how]),
      WorkerLostError,
    );
    if (how === "timer" || how === "rejection") {
      assertInstanceOf(error.cause, RangeError);
    }
    assertEquals(pool.callSync("add", [1, 2]), 3);
    if (unread) assertEquals(await unread, Object(1));
  });
}

/** Tasks whose workers load `source` in place of this file. */
function brokenTasks(folder: ReturnType<typeof scratch>, source: string) {
  const path = folder.write(
    "tasks.js",
    `import { defineTasks } from "${
      import.meta.resolve("../../mod.ts")
    }";\n${source}`,
  );
  return defineTasks(`file://${path}`, { one: () => 1 });
}

test("callSync() throws when the module fails to load, at the start-up limit", async () => {
  using folder = scratch();
  await using pool = new WorkerPool(
    brokenTasks(folder, "throw new Error('no')"),
    { size: 1 },
  );
  const { now } = performance;
  let skipped = 0;
  performance.now = () => now.call(performance) + (skipped += 20);
  try {
    assertThrows(
      () => pool.callSync("one", []),
      WorkerLostError,
      "did not come to defineTasks",
    );
  } finally {
    performance.now = now;
  }
});

test("ready() starts every worker, and keeps them until all are there", async () => {
  await using pool = newPool({ size: 3, idleTimeout: 0 });
  await Promise.all([pool.ready(), pool.ready({ timeout: 30_000 })]);
  assertEquals(pool.stats.completed, 0);
  await using kept = newPool({ size: 3 });
  await kept.ready();
  using posts = countPosts();
  assertEquals(new Set(await kept.broadcast("whoami", [])).size, 3);
  assertEquals(posts.count, 0);
});

testBothModes("ready() obeys its options and a shutdown", {}, async (pool) => {
  const error = new Error("aborted");
  assert(
    await assertRejects(() =>
      pool.ready({ signal: AbortSignal.abort(error) })
    ) === error,
  );
  if (pool.mode === "workers") {
    using _held = holdPosts();
    await assertRejects(() => pool.ready({ timeout: 0 }), TimeoutError);
    const pending = pool.ready();
    pool.shutdown();
    await assertRejects(() => pending, RejectedExecutionError);
  } else await pool.ready();
  pool.shutdown();
  await assertRejects(() => pool.ready(), RejectedExecutionError);
});

test("ready() fails with the reason why the module does not load", async () => {
  using folder = scratch();
  await using pool = new WorkerPool(
    brokenTasks(folder, "throw new Error('no way')"),
    { size: 2 },
  );
  await assertRejects(() => pool.ready(), WorkerLostError, "no way");
});
