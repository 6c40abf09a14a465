import {
  assert,
  assertEquals,
  assertGreaterOrEqual,
  assertThrows,
} from "@std/assert";
import { FakeTime } from "@std/testing/time";
import * as fc from "fast-check";
import {
  BlockingQueue,
  CancellationError,
  DeadlockError,
  QueueClosedError,
  TimeoutError,
} from "../../mod.ts";
import { watchedSignal } from "../futures/support.ts";
import { startPool } from "./_pool.ts";
import {
  Aborted,
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  raise,
  sleep,
  test,
  thread,
  threads,
  times,
  until,
  wait,
  WAITER,
  words,
} from "./_support.ts";

type Queue = BlockingQueue<number>;

// deno-lint-ignore no-explicit-any
const bad = (value: unknown): any => value;

function queuesOf(...contents: number[][]) {
  return contents.map((values, index) => {
    const queue = new BlockingQueue<number>(64, { name: `q${index}` });
    for (const value of values) queue.offer(value);
    return queue;
  });
}

function takeAny(manner: Manner, ...queues: Queue[]) {
  return wait(manner, BlockingQueue, "takeAny", [queues]);
}

const lengths = (queues: Queue[]) => queues.map((queue) => queue.queueLength);

for (const kind of KINDS) {
  test(`BlockingQueue.takeAny() gives ${WAITER[kind]} one value, and leaves the others`, async () => {
    for (const index of [0, 1, 2]) {
      const queues = queuesOf([], [], []);
      const { done } = await new Line(queues[2]).add(kind, takeAny, ...queues);
      assertEquals(lengths(queues), [1, 1, 1]);
      queues[index].offer(7);
      assertEquals(await done, { index, value: 7 });
      assertEquals(lengths(queues), [0, 0, 0]);
    }
    const queues = queuesOf([], []);
    const { done } = await new Line(queues[1]).add(kind, takeAny, ...queues);
    queues.forEach((queue, index) => queue.offer(index));
    const { index, value } = await done;
    assertEquals([value, queues[1 - index].poll()], [index, 1 - index]);
  });

  test(`BlockingQueue.takeAny() fails for ${WAITER[kind]} only once all are closed`, async () => {
    for (const hasLastValue of [false, true]) {
      const queues = queuesOf([], [], []);
      queues[0].close();
      const waiter = await new Line(queues[2]).add(kind, takeAny, ...queues);
      queues[1].close();
      await sleep(5);
      assert(!waiter.isDone);
      if (hasLastValue) queues[2].offer(1);
      queues[2].close();
      if (hasLastValue) assertEquals(await waiter.done, { index: 2, value: 1 });
      else await fails(waiter.done, QueueClosedError, '"q0"', '"q2"');
      assertEquals(lengths(queues), [0, 0, 0]);
    }
  });

  for (const exit of EXITS) {
    test(`BlockingQueue.takeAny() forgets ${WAITER[kind]} after its ${exit}`, async () => {
      const queues = queuesOf([], []);
      const line = new Line(queues[1]);
      await (await line.addLeaver(kind, exit, takeAny, ...queues))();
      assertEquals(lengths(queues), [0, 0]);
      queues[0].offer(1);
      await sleep();
      assertEquals(queues[0].size, 1);
    });
  }

  test(`BlockingQueue.takeAny() wakes ${WAITER[kind]} from queues that different threads made`, async () => {
    const handle = await (await thread()).run(() =>
      new BlockingQueue(1).toHandle()
    );
    const queues = [...queuesOf([]), BlockingQueue.fromHandle<number>(handle)];
    for (const index of [0, 1]) {
      const { done } = await new Line(queues[1]).add(kind, takeAny, ...queues);
      queues[index].offer(7);
      assertEquals(await done, { index, value: 7 });
    }
  });
}

for (const blocking of [false, true]) {
  const title = `BlockingQueue.takeAny${blocking ? "Sync" : ""}()`;

  test(`${title} takes from full queues in turn, whatever is taken in between`, async () => {
    const full = () => queuesOf(...times(3, () => times(9, (value) => value)));
    const [queues, others] = [full(), full().slice(0, 2)];
    const taken = [];
    for (let i = 0; i < 6; i++) {
      taken.push((await takeAny({ blocking }, ...queues)).index);
      await takeAny({ blocking }, ...others);
    }
    assertEquals(taken, [0, 1, 2, 0, 1, 2]);
  });

  test(`${title} carries undefined, and takes a queue that is listed twice`, async () => {
    const [queue] = queuesOf([bad(undefined), 2]);
    assertEquals(await takeAny({ blocking }, queue, queue), {
      index: 0,
      value: undefined,
    });
    assertEquals(queue.size, 1);
  });

  test(`${title} times out by name, and never early`, async () => {
    for (const isShared of [false, true]) {
      for (const timeout of [0, 10]) {
        const queues = queuesOf([], [], [], [], [], []);
        if (isShared) queues[1].toHandle();
        const start = performance.now();
        const waiter = takeAny({ blocking, timeout }, ...queues);
        await fails(waiter, TimeoutError, '"q3" and 2 more', `${timeout} ms`);
        assertGreaterOrEqual(performance.now() - start, timeout - 1);
        assertEquals(lengths(queues), [0, 0, 0, 0, 0, 0]);
      }
    }
  });

  test(`${title} refuses bad arguments at the call, and takes nothing`, async () => {
    const queues = queuesOf([1]);
    const call = (queues: unknown, options?: unknown) => () =>
      BlockingQueue[blocking ? "takeAnySync" : "takeAny"](
        bad(queues),
        bad(options),
      );
    assertThrows(call(queues[0]), TypeError, "must be an array");
    assertThrows(call([...queues, {}]), TypeError, "queues[1]");
    assertThrows(call([]), RangeError, "empty");
    assertThrows(call(queues, { timeout: -1 }), RangeError, "timeout");
    assertThrows(call(queues, 5), TypeError, "options");
    const abort = words();
    raise(abort);
    await fails(
      blocking
        ? takeAny({ blocking, abort }, ...queues)
        : BlockingQueue.takeAny(queues, {
          signal: AbortSignal.abort(new Aborted()),
        }),
      Aborted,
    );
    assertEquals(queues[0].size, 1);
  });

  for (const end of ["cancel()", "shutdownNow()"]) {
    test(`${title} in a task ends on ${end}`, async () => {
      await using workers = startPool();
      const queues = queuesOf([], []);
      const done = workers.run(
        (task, queues, blocking, end) =>
          BlockingQueue[blocking ? "takeAnySync" : "takeAny"](queues, {
            signal: end === "cancel()" ? task.signal : undefined,
          }),
        queues,
        blocking,
        end,
      );
      await until(() => queues[1].queueLength === 1);
      if (end === "cancel()") done.cancel();
      else workers.pool.shutdownNow();
      await fails(done, CancellationError);
      await until(() => lengths(queues).join() === "0,0");
    });
  }
}

test("BlockingQueue.takeAny() leaves no listener or timer, and follows a fake clock", async () => {
  for (const end of ["put", "close", "abort", "timeout"]) {
    using time = new FakeTime();
    const queues = queuesOf([], []);
    queues[0].toHandle();
    const { signal, listeners, abort } = watchedSignal();
    const waiter = BlockingQueue.takeAny(queues, { signal, timeout: 1000 });
    time.tick(999);
    if (end === "put") queues[1].offer(1);
    else if (end === "close") queues.forEach((queue) => queue.close());
    else if (end === "abort") abort(new Aborted());
    else time.tick(1);
    const outcome = await waiter.then(() => "put", (error) => error.name);
    assert(outcome.toLowerCase().includes(end), outcome);
    assertEquals([listeners.size, time.next()], [0, false]);
    assertEquals(lengths(queues), [0, 0]);
  }
});

test("BlockingQueue.takeAny() loses no value when an abort races a put", async () => {
  for (let delay = 0; delay < 8; delay++) {
    const queues = queuesOf([], []);
    const controller = new AbortController();
    const racer = BlockingQueue.takeAny(queues, { signal: controller.signal })
      .then(({ value }) => value, () => queues[1].poll());
    queues[1].offer(7);
    for (let i = 0; i < delay; i++) await 0;
    controller.abort();
    assertEquals([await racer, queues[1].size], [7, 0]);
  }
});

test("BlockingQueue.takeAny() keeps its place among a thread's takes", async () => {
  const queues = queuesOf([], []);
  const any = () => BlockingQueue.takeAny(queues).then(({ value }) => value);
  const all = [queues[1].take(), any(), queues[1].take()];
  for (const value of [1, 2, 3, 4]) queues[1].offer(value);
  assertEquals(await Promise.all([...all, any()]), [1, 2, 3, 4]);
});

test("BlockingQueue.takeAnySync() will not block for ever where no other thread can help", async () => {
  const queues = queuesOf([], []);
  const block = () => BlockingQueue.takeAnySync(queues);
  assertThrows(block, DeadlockError, '"q1"');
  const closed = (await thread()).run((queue) => {
    while (queue.queueLength === 0);
    queue.close();
  }, queues[0]);
  assertThrows(block, DeadlockError, "only this thread has the open ones");
  await closed;
  assertEquals(lengths(queues), [0, 0]);
});

for (const mode of ["workers", "inline"] as const) {
  test(`BlockingQueue.takeAny() merges what tasks put, with mode "${mode}"`, async () => {
    await using workers = startPool({ mode });
    const queues = queuesOf([], []);
    const put = (_: unknown, queue: Queue) => queue.put(1);
    const done = queues.map((queue) => workers.run(put, queue));
    const block = () => BlockingQueue.takeAnySync(queues, { timeout: 30_000 });
    const taken = [];
    if (mode === "workers") taken.push(block());
    else assertThrows(block, DeadlockError, "inline");
    while (taken.length < 2) taken.push(await BlockingQueue.takeAny(queues));
    assertEquals(taken.map(({ index }) => index).sort(), [0, 1]);
    await Promise.all(done);
  });
}

test("BlockingQueue.takeAny() delivers each value once among threads", async () => {
  const queues = times(3, () => new BlockingQueue<number>(2));
  const consume = async (blocking: boolean, ...queues: Queue[]) => {
    const values: number[] = [];
    for (;;) {
      try {
        const taken = await wait({ blocking }, BlockingQueue, "takeAny", [
          queues,
        ]);
        values.push(taken.value);
      } catch (error) {
        if ((error as Error).name === "QueueClosedError") return values;
        throw error;
      }
    }
  };
  const [first, second, third] = await threads(3);
  const consumers = [
    first.run(consume, true, ...queues),
    second.run(consume, true, ...queues.toReversed()),
    third.run(consume, false, ...queues.toReversed()),
    consume(false, ...queues),
    Array.fromAsync(queues[0]),
  ];
  for (let i = 0; i < 3000; i++) await queues[i % 7 % 3].put(i);
  for (const queue of queues) queue.close();
  const values = (await Promise.all(consumers)).flat().sort((a, b) => a - b);
  assertEquals(values, times(3000, (i) => i));
});

const index = fc.nat(2);
const step = fc.oneof(
  fc.record({ put: index }),
  fc.record({ put: index }),
  fc.record({ from: fc.uniqueArray(index, { minLength: 1 }) }),
  fc.record({ from: fc.uniqueArray(index, { minLength: 1 }) }),
  fc.record({ abort: fc.nat() }),
  fc.record({ close: index }),
);

test("BlockingQueue.takeAny() agrees with a model, under any puts, aborts and closes", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 40 }), async (steps) => {
      const queues = queuesOf([], [], []);
      const model = times(3, () => ({
        values: [] as number[],
        isClosed: false,
        chosenAt: -1,
      }));
      let line: { id: number; from: number[]; stop: AbortController }[] = [];
      const [expected, actual]: Record<number, unknown>[] = [{}, {}];
      for (const [id, step] of steps.entries()) {
        if ("put" in step && !model[step.put].isClosed) {
          model[step.put].values.push(id);
          queues[step.put].offer(id);
        } else if ("close" in step) {
          model[step.close].isClosed = true;
          queues[step.close].close();
        } else if ("abort" in step && line.length > 0) {
          const [{ id, stop }] = line.splice(step.abort % line.length, 1);
          expected[id] = "Aborted";
          stop.abort(new Aborted());
        } else if ("from" in step) {
          const stop = new AbortController();
          line.push({ id, from: step.from, stop });
          BlockingQueue.takeAny(step.from.map((at) => queues[at]), {
            signal: stop.signal,
          }).then((taken) => actual[id] = taken, (e) => actual[id] = e.name);
        }
        line = line.filter((call) => {
          const from = call.from.map((at) => model[at]);
          const [best] = from.filter(({ values }) => values.length > 0)
            .sort((a, b) => a.chosenAt - b.chosenAt);
          if (best !== undefined) {
            best.chosenAt = id;
            const value = best.values.shift();
            expected[call.id] = { index: from.indexOf(best), value };
          } else if (from.every(({ isClosed }) => isClosed)) {
            expected[call.id] = "QueueClosedError";
          }
          return !(call.id in expected);
        });
        for (let i = 0; i < 12; i++) await 0;
        assertEquals(actual, expected);
        assertEquals(
          queues.map(({ size }) => size),
          model.map(({ values }) => values.length),
        );
      }
    }),
    { numRuns: 500 },
  );
});
