import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertRejects,
  assertStringIncludes,
  assertThrows,
} from "@std/assert";
import {
  CyclicBarrier,
  DeadlockError,
  ReadWriteLock,
  ReentrantLock,
  TimeoutError,
  WorkerPool,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { deno, start } from "../_support/project.ts";
import { GUESSED, HANG_NAMES, LOCAL } from "./_programs.ts";
import { sleep, tasks } from "./_tasks.ts";

const RUN = [
  "run",
  "-A",
  "--v8-flags=--expose-gc",
  "tests/diagnostics/_programs.ts",
];

const pair =
  () => [new ReentrantLock({ name: "A" }), new ReentrantLock({ name: "B" })];

async function failuresOf(outcomes: PromiseLike<unknown>[]) {
  return (await Promise.allSettled(outcomes))
    .filter((outcome) => outcome.status === "rejected").map(({ reason }) =>
      reason
    );
}

test("At an exit, one waiter of each cycle gets a DeadlockError", async () => {
  const { stdout, stderr } = await deno([...RUN, "exit"]);
  const errors = stdout.trim().split("\n").map((line) => JSON.parse(line));
  assertEquals(
    errors.map(([name]) => name).sort(),
    Object.keys({ ...LOCAL, ...GUESSED }).sort(),
  );
  for (const [name, error] of errors) {
    assertMatch(error, /^DeadlockError: Cannot lock .* as it is in a deadlock/);
    for (const end of name === "ownGuard" ? "A" : "AB") {
      assertStringIncludes(error, `"${name} ${end}"`);
    }
  }
  assertMatch(stderr, /^Possible deadlock: every place in a TaskPool/);
});

test("Waits that are in no cycle let the process exit in silence", async () => {
  assertEquals(await deno([...RUN, "no cycle"]), { stdout: "", stderr: "" });
});

// One test, so that the programs wait out their five seconds together.
test(
  "A suspicion that stands is reported once, and a correct program prints nothing",
  async () => {
    await using server = start(Deno.execPath(), [...RUN, "server"]);
    await using caller = start(Deno.execPath(), [...RUN, "callSync"]);
    await using awaited = start(Deno.execPath(), [...RUN, "await"]);
    await using byHand = start(Deno.execPath(), [...RUN, "guess", "byHand"]);
    await using own = start(Deno.execPath(), [...RUN, "guess", "ownGuard"]);
    assertEquals(await deno([...RUN, "correct"]), { stdout: "", stderr: "" });

    await server.printed(/Still serving/);
    const messages = () =>
      server.output().split(/^(?=Possible)/m).filter((text) =>
        text.startsWith("Possible")
      );
    await until(() => messages().length >= HANG_NAMES.length, 10_000).catch(
      () => {},
    );
    assertEquals(messages().length, HANG_NAMES.length, server.output());
    const expected: Record<string, RegExp> = {
      stream:
        /disposal of a WorkerPool.*\n {2}task "count" on worker \d+ is a stream that nobody reads.*\n.*TaskScope.*gracePeriod/,
      fullQueue:
        /task "fill" on worker \d+ waits to put to BlockingQueue "fullQueue" at _tasks.ts:\d+/,
      localQueue:
        /task "produce" on the main thread waits to put to BlockingQueue "localQueue"/,
      reserve:
        /task "feed" on the main thread waits to reserve capacity in a TaskPool at _programs.ts:\d+/,
      forks:
        /TaskScope "forks".*\n {2}task "parent" waits for task "child", which is queued/,
      starve:
        /TaskPool.*\n {2}task "starve A" waits for task "starve B".*\n {2}task "starve B" waits for a task, which is queued/,
    };
    for (const name of HANG_NAMES) {
      const isAbout = (text: string) =>
        expected[name]?.test(text) ??
          (text.includes(`"${name} A"`) && text.includes(`"${name} B"`) &&
            /\.ts:\d+/.test(text));
      assertEquals(
        messages().filter(isAbout).length,
        1,
        `${name}: ${server.output()}`,
      );
    }

    await caller.printed(
      /blocks to call the task "touch" of a WorkerPool at _programs.ts:\d+/,
    );
    assertMatch(
      caller.output(),
      /task "touch" on worker 1 waits to lock ReentrantLock "caller's"/,
    );
    await byHand.printed(/may hold ReentrantLock "byHand A"/);
    await own.printed(
      /may hold ReentrantLock "ownGuard A" and waits to lock ReentrantLock "ownGuard A" at _programs.ts:\d+/,
    );
    for (const guess of [byHand, own]) {
      assertMatch(guess.output(), /^A minute passes/);
      assert(!guess.output().includes("busy"), guess.output());
    }
    await awaited.status;
    assertMatch(
      awaited.output(),
      /^Possible deadlock.*\n.*"awaited A".*\n.*"awaited A"/,
    );
  },
  60_000,
);

test("A timeout names its cycle, and does not advise re-entry", async () => {
  const [a, b] = pair();
  const nest = (outer: ReentrantLock, inner: ReentrantLock) =>
    outer.withLock(() => inner.withLock(() => {}, { timeout: 5 }));
  const [error] = await failuresOf([nest(a, b), nest(b, a)]);
  assertInstanceOf(error, TimeoutError);
  assertMatch(
    error.message,
    /^Cannot lock ReentrantLock "B" within 5 ms as it is in a deadlock:(\n {2}a task on the main thread holds .* at no_setup_test.ts:\d+){2}$/,
  );
});

test("A timeout names a cycle of guards that were declared with using", async () => {
  const [a, b] = pair();
  async function nest(outer: ReentrantLock, inner: ReentrantLock) {
    using _outer = await outer.lock();
    using _inner = await inner.lock({ timeout: 5 });
  }
  const [error] = await failuresOf([nest(a, b), nest(b, a)]);
  assertMatch(
    error.message,
    /it is in a deadlock:(\n {2}a task on the main thread holds .* at no_setup_test.ts:\d+){2}$/,
  );
});

test("A timeout behind the caller's own guard advises re-entry", async () => {
  const [a] = pair();
  using guard = await a.lock();
  await assertRejects(
    () => a.withLock(() => {}, { timeout: 5 }),
    TimeoutError,
    "pass { owner: guard }",
  );
  assertEquals(await a.withLock(() => a.holdCount, { owner: guard }), 2);
});

test("A guard's dispose method releases once, however often it is read", async () => {
  const [a] = pair();
  const guard = await a.lock();
  {
    using _first = guard;
    using _second = guard;
  }
  using _next = await a.lock();
  guard[Symbol.dispose]();
  assertEquals(a.holdCount, 1);
});

test("A guard's dispose method can be replaced", async () => {
  const [a] = pair();
  const guard = await a.lock();
  guard[Symbol.dispose] = () => {};
  {
    using _kept = guard;
  }
  assert(a.isLocked);
  guard.unlock();
});

test("A timeout that is in no cycle names none", async () => {
  const [a, b] = pair();
  using _guard = await b.lock();
  const nested = a.withLock(() => b.withLock(() => {}, { timeout: 5 }));
  const queued = a.withLock(() => {});
  await assertRejects(
    () => nested,
    TimeoutError,
    "as it is held by this thread",
  );
  await queued;
});

for (const task of ["nest", "nestSync"] as const) {
  test(`A timeout names a cycle across workers (${task})`, async () => {
    await using pool = new WorkerPool(tasks, { size: 2 });
    const [a, b] = pair();
    const both = new CyclicBarrier(2);
    const [error] = await failuresOf([
      pool.submit(task, [a, b, both, 2500]),
      pool.submit("nest", [b, a, both]),
    ]);
    assertInstanceOf(error, TimeoutError);
    assertMatch(
      error.message,
      /deadlock:\n {2}task "nest" on worker \d+ holds ReentrantLock "B"/,
    );
  });
}

test("A cycle of blocked threads through read holds fails one of them", async () => {
  await using pool = new WorkerPool(tasks, { size: 2 });
  const [a, b] = [
    new ReadWriteLock({ name: "A" }),
    new ReadWriteLock({ name: "B" }),
  ];
  const both = new CyclicBarrier(2);
  const errors = await failuresOf([
    pool.submit("nestSync", [a, b, both]),
    pool.submit("nestSync", [b, a, both]),
  ]);
  assertEquals(errors.length, 1);
  assertInstanceOf(errors[0], DeadlockError);
  for (const name of "AB") {
    assertStringIncludes(
      errors[0].message,
      `holds ReadWriteLock "${name}" for reading`,
    );
  }
});

test("A writer that came just after a reader does not close a cycle through it", async () => {
  await using pool = new WorkerPool(tasks, { size: 3 });
  const [held, lock] = [new ReentrantLock(), new ReadWriteLock()];
  const all = new CyclicBarrier(4);
  const blocked = failuresOf([
    pool.submit("nestSync", [lock, held, all]),
    pool.submit("readBehindWriter", [held, lock, all]),
    pool.submit("writeThird", [lock, all]),
  ]);
  await all.await();
  const controller = new AbortController();
  const { signal } = controller;
  const first = failuresOf([lock.writeLock.lock({ timeout: 60_000, signal })]);
  await until(() => lock.queueLength === 3);
  // Long enough for a cycle of blocked threads to be failed.
  await sleep(1000);
  controller.abort();
  await first;
  assertEquals(await blocked, []);
});

test("callSync of a task that blocks on the caller's lock is a DeadlockError", async () => {
  await using pool = new WorkerPool(tasks, { size: 1 });
  const [a] = pair();
  using _guard = a.lockSync();
  const { message } = assertThrows(
    () => pool.callSync("touchSync", [a]),
    DeadlockError,
  );
  assertStringIncludes(
    message,
    'holds ReentrantLock "A" and blocks to call the task "touchSync"',
  );
});

test("callSync behind a task that blocks on the caller's lock fails one of the two", async () => {
  await using pool = new WorkerPool(tasks, { size: 1 });
  const [a, b] = pair();
  const guard = a.lockSync();
  const first = pool.submit("touchSync", [a]);
  first.catch(() => {});
  await until(() => a.queueLength === 1);
  const second = (async () => await pool.callSync("touchSync", [b]))();
  guard.unlock();
  const errors = await failuresOf([first, second]);
  assert(
    errors.length === 1 && errors[0] instanceof DeadlockError,
    String(errors),
  );
});

test("callSync with a timeout names the cycle", async () => {
  await using pool = new WorkerPool(tasks, { size: 1 });
  await pool.ready();
  const [a] = pair();
  using _guard = a.lockSync();
  assertThrows(
    () => pool.callSync("touch", [a], { timeout: 700 }),
    TimeoutError,
    "it is in a deadlock",
  );
});
