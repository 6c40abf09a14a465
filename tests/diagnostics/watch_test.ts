import {
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertRejects,
  assertThrows,
} from "@std/assert";
import {
  watch,
  type WatchOptions,
  type WatchReport,
} from "../../diagnostics/mod.ts";
import {
  CyclicBarrier,
  DeadlockError,
  KeyedLock,
  ReentrantLock,
  withoutLocks,
  WorkerPool,
} from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { deno } from "../_support/project.ts";
import { LOCAL } from "./_programs.ts";
import { sleep, tasks } from "./_tasks.ts";

const pair =
  () => [new ReentrantLock({ name: "A" }), new ReentrantLock({ name: "B" })];

function watching(options: WatchOptions) {
  const reports: WatchReport[] = [];
  return {
    ...watch({ ...options, onReport: (report) => reports.push(report) }),
    of: (kind: WatchReport["kind"]) =>
      reports.filter((report) => report.kind === kind).map(({ message }) =>
        message
      ),
    reports,
  };
}

/** A watch keeps nothing alive, so something else has to. */
function keepAlive() {
  const timer = setInterval(() => {}, 1000);
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

test("watch gives a guard to no task that its holder does not await", async () => {
  using seen = watching({ lockOrder: true });
  const [a, b] = pair();
  await b.withLock(() => a.withLock(() => {}));
  const started: Promise<void>[] = [];
  {
    using _guard = await a.lock();
    const asked = Promise.withResolvers<void>();
    setTimeout(function background() {
      started.push(b.withLock(() => {}));
      asked.resolve();
    });
    await asked.promise;
  }
  await Promise.all(started);
  await sleep(50);
  assertEquals(seen.reports, []);
});

test("watch reports a long hold and a long wait once each", async () => {
  using seen = watching({ after: 40 });
  const [a] = pair();
  const guard = await a.lock();
  const waiting = a.withLock(() => {});
  await until(() => seen.reports.length === 2);
  await sleep(60);
  guard.unlock();
  await waiting;
  assertEquals(seen.reports.length, 2);
  assertMatch(
    seen.of("long hold")[0],
    /the main thread has held ReentrantLock "A" for .*, since watch_test.ts:\d+$/,
  );
  assertMatch(
    seen.of("long wait")[0],
    /to lock ReentrantLock "A" at watch_test.ts:\d+\n {2}the main thread holds it/,
  );
});

test("watch reports long holds and waits on workers, also on one that started before it", async () => {
  await using pool = new WorkerPool(tasks, { size: 2 });
  await pool.submit("touch", [new ReentrantLock()]);
  using seen = watching({ after: 100 });
  const [a] = pair();
  pool.submit("spin", [a]);
  await until(() => a.isLocked);
  pool.submit("touchSync", [a]);
  await until(() =>
    seen.of("long wait").length > 0 && seen.of("long hold").length > 0
  );
  pool.shutdownNow();
  assertMatch(
    seen.of("long wait")[0],
    /task "touchSync" on worker \d+ .* at _tasks.ts:\d+/,
  );
  assertMatch(seen.of("long hold")[0], /worker \d+ has held ReentrantLock "A"/);
});

for (const [name, hang] of Object.entries(LOCAL)) {
  test(`watch breaks a deadlock (${name})`, async () => {
    using _alive = keepAlive();
    using seen = watching({ after: 40, breakDeadlocks: true });
    await assertRejects(() => hang(name), DeadlockError, `"${name} A"`);
    assertEquals(seen.of("deadlock").length, 1);
  });
}

test("watch breaks a deadlock of guards on one thread", async () => {
  using _alive = keepAlive();
  using _watch = watching({ after: 40, breakDeadlocks: true });
  const [a, b] = pair();
  async function nest(outer: ReentrantLock, inner: ReentrantLock) {
    using _outer = await outer.lock();
    using _inner = await inner.lock();
  }
  const outcomes = await Promise.allSettled([nest(a, b), nest(b, a)]);
  assertEquals(outcomes.map(({ status }) => status).sort(), [
    "fulfilled",
    "rejected",
  ]);
});

test("watch breaks a deadlock across workers, one of them blocked", async () => {
  using seen = watching({ after: 100, breakDeadlocks: true });
  await using pool = new WorkerPool(tasks, { size: 2 });
  const [a, b] = pair();
  const both = new CyclicBarrier(2);
  const failures = (await Promise.allSettled([
    pool.submit("nest", [a, b, both]),
    pool.submit("nestSync", [b, a, both]),
  ])).filter((outcome) => outcome.status === "rejected");
  assertEquals(failures.length, 1);
  assertInstanceOf(failures[0].reason, DeadlockError);
  assertEquals(seen.of("deadlock").length, 1);
});

test("watch finds opposite orders in every form of acquire, once", async () => {
  const forms = [
    (a: ReentrantLock, b: ReentrantLock) =>
      a.withLock(() => b.withLock(() => {})),
    (a: ReentrantLock, b: ReentrantLock) =>
      a.withLockSync(() => b.withLockSync(() => {})),
    async (a: ReentrantLock, b: ReentrantLock) => {
      using _a = await a.lock();
      using _b = await b.lock();
    },
  ];
  for (const nest of forms) {
    using seen = watching({ lockOrder: true });
    const [a, b] = pair();
    await nest(a, b);
    await nest(a, b);
    assertEquals(seen.reports, []);
    await nest(b, a);
    await nest(b, a);
    assertEquals(seen.reports.length, 1);
    assertMatch(
      seen.of("lock order")[0],
      /"B" at watch_test.ts:\d+ while it held ReentrantLock "A"\n.*"A" at/,
    );
  }
});

test("watch finds opposite orders across threads, and among keys", async () => {
  using seen = watching({ lockOrder: true });
  const [a, b] = pair();
  {
    await using pool = new WorkerPool(tasks, { size: 1 });
    await pool.submit("inOrder", [a, b]);
  }
  await b.withLock(() => a.withLock(() => {}));
  const keys = new KeyedLock();
  await keys.withLock("x", () => keys.withLock("y", () => {}));
  await keys.withLock("y", () => keys.withLock("x", () => {}));
  assertEquals(seen.of("lock order").length, 2);
});

test("watch finds no fault in re-entry, tryLock, withLocks or guards of separate tasks", async () => {
  using seen = watching({ lockOrder: true });
  const [a, b] = pair();
  await a.withLock(() => b.withLock(() => a.withLock(() => {})));
  await b.withLock(() => a.tryLock()!.unlock());
  const keys = new KeyedLock();
  await keys.withLocks(["x", "y"], () => {});
  await keys.withLocks(["y", "x"], () => {});
  async function holdB() {
    using _guard = await b.lock();
    await sleep(10);
  }
  const holding = holdB();
  await sleep(1);
  await a.withLock(() => {});
  await holding;
  assertEquals(seen.reports, []);
});

test("watch reports a nested hold that outlasts its parent, and not its two cures", async () => {
  using seen = watching({});
  const [a] = pair();
  const child = () => a.withLock(() => sleep(5));
  let background: Promise<unknown> | undefined;
  await a.withLock(() => child());
  await a.withLock(() => void (background = withoutLocks(child)));
  await background;
  assertEquals(seen.reports, []);
  await a.withLock(() => void (background = child()));
  await background;
  assertEquals(seen.reports.length, 1);
  assertMatch(
    seen.of("escaped hold")[0],
    /ReentrantLock "A" at watch_test.ts:\d+ re-entered the withLock\(\) at watch_test.ts:\d+/,
  );
});

test("A watch that is disposed reports nothing, and leaves another one on", async () => {
  const first = watching({ lockOrder: true });
  using second = watching({ lockOrder: true });
  first[Symbol.dispose]();
  first[Symbol.dispose]();
  const [a, b] = pair();
  await a.withLock(() => b.withLock(() => {}));
  await b.withLock(() => a.withLock(() => {}));
  assertEquals([first.reports.length, second.reports.length], [0, 1]);
});

test("watch never keeps the process alive", async () => {
  const program =
    'import { watch } from "./diagnostics/mod.ts"; watch({ after: 10 })';
  assertEquals(await deno(["eval", program]), { stdout: "", stderr: "" });
});

test("watch refuses bad options", () => {
  assertThrows(() => watch({ after: -1 }), RangeError, "after");
  for (const name of ["after", "breakDeadlocks", "lockOrder", "onReport"]) {
    assertThrows(() => watch({ [name]: "yes" }), TypeError, name);
  }
});
