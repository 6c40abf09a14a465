import {
  assert,
  assertEquals,
  assertMatch,
  assertStringIncludes,
} from "@std/assert";
import { dump } from "../../diagnostics/mod.ts";
import {
  BlockingQueue,
  KeyedLock,
  ReentrantLock,
  TaskPool,
  WorkerPool,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { tasks } from "./_tasks.ts";

test("dump shows waits, holds and tasks of this thread, and forgets those that end", async () => {
  const queue = new BlockingQueue<number>(1, { name: "jobs" });
  const keys = new KeyedLock({ name: "users" });
  const pool = new TaskPool({ concurrency: 1 });
  pool.submit(function consume() {
    return keys.withLock("ann", () => queue.take());
  });
  pool.submit(function later() {});
  await until(() => keys.size === 1);
  const behind = keys.withLock("ann", () => {});

  const state = await dump();
  const ANN = 'key "ann" of KeyedLock "users"';
  assertEquals(
    state.threads[0].waits.map((
      { task, primitive, holds },
    ) => [task, primitive, holds]).sort(),
    [[undefined, ANN, []], ["consume", 'BlockingQueue "jobs"', [ANN]]],
  );
  assertEquals(
    state.executors[0].tasks.map(({ name, state }) => [name, state]),
    [
      ["consume", "waiting"],
      ["later", "queued"],
    ],
  );
  assertMatch(
    String(state),
    /task "consume" has waited for \d+ m?s to take from BlockingQueue "jobs" at dump_test.ts:\d+/,
  );
  assertEquals(Deno.inspect(state), String(state));
  assertEquals(structuredClone(state).threads, state.threads);

  await queue.put(1);
  await Promise.all([behind, pool[Symbol.asyncDispose]()]);
  assertEquals(
    String(await dump()),
    "The main thread:\n  has no wait in this library",
  );
});

test("dump shows a cycle", async () => {
  const [a, b] = [
    new ReentrantLock({ name: "A" }),
    new ReentrantLock({ name: "B" }),
  ];
  const stop = new AbortController();
  const ended = Promise.allSettled(
    [[a, b], [b, a]].map(([outer, inner]) =>
      outer.withLock(() => inner.withLock(() => {}, { signal: stop.signal }))
    ),
  );
  await until(() => a.queueLength + b.queueLength === 2);
  const { cycles, threads } = await dump();
  assertEquals(cycles.map((cycle) => cycle.length), [2]);
  assertEquals(threads[0].waits.map(({ heldBy }) => heldBy), [[
    "the main thread",
  ], ["the main thread"]]);
  stop.abort();
  await ended;
});

test("dump covers a worker that spins, one that blocks and one that awaits", async () => {
  await using pool = new WorkerPool(tasks, { size: 3 });
  const lock = new ReentrantLock({ name: "L" });
  pool.submit("spin", [lock]);
  await until(() => lock.isLocked);
  pool.submit("touchSync", [lock]);
  pool.submit("touch", [lock]);
  pool.submit("touch", [lock]);
  await until(() => lock.queueLength === 2);
  const state = await dump();
  pool.shutdownNow();

  const [{ tasks: dumped, running, queued }] = state.executors;
  assertEquals([running, queued], [3, 1]);
  assertEquals(dumped.map(({ name, state }) => `${name} ${state}`), [
    "spin running",
    "touchSync waiting",
    "touch waiting",
    "touch queued",
  ]);
  const [spinner, blocked] = dumped.map(({ thread }) =>
    state.threads.find(({ name }) => name === thread)!
  );
  assertEquals(spinner.holds.map(({ lock }) => lock), ['ReentrantLock "L"']);
  assert(blocked.waits[0].isBlocking && blocked.waits[0].age >= 250);
  assertEquals(blocked.waits[0].heldBy, [spinner.name]);
  assertStringIncludes(blocked.waits[0].at!, "_tasks.ts:");
});
