import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertLessOrEqual,
  assertRejects,
} from "@std/assert";
import {
  CancellationError,
  RejectedExecutionError,
  TimeoutError,
  WorkerLostError,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import {
  failureOf,
  holdPosts,
  newPool,
  Probe,
  testBothModes,
} from "./pool/support.ts";

const range = (length: number) => Array.from({ length }, (_, i) => i);

/** The items that were read, and then the error. */
async function readToFailure(items: AsyncIterable<unknown>) {
  const read: unknown[] = [];
  const error = await failureOf((async () => {
    for await (const item of items) read.push(item);
  })());
  return { read, error };
}

testBothModes("WorkerPool.map() gives results in order, or as they finish", {
  size: 2,
}, async (pool) => {
  assertEquals(await Array.fromAsync(pool.map("sleep", [20, 1, 2])), [
    20,
    1,
    2,
  ]);
  assertEquals(await Array.fromAsync(pool.map("sleep", [])), []);
  using slow = new Probe(), quick = new Probe();
  quick.open();
  const results = pool.map("pause", [slow.words, quick.words], {
    ordered: false,
  });
  await results.next();
  assertEquals([slow.ended, quick.ended], [0, 1]);
  slow.open();
  assertEquals((await Array.fromAsync(results)).length, 1);
});

testBothModes(
  "WorkerPool.map() stays `buffer` ahead of its reader, and closes an endless source",
  {},
  async (pool) => {
    let pulled = 0, read = 0, closed = false;
    function* endless() {
      try {
        while (true) yield pulled++;
      } finally {
        closed = true;
      }
    }
    for await (const n of pool.map("echo", endless(), { buffer: 4 })) {
      assertEquals(n, read++);
      if (read % 100 === 0) await until(() => pulled === read + 4);
      assertLessOrEqual(pulled, read + 4);
      if (read === 500) break;
    }
    assert(closed);
  },
);

testBothModes(
  "WorkerPool.map() gives results while its source waits, and ends on abort",
  {},
  async (pool) => {
    async function* stalled() {
      yield 1;
      await new Promise(() => {});
    }
    const controller = new AbortController();
    const results = pool.map("echo", stalled(), { signal: controller.signal });
    assertEquals((await results.next()).value, 1);
    const next = results.next();
    controller.abort("stop");
    assertEquals(await failureOf(next), "stop");
    assertEquals(
      await failureOf(
        pool.map("echo", [1], { signal: controller.signal }).next(),
      ),
      "stop",
    );
  },
);

testBothModes(
  "WorkerPool.map() fails at the item that fails, or after those of a source that does",
  {},
  async (pool) => {
    const { read, error } = await readToFailure(
      pool.map("failIf", [1, 2, -3, -4, 5]),
    );
    assertEquals([read, error.message], [[1, 2], "negative: -3"]);
    function* broken() {
      yield 1;
      throw "source";
    }
    assertEquals(await readToFailure(pool.map("echo", broken())), {
      read: [1],
      error: "source",
    });
  },
);

testBothModes(
  "WorkerPool.map() cancels its calls when the reader leaves",
  {},
  async (pool) => {
    const probe = new Probe();
    const results = pool.map("listen", [probe.words, probe.words]);
    const next = results.next();
    await probe.reached();
    await results.return!();
    assert((await next).done);
    await until(() => pool.stats.cancelled === 2);
    assertEquals(
      await failureOf(pool.map("echo", [1]).throw!("thrown")),
      "thrown",
    );
  },
);

testBothModes(
  "WorkerPool.map() waits for capacity in a bounded pool, and fails in a shut-down one",
  { capacity: 0 },
  async (pool) => {
    assertEquals(
      await Array.fromAsync(pool.map("echo", range(100))),
      range(100),
    );
    pool.shutdown();
    await assertRejects(
      () => pool.map("echo", [1]).next(),
      RejectedExecutionError,
    );
  },
);

testBothModes(
  "WorkerPool.stream() keeps the order of items, whichever way each travels",
  {},
  async (pool) => {
    const items = range(200).map((i) =>
      i % 3 ? i : i % 2 ? Object(i) : "世".repeat(20_000)
    );
    for (const buffer of [1, 3, Infinity]) {
      assertEquals(
        await Array.fromAsync(pool.stream("each", [items], { buffer })),
        items,
      );
    }
    const numbers: number[] = await Array.fromAsync(
      pool.stream("numbers", [20_000], { buffer: 20_000 }),
    );
    assertEquals(numbers, range(20_000));
  },
);

testBothModes(
  "WorkerPool.stream() stays `buffer` ahead of its reader, and ends the task when it leaves",
  {},
  async (pool) => {
    const probe = new Probe();
    const stream = pool.stream("numbers", [Infinity, probe.words], {
      buffer: 4,
    });
    await probe.reached(4);
    for await (const n of stream) {
      assertLessOrEqual(probe.started, n + 1 + 4);
      if (n === 100) break;
    }
    await until(() => pool.stats.cancelled === 1);
    assertEquals(probe.ended, 1);
    await pool.stream("numbers", [Infinity]).return!();
    await until(() => pool.stats.cancelled === 2);
  },
);

testBothModes(
  "WorkerPool.stream() gives the items before a failure",
  {},
  async (pool) => {
    const thrown = await readToFailure(
      pool.stream("each", [[1, Object(2)], "throw"]),
    );
    assertEquals([thrown.read, thrown.error.message], [
      [1, Object(2)],
      "after the items",
    ]);
    const refused = await readToFailure(pool.stream("each", [[1], "function"]));
    assertEquals([refused.read, refused.error.name], [[1], "DataCloneError"]);
    await assertRejects(
      // @ts-expect-error The types refuse it too.
      () => pool.stream("add", [1, 2]).next(),
      TypeError,
      "iterable",
    );
  },
);

test("WorkerPool.stream() gives the items before a crash", async () => {
  await using pool = newPool();
  const { read, error } = await readToFailure(
    pool.stream("each", [[1, Object(2), 3], "die"]),
  );
  assertEquals(read, [1, Object(2), 3]);
  assertInstanceOf(error, WorkerLostError);
});

testBothModes(
  "WorkerPool.stream() ends on a timeout, an abort and shutdownNow()",
  {},
  async (pool) => {
    const endless = (options = {}) =>
      readToFailure(pool.stream("numbers", [Infinity], options));
    assertInstanceOf((await endless({ timeout: 10 })).error, TimeoutError);
    assertEquals(
      (await endless({ signal: AbortSignal.timeout(10) })).error.name,
      "TimeoutError",
    );
    const last = endless();
    pool.shutdownNow();
    assertInstanceOf((await last).error, CancellationError);
    assertInstanceOf((await endless()).error, RejectedExecutionError);
  },
);

test("WorkerPool.broadcast() runs once on each worker, before later tasks", async () => {
  await using pool = newPool({ size: 3 });
  for (const round of [1, 2]) {
    pool.broadcast("remember", ["overwritten"]);
    pool.broadcast("remember", [round]);
    const recalled = await Promise.all(
      range(200).map(() => pool.submit("recall", [])),
    );
    assertEquals(new Set(recalled), new Set([round]));
  }
  assertEquals(new Set(await pool.broadcast("whoami", [])).size, 3);
});

test("WorkerPool.broadcast() holds up no task while it waits for a busy worker", async () => {
  await using pool = newPool({ size: 2 });
  using probe = new Probe();
  pool.submit("block", [probe.words]);
  await probe.reached();
  const counted = new Probe();
  const cancelled = [
    pool.broadcast("count", [counted.words]),
    pool.broadcast("count", [counted.words]),
  ];
  const all = pool.broadcast("add", [1, 1]);
  assertEquals([await pool.submit("add", [1, 2]), all.isDone], [3, false]);
  for (const future of cancelled) future.cancel();
  probe.open();
  assertEquals([await all, counted.started], [[2, 2], 2]);
});

testBothModes(
  "WorkerPool.broadcast() gives each worker a copy, and counts as one task",
  { size: 2 },
  async (pool) => {
    assertEquals(await pool.broadcast("echo", [Object(1)]), [
      Object(1),
      Object(1),
    ]);
    await assertRejects(() => pool.broadcast("failIf", [-1]), RangeError);
    const probe = new Probe();
    const listening = pool.broadcast("listen", [probe.words]);
    await probe.reached(2);
    listening.cancel();
    await until(() => pool.stats.running === 0);
    assertEquals(pool.stats, {
      queued: 0,
      running: 0,
      completed: 1,
      failed: 1,
      cancelled: 1,
    });
  },
);

test("WorkerPool terminates after a broadcast was cancelled while its workers were starting", async () => {
  await using pool = newPool({ size: 2, idleTimeout: Infinity });
  using _held = holdPosts();
  assert(pool.broadcast("add", [1, 1]).cancel());
  assertEquals(pool.stats.cancelled, 1);
});
