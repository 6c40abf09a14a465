import {
  assert,
  assertEquals,
  assertFalse,
  assertLessOrEqual,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import {
  type CompletableFuture,
  RejectedExecutionError,
  type Slot,
  TaskPool,
} from "../../mod.ts";
import { test } from "../_support/deadline.ts";
import { microtasks, watchedSignal } from "../futures/support.ts";

const often = <T>(arbitrary: fc.Arbitrary<T>, weight: number) => ({
  arbitrary,
  weight,
});

const action = fc.record({
  op: fc.oneof(
    often(fc.constant("submit"), 20),
    often(
      fc.constantFrom(
        "finish",
        "crash",
        "cancel",
        "complete",
        "abort",
        "reserve",
        "dispose",
        "tick",
        "wait",
      ),
      40,
    ),
    often(fc.constantFrom("shutdown", "shutdownNow"), 1),
  ),
  pick: fc.nat(),
  body: fc.constantFrom("returns", "throws", "waits", "heeds its signal"),
  timeout: fc.constantFrom(undefined, undefined, 0, 1, 3),
});

type Action = typeof action extends fc.Arbitrary<infer T> ? T : never;

async function run(concurrency: number, capacity: number, actions: Action[]) {
  using time = new FakeTime();
  const pool = new TaskPool({ concurrency, capacity });
  const accepted: {
    future: CompletableFuture<unknown>;
    runs: number;
    settled: number;
  }[] = [];
  const bodies = new Set<PromiseWithResolvers<unknown>>();
  const signals: ReturnType<typeof watchedSignal>[] = [];
  const slots: Slot[] = [];
  let reservations = 0;

  function runBody(kind: Action["body"], signal: AbortSignal) {
    if (kind === "returns") return "value";
    if (kind === "throws") throw new Error("thrown");
    const body = Promise.withResolvers();
    bodies.add(body);
    if (kind === "heeds its signal") {
      signal.onabort = () => body.reject(signal.reason);
    }
    return body.promise.finally(() => bodies.delete(body));
  }

  function submit({ body, timeout }: Action) {
    const [slot, watched] = [slots.pop(), watchedSignal()];
    const future: CompletableFuture<unknown> = pool.submit((signal) => {
      entry.runs += future.isDone ? Infinity : 1;
      return runBody(body, signal);
    }, { timeout, slot, signal: watched.signal });
    const entry = { future, runs: 0, settled: 0 };
    future.handle(() => entry.settled++);
    signals.push(watched);
    if (!future.isDone) accepted.push(entry);
    else {assert(
        slot === undefined || pool.isShutdown,
        "A reserved task was refused",
      );}
  }

  function reserve() {
    reservations++;
    pool.reserve()
      .then(
        (slot) => slots.push(slot),
        (error) => assert(error instanceof RejectedExecutionError),
      )
      .then(() => reservations--);
  }

  function checkCounts() {
    const { stats } = pool;
    assertEquals(Object.values(stats).reduce((a, b) => a + b), accepted.length);
    assertLessOrEqual(bodies.size, stats.running);
    assertLessOrEqual(stats.running, concurrency);
    assertLessOrEqual(stats.queued, capacity);
    assert(
      stats.queued === 0 || stats.running === concurrency,
      "A task waits beside a free place",
    );
    assertEquals(pool.isTerminated, pool.isShutdown && stats.running === 0);
  }

  for (const action of actions) {
    const any = <T>(items: T[]) => items.at(action.pick % items.length);
    const result = ({
      submit: () => submit(action),
      finish: () => any([...bodies])?.resolve("value"),
      crash: () => any([...bodies])?.reject(new Error("crashed")),
      cancel: () => any(accepted)?.future.cancel(),
      complete: () => any(accepted)?.future.complete("by hand"),
      abort: () => any(signals)?.abort(),
      reserve,
      dispose: () => slots.pop()?.[Symbol.dispose](),
      tick: () => time.tick(1),
      wait: microtasks,
      shutdown: () => pool.shutdown(),
      shutdownNow: () => pool.shutdownNow(),
    })[action.op]();
    if (action.op === "wait") await result;
    checkCounts();
  }

  pool.shutdown();
  for (
    let rounds = 0;
    rounds <= actions.length && !pool.isTerminated;
    rounds++
  ) {
    for (const body of bodies) body.resolve("value");
    await microtasks();
  }
  await microtasks();
  assert(pool.isTerminated);
  assert(accepted.every(({ runs, settled }) => runs <= 1 && settled === 1));
  const count = (matches: (future: CompletableFuture<unknown>) => boolean) =>
    accepted.filter(({ future }) => matches(future)).length;
  assertEquals(pool.stats, {
    queued: 0,
    running: 0,
    completed: count((future) => !future.isCompletedExceptionally),
    failed: count((future) =>
      future.isCompletedExceptionally && !future.isCancelled
    ),
    cancelled: count((future) => future.isCancelled),
  });
  assertEquals([bodies.size, reservations], [0, 0]);
  assertFalse(
    signals.some(({ listeners }) => listeners.size > 0) || time.next(),
  );
}

test("TaskPool settles each task once and leaves nothing, whatever happens in whatever order", async () => {
  await fc.assert(
    fc.asyncProperty(
      fc.integer({ min: 1, max: 3 }),
      fc.constantFrom(0, 2, Infinity),
      fc.array(action, { maxLength: 80, size: "max" }),
      run,
    ),
    { seed: Number(Deno.env.get("SEED") ?? 1), numRuns: 500 },
  );
});
