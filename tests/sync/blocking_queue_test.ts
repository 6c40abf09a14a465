import { assert, assertEquals, assertFalse, assertThrows } from "@std/assert";
import * as fc from "fast-check";
import { BlockingQueue, QueueClosedError } from "../../sync/mod.ts";
import {
  Aborted,
  EXITS,
  fails,
  KINDS,
  Line,
  type Manner,
  test,
  thread,
  times,
  wait,
  WAITER,
} from "./_support.ts";

function take(manner: Manner, queue: BlockingQueue<unknown>) {
  return wait(manner, queue, "take");
}

function put(manner: Manner, queue: BlockingQueue<unknown>, value: unknown) {
  return wait(manner, queue, "put", [value]);
}

test("BlockingQueue behaves as a bounded array of copies, before and after sharing", () => {
  const value = fc.anything({
    withBigInt: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
    withSparseArray: true,
    maxDepth: 2,
  });
  const step = fc.oneof(
    { weight: 5, arbitrary: fc.record({ value }) },
    { weight: 4, arbitrary: fc.constant("poll" as const) },
    { weight: 1, arbitrary: fc.constant("share" as const) },
  );
  const steps = fc.array(step, { maxLength: 60, size: "max" });
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 5 }), steps, (capacity, steps) => {
      const queue = new BlockingQueue(capacity);
      const model: unknown[] = [];
      for (const step of steps) {
        if (step === "share") queue.toHandle();
        else if (step === "poll") assertEquals(queue.poll(), model.shift());
        else {
          const fits = model.length < capacity;
          assertEquals(queue.offer(step.value), fits);
          if (fits) model.push(structuredClone(step.value));
        }
        assertEquals(queue.size, model.length);
      }
    }),
  );
});

test("BlockingQueue carries values of every size up to maxBytes round and round", async () => {
  const queue = new BlockingQueue<string>(3, { maxBytes: 300 });
  const texts = times(2000, (index) => "x".repeat(index * 37 % 290));
  const received = (await thread()).run(
    (queue) => Array.fromAsync(queue),
    queue,
  );
  for (const text of texts) queue.putSync(text);
  queue.close();
  assertEquals(await received, texts);
});

test("BlockingQueue keeps neighbouring values apart, whatever their size and maxBytes", () => {
  for (let maxBytes = 2; maxBytes <= 270; maxBytes++) {
    const queue = new BlockingQueue<string>(3, { maxBytes });
    // A tag and a length come before a short string, and four bytes of length before a long one.
    const longest = Math.max(Math.min(maxBytes - 2, 64), maxBytes - 5);
    for (let length = 0; length <= longest; length++) {
      const texts = [
        "a".repeat(length),
        "b".repeat(longest),
        "c".repeat(length),
      ];
      for (const text of texts) assert(queue.offer(text));
      assertEquals(texts.map(() => queue.poll()), texts);
    }
  }
});

test("BlockingQueue.take() gives the event loop a turn, though a slow taker never has to wait", async () => {
  const queue = new BlockingQueue<number>(100);
  queue.toHandle();
  times(100, (n) => queue.offer(n));
  let sizeAtTurn = 0;
  const timer = setTimeout(() => sizeAtTurn = queue.size);
  while (queue.size > 0 && sizeAtTurn === 0) {
    await queue.take();
    for (const end = performance.now() + 1; performance.now() < end;);
  }
  clearTimeout(timer);
  assert(sizeAtTurn > 0);
});

test("BlockingQueue.take() settles in the order of the calls, across its pauses", async () => {
  const queue = new BlockingQueue<number>(10);
  queue.toHandle();
  const seen: number[] = [];
  for (let n = 0; n < 400; n += 10) {
    // The last two takes have to wait for their values.
    times(8, (i) => queue.offer(n + i));
    const takes = times(
      10,
      () => queue.take().then((value) => seen.push(value)),
    );
    times(2, (i) => queue.offer(n + 8 + i));
    await Promise.all(takes);
    for (const end = performance.now() + 3; performance.now() < end;);
  }
  assertEquals(seen, times(400, (n) => n));
});

test("BlockingQueue.put() copies the value at the call", async () => {
  const queue = new BlockingQueue<number[]>(1);
  const value = [0];
  const puts = times(3, () => (value[0]++, queue.put(value)));
  value[0] = -1;
  assertEquals(await Promise.all(times(3, () => queue.take())), [[1], [2], [
    3,
  ]]);
  await Promise.all(puts);
});

test("BlockingQueue refuses a value by name, and is unharmed", async () => {
  const queue = new BlockingQueue(2, { maxBytes: 256, name: "jobs" });
  queue.offer("before");
  const REFUSED = [
    [{ list: [function callback() {}] }, TypeError, "callback"],
    [new AbortController().signal, TypeError, "AbortSignal"],
    [Symbol("tag"), TypeError, "Symbol(tag)"],
    ["x".repeat(257), RangeError, "maxBytes"],
    [
      {
        get broken() {
          throw new SyntaxError("mine");
        },
      },
      SyntaxError,
      "mine",
    ],
  ] as const;
  for (const [value, type, text] of REFUSED) {
    assertThrows(() => queue.offer(value), type, text);
    assertThrows(() => queue.putSync(value), type, text);
    await fails(Promise.try(() => queue.put(value)), type, text);
  }
  queue.putSync("after");
  assertEquals([queue.takeSync(), queue.poll(), queue.size], [
    "before",
    "after",
    0,
  ]);
});

test("BlockingQueue takes a value whose getter uses the queue", () => {
  const queue = new BlockingQueue(2);
  assert(queue.offer({
    get nested() {
      return queue.offer("inner");
    },
  }));
  assertEquals([queue.poll(), queue.poll()], ["inner", { nested: true }]);
});

for (const kind of KINDS) {
  for (const exit of EXITS) {
    test(`BlockingQueue neither loses nor adds a value on the ${exit} of ${WAITER[kind]}`, async () => {
      const queue = new BlockingQueue(1);
      const line = new Line(queue);
      const leaveTake = await line.addLeaver(kind, exit, take, queue);
      const taker = await line.add(kind, take, queue);
      await leaveTake();
      queue.offer("first");
      assertEquals(await taker.done, "first");
      queue.offer("second");
      const leavePut = await line.addLeaver(kind, exit, put, queue, "dropped");
      await line.add(kind, put, queue, "third");
      await leavePut();
      assertEquals([await queue.take(), await queue.take()], [
        "second",
        "third",
      ]);
      await line.all();
      assertEquals(queue.size, 0);
    });
  }

  test(`BlockingQueue.close() fails the put and the take of ${WAITER[kind]}`, async () => {
    const [full, empty] = times(
      2,
      () => new BlockingQueue(1, { name: "jobs" }),
    );
    full.offer("kept");
    const waiters = [
      await new Line(full).add(kind, put, full, "dropped"),
      await new Line(empty).add(kind, take, empty),
    ];
    full.close();
    empty.close();
    for (const { done } of waiters) await fails(done, QueueClosedError, "jobs");
    assertEquals(await Array.fromAsync(full), ["kept"]);
  });
}

test("BlockingQueue loses no value when an abort races a put", async () => {
  for (let delay = 0; delay < 8; delay++) {
    const queue = new BlockingQueue(1);
    if (delay % 2) queue.toHandle();
    const controller = new AbortController();
    const racer = queue.take({ signal: controller.signal }).catch((error) => {
      assert(error instanceof Aborted);
      return queue.poll();
    });
    queue.offer("value");
    for (let i = 1; i < delay; i += 2) await 0;
    controller.abort(new Aborted());
    assertEquals([await racer, queue.size], ["value", 0]);
  }
});

test("BlockingQueue.close() refuses puts, and takes once it is drained", async () => {
  const queue = new BlockingQueue(4);
  for (const value of [1, undefined, 3]) await queue.put(value);
  assertFalse(queue.isClosed);
  queue.close();
  queue.close();
  assertThrows(() => queue.offer(4), QueueClosedError);
  assertThrows(() => queue.putSync(4), QueueClosedError);
  await fails(queue.put(4), QueueClosedError);
  assertEquals([queue.isClosed, queue.takeSync()], [true, 1]);
  assertEquals(await Array.fromAsync(queue), [undefined, 3]);
  await fails(queue.take(), QueueClosedError);
  assertThrows(() => queue.takeSync(), QueueClosedError);
  assertEquals(queue.poll(), undefined);
});

test("BlockingQueue stays open and whole when a loop over it is left", async () => {
  const queue = new BlockingQueue(3);
  times(3, (index) => queue.offer(index));
  for await (const value of queue) if (value === 1) break;
  assertEquals([queue.isClosed, queue.poll()], [false, 2]);
});

test("BlockingQueue keeps one thread's values in the order of its calls", async () => {
  const queue = new BlockingQueue(2);
  const puts = times(3, (index) => queue.put(index));
  const taken = [queue.poll()];
  assertFalse(queue.offer(-1));
  puts.push(queue.put(3));
  taken.push(queue.poll(), queue.poll());
  queue.putSync(4);
  taken.push(await queue.take(), await queue.take());
  await Promise.all(puts);
  assertEquals(taken, [0, 1, 2, 3, 4]);
});

test("BlockingQueue lets timers fire during a loop that never has to wait", async () => {
  const queue = new BlockingQueue<number>(1);
  queue.toHandle();
  let hasFired = false;
  setTimeout(() => hasFired = true, 0);
  for (let i = 0; i < 1_000_000 && !hasFired; i++) {
    await queue.put(i);
    assertEquals(await queue.take(), i);
  }
  assert(hasFired);
});
