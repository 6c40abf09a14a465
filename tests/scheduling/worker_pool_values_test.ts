import * as fc from "fast-check";
import {
  assert,
  assertEquals,
  assertInstanceOf,
  assertMatch,
  assertStrictEquals,
  assertStringIncludes,
} from "@std/assert";
import {
  AtomicInteger,
  BlockingQueue,
  Condition,
  CountDownLatch,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
  TimeoutError,
} from "../../mod.ts";
import {
  assertSameGraph,
  cloneableValues,
  cloned,
  nested,
} from "../_support/values.ts";
import { failureOf, Probe, testBothModes } from "./pool/support.ts";

testBothModes(
  "WorkerPool copies arguments and results as structuredClone does",
  {},
  async (pool) => {
    await fc.assert(
      fc.asyncProperty(
        fc.array(cloneableValues, { maxLength: 3 }),
        async (args) => {
          assertSameGraph(await pool.submit("list", args), cloned(args));
        },
      ),
      { numRuns: 400 },
    );
  },
);

testBothModes(
  "WorkerPool copies values of every size, past that of its rings",
  { size: 2 },
  async (pool) => {
    const values = [15_000, 70_000, 1_000_000, 2_097_100, 5_000_000].flatMap(
      (length) => {
        const bytes = new Uint8Array(length).fill(7, length / 2);
        return ["é\ud800".repeat(length / 2), {
          bytes,
          again: bytes.subarray(9),
        }];
      },
    );
    values.push(
      Array.from({ length: 300 }, (_, i) => `${i}`.repeat(5000)) as never,
    );
    const copies = await Promise.all(
      values.map((value) => pool.submit("echo", [value])),
    );
    assertSameGraph(copies, cloned(values));
  },
);

testBothModes(
  "WorkerPool copies deep nesting, and fails only the task whose value is too deep",
  {},
  async (pool) => {
    const lock = new ReentrantLock();
    let inner = await pool.submit("echo", [nested(5000, lock, [0])]);
    for (let i = 0; i < 5000; i++) [inner] = inner;
    assertStrictEquals(inner, lock);
    const error = await failureOf(pool.submit("echo", [nested(100_000, 1)]));
    assertMatch(error.message, /nested more than 10000 deep/);
    assertEquals(await pool.submit("add", [1, 2]), 3);
  },
);

testBothModes(
  "WorkerPool copies values at submission, however long they wait",
  {},
  async (pool) => {
    using probe = new Probe();
    const first = pool.submit("pause", [probe.words]);
    const small = { n: 1 };
    const large = new Uint8Array(3_000_000);
    const resizable = new Uint8Array(new ArrayBuffer(1, { maxByteLength: 2 }));
    const copies = [small, large, resizable].map((v) =>
      pool.submit("echo", [v])
    );
    small.n = large[0] = resizable[0] = 2;
    probe.open();
    await first;
    const [a, b, c] = await Promise.all(copies);
    assertEquals([a.n, b[0], c[0]], [1, 0, 0]);
  },
);

testBothModes(
  "WorkerPool reads a getter once, which may itself submit",
  {},
  async (pool) => {
    const inner: Promise<unknown>[] = [];
    const value = {
      get a() {
        return inner.push(pool.submit("echo", [{ from: "getter" }]));
      },
      beside: Object(1),
    };
    assertEquals((await pool.submit("echo", [value])).a, 1);
    assertEquals(await Promise.all(inner), [{ from: "getter" }]);
  },
);

testBothModes(
  "WorkerPool shares primitives wherever they are in a value",
  {},
  async (pool) => {
    const lock = new ReentrantLock();
    const { readLock, writeLock } = new ReadWriteLock();
    const primitives = [
      lock,

      readLock,
      writeLock,
      new CountDownLatch(1),
      new Semaphore(1),
      new AtomicInteger(),
      new BlockingQueue(1),
    ];
    class Holder {
      lock = lock;
      get [Symbol.toStringTag]() {
        return "Holder";
      }
    }
    const [list, map, holder, error, condition] = await pool.submit("list", [
      primitives,
      new Map([[lock, 1]]),
      new Holder(),
      new Error("", { cause: lock }),
      lock.newCondition(),
    ]);
    primitives.forEach((primitive, i) =>
      assertStrictEquals(list[i], primitive)
    );
    assert(map.has(lock));
    assert(condition instanceof Condition);
    assertStrictEquals(holder.lock, lock);
    assertStrictEquals(error.cause, lock);
  },
);

testBothModes(
  "WorkerPool fails only the task with a value that cannot be copied, and names it",
  {},
  async (pool) => {
    const worker = await pool.submit("whoami", []);
    const detached = new ArrayBuffer(8);
    detached.transfer();
    const cases: [Promise<unknown>, RegExp][] = [
      [
        pool.submit("echo", [{ on: { done() {} } }]),
        /function done .* arguments\[0\]\.on\.done$/,
      ],
      [pool.submit("echo", [detached]), /detached ArrayBuffer/],
      [pool.submit("echo", [1], { transfer: [detached] }), /detached/],
      [pool.submit("echo", [new Proxy({}, {})]), /Proxy/],
      [pool.submit("echo", [new WeakSet()]), /WeakSet/],
      [
        pool.submit("uncloneable", ["function"]),
        /function handler .* result\.items\[0\]$/,
      ],
      [pool.submit("uncloneable", ["weak"]), /WeakMap/],
      [pool.submit("throw", ["function"]), /function thrown/],
    ];
    const errors = await Promise.all(
      cases.map(([future]) => failureOf(future)),
    );
    errors.forEach((error, i) => {
      assertEquals(error.name, "DataCloneError");
      assertMatch(error.message, cases[i][1]);
    });
    assertEquals(await pool.submit("whoami", []), worker);
    assertEquals(pool.stats.failed, cases.length);
  },
);

testBothModes("WorkerPool moves buffers both ways", {}, async (pool) => {
  const bytes = new Uint8Array([1, 2, 3]);
  const unnamed = new ArrayBuffer(1);
  const doubled = pool.submit("double", [bytes], {
    transfer: [bytes.buffer, unnamed],
  });
  assertEquals([bytes.length, unnamed.byteLength], [0, 0]);
  assertEquals(await doubled, new Uint8Array([2, 4, 6]));
  assertEquals(await pool.submit("rememberedLength", []), 0);
});

testBothModes("WorkerPool moves a MessagePort", {}, async (pool) => {
  const { port1, port2 } = new MessageChannel();
  const heard = new Promise((resolve) =>
    port1.onmessage = (e) => resolve(e.data)
  );
  await pool.submit("reply", [port2], { transfer: [port2] });
  assertEquals(await heard, "hello");
  port1.close();
});

testBothModes(
  "WorkerPool leaves the buffers of a refused task alone",
  {},
  async (pool) => {
    pool.shutdown();
    const bytes = new Uint8Array(3);
    await failureOf(
      pool.submit("double", [bytes], { transfer: [bytes.buffer] }),
    );
    assertEquals(bytes.length, 3);
  },
);

testBothModes(
  "WorkerPool carries an error's name, message, fields, cause and stack",
  {},
  async (pool) => {
    const error = await failureOf(pool.submit("throw", ["subclass"]));
    assertInstanceOf(error.cause, SyntaxError);
    assertEquals([error.name, error.message, error.code], [
      "PaymentError",
      "declined",
      402,
    ]);
    assertEquals([error.cause.message, error.cause.cause], ["inner", 7n]);
    assertEquals(Object.keys(error), ["code"]);
    assertStringIncludes(error.stack, "pool/tasks.ts");
    assertInstanceOf(error, TypeError);
  },
);

testBothModes(
  "WorkerPool carries whatever is thrown, and keeps known classes",
  {},
  async (pool) => {
    const thrown = (kind: string) =>
      failureOf(pool.submit("throw", [kind as "string"]));
    assertEquals(await thrown("string"), "plain");
    assertEquals(await thrown("undefined"), undefined);
    assertInstanceOf(await thrown("timeout"), TimeoutError);
    assertInstanceOf(await thrown("deno"), Deno.errors.NotFound);
    const dom = await thrown("dom");
    assertInstanceOf(dom, DOMException);
    assertEquals([dom.name, dom.message, dom.code], ["AbortError", "gone", 20]);
    const aggregate = await thrown("aggregate");
    assertInstanceOf(aggregate, AggregateError);
    assertEquals([aggregate.errors[0].code, aggregate.errors[1]], [402, 1]);
    const cyclic = await thrown("cyclic");
    assertStrictEquals(cyclic.cause, cyclic);
  },
);

testBothModes(
  "WorkerPool carries an error that cannot be cloned, and names the field's value",
  {},
  async (pool) => {
    const error = await failureOf(pool.submit("throw", ["functionField"]));
    assertEquals([error.message, error.code], ["kept", 1]);
    assertStringIncludes(error.stack, "pool/tasks.ts");
    assertStringIncludes(error.retry, "the function retry could not be cloned");
    assertEquals(
      (await failureOf(pool.submit("throw", ["hostile"]))).message,
      "kept",
    );
  },
);

testBothModes(
  "WorkerPool finds a primitive in an instance, whatever its tag",
  {},
  async (pool) => {
    const lock = new ReentrantLock();
    const key = Symbol();
    for (const tag of ["Job", "Request", "Module", "Intl.Locale"]) {
      class Tagged {
        lock = lock;
        [key] = 1;
        get [Symbol.toStringTag]() {
          return tag;
        }
      }
      assertStrictEquals(
        (await pool.submit("echo", [new Tagged()])).lock,
        lock,
      );
    }
    const error = Object.assign(new Error("", { cause: lock }), {
      [Symbol.toStringTag]: "Job",
    });
    assertStrictEquals((await pool.submit("echo", [error])).cause, lock);
  },
);
