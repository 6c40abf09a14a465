// `mapRange`, the options of `map`, and what a stream returns.

import * as fc from "fast-check";
import {
  assert,
  assertEquals,
  assertLess,
  assertRejects,
  assertThrows,
} from "@std/assert";
import {
  CancellationError,
  CompletionService,
  ReentrantLock,
  TaskPool,
  TimeoutError,
  WorkerPool,
  type WorkerPoolOptions,
} from "../../mod.ts";
import { Supervisor } from "../../scheduling/_pool/host/supervisor.ts";
import { test, until } from "../_support/deadline.ts";
import tasks from "./pool/call_tasks.ts";
import { failureOf } from "./pool/support.ts";

type Pool = WorkerPool<typeof tasks.functions>;

function inBothModes(
  name: string,
  options: WorkerPoolOptions,
  body: (pool: Pool) => unknown,
) {
  for (const mode of ["workers", "inline"] as const) {
    test(`${name} (${mode})`, async () => {
      await using pool = new WorkerPool(tasks, { size: 2, ...options, mode });
      await body(pool);
    });
  }
}

const words = (count: number) =>
  new Int32Array(new SharedArrayBuffer(4 * count));
const upTo = (count: number) => Array.from({ length: count }, (_, i) => i);

async function readUntilFailure(results: AsyncIterable<unknown>) {
  const values: unknown[] = [];
  const error = await failureOf((async () => {
    for await (const value of results) values.push(value);
  })());
  return [values, error.name];
}

inBothModes(
  "mapRange() covers the range exactly, in order",
  {},
  async (pool) => {
    const chunks = fc.option(fc.integer({ min: 1, max: 400 }), {
      nil: undefined,
    });
    await fc.assert(
      fc.asyncProperty(
        fc.integer(),
        fc.nat(300),
        chunks,
        async (start, length, chunk) => {
          const range = [start, start + length] as const;
          let at = start;
          for (
            const [from, to, extra] of await pool.mapRange("bounds", range, {
              chunk,
              args: ["x"],
            })
          ) {
            assertEquals([from, extra], [at, "x"]);
            assert(
              to > from && (!chunk || to === Math.min(from + chunk, range[1])),
            );
            at = to;
          }
          assertEquals(at, range[1]);
        },
      ),
      { numRuns: 40 },
    );
    assertEquals(await pool.mapRange("bounds", [5, 5]), []);
    assertEquals(pool.stats, {
      queued: 0,
      running: 0,
      completed: 41,
      failed: 0,
      cancelled: 0,
    });
  },
);

inBothModes(
  "mapRange() takes shared arguments, async tasks and large results",
  { concurrency: 3 },
  async (pool) => {
    const marks = words(1000);
    await pool.mapRange("mark", [0, 1000], {
      args: [marks, new ReentrantLock()],
    });
    assert(marks.every((count) => count === 1));
    assertEquals(await pool.mapRange("boundsLater", [0, 5], { chunk: 2 }), [
      [0, 2],
      [2, 4],
      [4, 5],
    ]);
    assertEquals(await pool.mapRange("bounds", [0, 1], { args: [Object(1)] }), [
      [0, 1, Object(1)],
    ]);
    const results = await pool.mapRange("large", [0, 20], { chunk: 1 });
    assertEquals(results.map((bytes) => bytes.at(-1)), upTo(20));
  },
);

test("mapRange() lets a free worker take the pieces that a slow one has not", async () => {
  await using pool = new WorkerPool(tasks, { size: 2 });
  const [slow, ...others] = await pool.mapRange("waitForOthers", [0, 50], {
    chunk: 1,
    args: [words(2), 49],
  });
  assertEquals([others.includes(slow), new Set(others).size], [false, 1]);
});

inBothModes(
  "mapRange() ends at a failure, a timeout or an abort",
  {},
  async (pool) => {
    const count = words(1);
    const run = (at: number, options = {}) =>
      pool.mapRange("failAt", [0, 1e9], {
        chunk: 1,
        args: [at, count],
        ...options,
      });
    await assertRejects(() => run(3).get(), RangeError, "piece 3");
    await assertRejects(() => run(-1, { timeout: 20 }).get(), TimeoutError);
    const controller = new AbortController();
    const aborted = run(-1, { signal: controller.signal });
    const before = count[0];
    await until(() => Atomics.load(count, 0) > before);
    controller.abort("stop");
    assertEquals(await failureOf(aborted), "stop");
    await until(() => pool.stats.running === 0);
    assertEquals(pool.stats, {
      queued: 0,
      running: 0,
      completed: 0,
      failed: 2,
      cancelled: 1,
    });
  },
);

inBothModes(
  "mapRange() and map() refuse bad arguments at the call",
  {},
  (pool) => {
    for (const range of [[1, 0], [0, 1.5], [NaN, 1], [0, Infinity]]) {
      assertThrows(() => pool.mapRange("bounds", range as never), RangeError);
    }
    assertThrows(
      () => pool.mapRange("bounds", 5 as never),
      TypeError,
      "[start, end]",
    );
    assertThrows(
      () => pool.mapRange("bounds", [0, 1], { chunk: 0 }),
      RangeError,
      "chunk",
    );
    assertThrows(
      () => pool.mapRange("bounds", [0, 1], { args: 1 as never }),
      TypeError,
      "args",
    );
    assertThrows(
      () => pool.map("check", [], { batch: 0 }),
      RangeError,
      "batch",
    );
    assertThrows(
      () => pool.map("check", [], { timeout: -1 }),
      RangeError,
      "timeout",
    );
    assertThrows(
      () => pool.map("check", [], { settled: 1 as never }),
      TypeError,
      "settled",
    );
  },
);

for (const capacity of [Infinity, 0]) {
  inBothModes(
    `map() gives the same results whatever its batch, with capacity ${capacity}`,
    { capacity },
    async (pool) => {
      const sources = {
        array: (items: number[]) => items,
        promises: (items: number[]) =>
          items.map((n) => Promise.resolve(n)) as never,
        generator: (items: number[]) => items.values(),
        async *async(items: number[]) {
          yield* items;
        },
      };
      await fc.assert(
        fc.asyncProperty(
          fc.array(fc.integer({ min: -1, max: 40 }), { maxLength: 30 }),
          fc.record({
            batch: fc.integer({ min: 1, max: 8 }),
            buffer: fc.integer({ min: 1, max: 4 }),
            ordered: fc.boolean(),
          }),
          fc.constantFrom(...Object.values(sources)),
          async (items, options, source) => {
            const expected = items.map((n) =>
              n < 0 ? "RangeError" : n === 13 ? "DataCloneError" : n
            );
            const settled = await Array.fromAsync(
              pool.map("check", source(items), { ...options, settled: true }),
              (it) => it.status === "fulfilled" ? it.value : it.reason.name,
            );
            if (!options.ordered) {
              return assertEquals(settled.sort(), expected.sort());
            }
            assertEquals(settled, expected);
            const results = pool.map("check", source(items), options);
            const at = expected.findIndex((it) => typeof it === "string");
            if (at === -1) assertEquals(await Array.fromAsync(results), items);
            else {assertEquals(await readUntilFailure(results), [
                items.slice(0, at),
                expected[at],
              ]);}
          },
        ),
        { numRuns: 60 },
      );
    },
  );
}

inBothModes(
  "map() passes args after the item, and makes one call of a batch",
  {},
  async (pool) => {
    assertEquals(
      await Array.fromAsync(pool.map("scale", [1, 2], { args: [10, 1] })),
      [11, 21],
    );
    const results = pool.map("scale", upTo(250), { args: [2], batch: 100 });
    assertEquals(await Array.fromAsync(results), upTo(250).map((n) => 2 * n));
    assertEquals(pool.stats.completed, 5);
  },
);

inBothModes(
  "map() copies each item and result of a batch before the next can change it",
  {},
  async (pool) => {
    function* reused() {
      const item = [0];
      for (item[0] = 0; item[0] < 5; item[0]++) yield item;
    }
    assertEquals(
      await Array.fromAsync(pool.map("check", reused(), { batch: 5 })),
      upTo(5).map((n) => [n]),
    );
    assertEquals(
      await Array.fromAsync(pool.map("reuse", upTo(5), { batch: 5 })),
      upTo(5).map((n) => ({ n })),
    );
  },
);

inBothModes(
  "map() fails only the item of a batch that cannot be copied",
  {},
  async (pool) => {
    const items = [1, () => {}, 3];
    for (const source of [items, items.values()]) {
      const results = await Array.fromAsync(
        pool.map("check", source, { batch: 3, settled: true }),
      );
      assertEquals(results.map((it) => it.status), [
        "fulfilled",
        "rejected",
        "fulfilled",
      ]);
    }
  },
);

inBothModes(
  "map() does not hold an item back to fill a batch",
  {},
  async (pool) => {
    const { promise, resolve } = Promise.withResolvers<void>();
    async function* slow() {
      yield 1;
      await promise;
      yield 2;
    }
    const results = pool.map("check", slow(), { batch: 1000 });
    assertEquals(await results.next(), { value: 1, done: false });
    resolve();
    assertEquals(await Array.fromAsync(results), [2]);
  },
);

inBothModes(
  "map() reads an endless source no further than its buffer of batches",
  {},
  async (pool) => {
    let read = 0;
    let isClosed = false;
    function* endless() {
      try {
        while (true) yield 100 + read++;
      } finally {
        isClosed = true;
      }
    }
    for await (
      const n of pool.map("check", endless(), { batch: 10, buffer: 3 })
    ) {
      assertLess(read - (n - 100), 42);
      if (n === 300) break;
    }
    assert(isClosed);
  },
);

inBothModes("map() gives each call its timeout", {}, async (pool) => {
  await pool.ready();
  const results = pool.map("untilCancelled", [-1, -1], {
    timeout: 20,
    settled: true,
  });
  assertEquals(
    await Array.fromAsync(
      results,
      (it) => it.status === "rejected" && it.reason.name,
    ),
    ["TimeoutError", "TimeoutError"],
  );
  assertEquals(
    await readUntilFailure(
      pool.map("untilCancelled", [-1, 1], { timeout: 20, batch: 2 }),
    ),
    [[], "TimeoutError"],
  );
});

inBothModes(
  "stream() ends with what the generator returns",
  {},
  async (pool) => {
    const stream = pool.stream("returning", [{ total: 1 }]);
    assertEquals(await stream.next(), { value: 1, done: false });
    assertEquals(await stream.next(), { value: { total: 1 }, done: true });
    assertEquals(
      await Array.fromAsync(pool.stream("returning", ["function"])),
      [1],
    );
  },
);

inBothModes(
  "task() runs nothing until it is called, and obeys both signals",
  {},
  async (pool) => {
    const task = pool.task("scale", [2, 3]);
    assertThrows(() => pool.task("missing" as never, [] as never), TypeError);
    assertEquals(pool.stats.completed + pool.stats.queued, 0);
    await using local = new TaskPool({ concurrency: 2 });
    const service = new CompletionService<number>(local);
    service.submit(task);
    assertEquals([
      await local.submit(task),
      await (await service.take()).future,
    ], [6, 6]);

    const own = new AbortController();
    const first = local.submit(
      pool.task("untilCancelled", [-1], { signal: own.signal }),
    );
    const second = local.submit(pool.task("untilCancelled", [-1]));
    await until(() => pool.stats.running === 2);
    own.abort("own");
    assertEquals(await failureOf(first), "own");
    second.cancel();
    await assertRejects(() => second.get(), CancellationError);
    await until(() => pool.stats.cancelled === 2);
  },
);

inBothModes(
  "WorkerPool.map() moves a result that follows a plain one in its batch",
  {},
  async (pool) => {
    assertEquals(
      await Array.fromAsync(pool.map("moveOdd", upTo(4), { batch: 4 })),
      [null, new Uint8Array([1]), null, new Uint8Array([3])],
    );
  },
);

test("WorkerPool.map() runs a batch once that ends while it is being submitted", async () => {
  await using pool = new WorkerPool(tasks, { size: 1 });
  const count = words(1);
  // The pool reads results as it adds every 2048th call.
  await Promise.all(upTo(2000).map((i) => pool.submit("tally", [i, count])));
  count[0] = 0;
  // Waking the worker takes as long as the batch, as if this thread had lost its core there.
  const { wakeFor } = Supervisor.prototype;
  Supervisor.prototype.wakeFor = function () {
    wakeFor.call(this, 1);
    const end = performance.now() + 50;
    while (!this.active[0].results.refresh() && performance.now() < end);
  };
  try {
    const options = { batch: 2, buffer: 1, args: [count] as [typeof count] };
    await Array.fromAsync(pool.map("tally", upTo(200), options));
  } finally {
    Supervisor.prototype.wakeFor = wakeFor;
  }
  assertEquals(count[0], 200);
});
