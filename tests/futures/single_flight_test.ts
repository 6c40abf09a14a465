import { AsyncLocalStorage } from "node:async_hooks";
import {
  assert,
  assertEquals,
  assertFalse,
  assertRejects,
  assertStrictEquals,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import {
  CompletableFuture,
  DeadlockError,
  ReentrantLock,
  SingleFlight,
  type Task,
  TimeoutError,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import {
  errorOf,
  manualTask,
  microtasks,
  script,
  turn,
  unhandledDuring,
  untilAborted,
  watchedSignal,
} from "./support.ts";

test("SingleFlight shares one run for each key, and keeps no outcome", async () => {
  const flight = new SingleFlight<string, number>();
  let runs = 0;
  const count = () => ++runs;
  const calls = ["a", "b", "a"].map((key) => flight.run(key, count));
  assertEquals([flight.size, new Set(calls).size], [2, 3]);
  assertEquals([await Promise.all(calls), flight.size], [[1, 2, 1], 0]);
  const boom = new Error("boom");
  const failing = [1, 2].map(() =>
    errorOf(flight.run("a", () => {
      throw boom;
    }))
  );
  for (const error of failing) assertStrictEquals(await error, boom);
  assertEquals(await flight.run("a", count), 3);
});

type Leaver = (
  future: CompletableFuture<string>,
  abort: () => void,
  time: FakeTime,
) => unknown;
const LEAVERS: Record<string, Leaver> = {
  "cancel": (future) => future.cancel(),
  "an upstream cancel": (future) => future.copy().cancel({ upstream: true }),
  "complete": (future) => future.complete("by hand"),
  "orTimeout": (future, _, time) => (future.orTimeout(1), time.tick(1)),
  "its signal": (_, abort) => abort(),
  "its timeout": (_, __, time) => time.tick(100),
};

for (const [how, leave] of Object.entries(LEAVERS)) {
  for (const isAlone of [false, true]) {
    test(`SingleFlight lets ${isAlone ? "the last" : "one"} caller leave by ${how}`, async () => {
      using time = new FakeTime();
      const flight = new SingleFlight<string, string>();
      const { signal, listeners, abort } = watchedSignal();
      const task = manualTask();
      const leaving = flight.run("key", task, { signal, timeout: 100 });
      const staying = isAlone ? undefined : flight.run("key", task);
      const own = await task.started;
      if (how.includes("imeout")) leaving.catch(() => {});
      leave(leaving, abort, time);
      assertEquals([leaving.isDone, own.aborted, flight.size], [
        true,
        isAlone,
        isAlone ? 0 : 1,
      ]);
      assertFalse(listeners.size > 0 || time.next());
      task.finish("value");
      assertEquals(await staying, isAlone ? undefined : "value");
    });
  }
}

test("SingleFlight starts a new run for a caller that comes as the last one leaves", async () => {
  const flight = new SingleFlight<string, string>();
  const [old, fresh] = [manualTask(), manualTask()];
  const first = flight.run("key", old);
  let next!: CompletableFuture<string>;
  const signal = await old.started;
  signal.onabort = () => next = flight.run("key", fresh);
  first.cancel();
  old.fail(signal.reason);
  await turn();
  const later = flight.run("key", fresh);
  assertFalse(next.isDone || (await fresh.started).aborted);
  fresh.finish("fresh");
  assertEquals([await next, await later, fresh.runs], ["fresh", "fresh", 1]);
});

test("SingleFlight fails a task that asks for its own key, by any way", async () => {
  const [flight, second] = [new SingleFlight(), new SingleFlight()];
  const ask = () => flight.run("key", () => "unreached");
  const ways: Task<unknown>[] = [
    ask,
    () => turn().then(ask),
    () => CompletableFuture.supplyAsync(ask),
    () => flight.run("other", () => turn().then(ask)),
    () => second.run("key", ask),
  ];
  for (const task of ways) {
    await assertRejects(() => flight.run("key", task), DeadlockError, '"key"');
  }
  const crossing = [["a", "b"], ["b", "a"]].map(([own, other]) =>
    errorOf(flight.run(own, () => turn().then(() => flight.run(other, turn))))
  );
  for (const error of crossing) assert(await error instanceof DeadlockError);
  assertEquals(flight.size + second.size, 0);
});

test("SingleFlight lets tasks share other keys, and ask for their own once they have ended", async () => {
  const flight = new SingleFlight<number, number>();
  let runs = 0;
  const fibonacci = (n: number): CompletableFuture<number> =>
    flight.run(n, async () => {
      runs++;
      if (n < 2) return n;
      const [a, b] = await Promise.all([fibonacci(n - 1), fibonacci(n - 2)]);
      return a + b;
    });
  assertEquals([await fibonacci(30), runs], [832_040, 31]);
  let again!: Promise<number>;
  await flight.run(
    0,
    () => (again = turn().then(() => flight.run(0, () => 2)), 1),
  );
  assertEquals(await again, 2);
});

test("SingleFlight runs a task in its first caller's async context, with none of its locks", async () => {
  const [storage, lock] = [
    new AsyncLocalStorage<string>(),
    new ReentrantLock(),
  ];
  const look = () => [storage.getStore(), lock.tryLock()];
  const seen = await lock.withLock(() =>
    storage.run("first", () => new SingleFlight().run("key", look))
  );
  assertEquals(seen, ["first", undefined]);
});

test("SingleFlight reports a failure that a caller does not observe, and refuses bad arguments", async () => {
  const flight = new SingleFlight();
  const reasons = await unhandledDuring(() => {
    flight.run("failing", () => Promise.reject("boom"));
    flight.run("left", untilAborted).cancel();
  });
  assertEquals(reasons, ["boom"]);
  const task = manualTask();
  const refused = flight.run("key", task, {
    signal: AbortSignal.abort("early"),
  });
  assertEquals(await errorOf(refused), "early");
  assertThrows(() => flight.run("key", 1 as never), TypeError, "task");
  assertThrows(() => flight.run("key", task, { timeout: -1 }), RangeError);
  assertEquals([task.runs, flight.size], [0, 0]);
  await assertRejects(
    () => flight.run("key", untilAborted, { timeout: 0 }),
    TimeoutError,
  );
});

test("SingleFlight keeps nothing of finished runs, nor of callers that left a long one", async () => {
  const growth = await script(`
    const heap = () => (gc(), Deno.memoryUsage().heapUsed);
    const flight = new SingleFlight();
    const long = flight.run("long", () => new Promise(() => {}));
    const before = heap();
    for (let key = 0; key < 100_000; key++) {
      await flight.run(key, () => key);
      flight.run("long", () => {}).complete();
    }
    console.log(heap() - before);
    long.cancel();
  `);
  assert(Number(growth) < 1e6, growth);
});

test("SingleFlight follows a simple model, whatever happens in whatever order", async () => {
  const step = fc.record({
    op: fc.constantFrom("run", "run", "leave", "finish", "fail"),
    pick: fc.nat(),
  });
  const property = fc.asyncProperty(
    fc.array(step, { maxLength: 40, size: "max" }),
    async (steps) => {
      type Run = {
        key: number;
        task: ReturnType<typeof manualTask<string>>;
        isAborted: boolean;
      };
      const flight = new SingleFlight<number, string>();
      const runs: Run[] = [];
      const current = new Map<number, Run>();
      const callers: {
        run: Run;
        future: CompletableFuture<string>;
        seen?: unknown;
        due?: unknown;
      }[] = [];
      const waitingFor = (run: Run) =>
        callers.filter((caller) =>
          caller.run === run && caller.due === undefined
        );
      for (const [n, { op, pick }] of steps.entries()) {
        if (op === "run") {
          const [key, task] = [pick % 3, manualTask()];
          if (!current.has(key)) {
            runs.push({ key, task, isAborted: false });
            current.set(key, runs.at(-1)!);
          }
          const caller: typeof callers[0] = {
            run: current.get(key)!,
            future: flight.run(key, task),
          };
          caller.future.handle((value, error) =>
            caller.seen = caller.future.isCancelled ? "left" : value ?? error
          );
          callers.push(caller);
          assertEquals(task.runs, Number(caller.run.task === task));
        } else if (op === "leave") {
          const caller = callers.at(pick % callers.length);
          if (caller === undefined || caller.due !== undefined) continue;
          caller.future.cancel();
          caller.due = "left";
          if (waitingFor(caller.run).length === 0) {
            caller.run.isAborted = current.delete(caller.run.key);
          }
        } else if (runs.length > 0) {
          const run = runs[pick % runs.length];
          run.task[op](`${op} ${n}`);
          for (const caller of waitingFor(run)) caller.due = `${op} ${n}`;
          if (current.get(run.key) === run) current.delete(run.key);
        }
        await microtasks();
        assertEquals(flight.size, current.size);
        for (const { seen, due } of callers) assertEquals(seen, due);
        for (const run of runs) {
          assertEquals(
            (await run.task.started).aborted,
            run.isAborted,
          );
        }
      }
    },
  );
  await fc.assert(property, {
    seed: Number(Deno.env.get("SEED") ?? 1),
    numRuns: 200,
  });
});
