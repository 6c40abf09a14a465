// Shared buffers and primitives, which are posted once and then named by number.

import {
  assert,
  assertEquals,
  assertLess,
  assertStrictEquals,
} from "@std/assert";
import { CountDownLatch, ReentrantLock, WorkerPool } from "../../mod.ts";
import { test, until } from "../_support/deadline.ts";
import { deno, scratch } from "../_support/project.ts";
import callTasks from "./pool/call_tasks.ts";
import {
  countPosts,
  failureOf,
  newPool,
  Probe,
  testBothModes,
} from "./pool/support.ts";

const shared = (bytes: number) => new Uint8Array(new SharedArrayBuffer(bytes));

for (const size of [1, 2, 6]) {
  test(`WorkerPool posts no message for a lock and a view that its ${size} workers know`, async () => {
    await using pool = newPool({ size });
    await pool.ready();
    const lock = new ReentrantLock();
    const balance = new Float64Array(new SharedArrayBuffer(8));
    const deposit = () => pool.submit("deposit", [lock, balance, 1]);
    // A large pool spreads an object at its second use.
    const first = size > 4 ? 2 : 1;
    for (let i = 0; i < first; i++) await deposit();
    using posts = countPosts();
    for (let i = 0; i < 100; i++) await deposit();
    await Promise.all(Array.from({ length: 1000 }, deposit));
    assertEquals([posts.count, balance[0]], [0, 1100 + first]);
  });
}

test("WorkerPool workers post no message for results that the pool knows", async () => {
  await using pool = new WorkerPool(callTasks, { size: 1 });
  const before = await pool.submit("posts", []);
  const results = await Promise.all(
    Array.from({ length: 500 }, () => pool.submit("own", [])),
  );
  assertEquals(await pool.submit("posts", []), before + 1);
  for (const { own, ownLock } of results) {
    assertStrictEquals(own.buffer, results[0].own.buffer);
    assertStrictEquals(ownLock, results[0].ownLock);
  }
});

testBothModes(
  "WorkerPool gives back the caller's own buffer",
  {},
  async (pool) => {
    const buffer = new SharedArrayBuffer(64);
    const view = new Int16Array(buffer, 8, 4);
    const [same, echoed] = await pool.submit("list", [buffer, view]);
    assertStrictEquals(same, buffer);
    assertStrictEquals(echoed.buffer, buffer);
    assertEquals([echoed.constructor, echoed.byteOffset, echoed.length], [
      Int16Array,
      8,
      4,
    ]);
    await pool.submit("remember", [view]);
    assertStrictEquals((await pool.submit("recall", [])).buffer, buffer);
    // Beside a value that has to be posted, each way.
    const [, posted, last] = await pool.submit("list", [
      Object(1),
      view,
      buffer,
    ]);
    assertStrictEquals(posted.buffer, buffer);
    assertStrictEquals(last, buffer);
    assertStrictEquals(pool.callSync("echo", [view]).buffer, buffer);
  },
);

test("WorkerPool keeps the view of a growable buffer tracking its length", async () => {
  await using pool = newPool();
  const buffer = new SharedArrayBuffer(4, { maxByteLength: 16 });
  await pool.submit("remember", [new Uint8Array(buffer)]);
  buffer.grow(16);
  assertEquals(await pool.submit("rememberedLength", []), 16);
});

test("WorkerPool sends a replacement the buffers of the calls that are queued", async () => {
  await using pool = newPool();
  using gate = new Probe();
  const known = new Probe();
  await pool.submit("count", [known.words]);
  const dying = failureOf(pool.submit("dieLater", ["close", gate.words]));
  await gate.reached();
  const fresh = Array.from({ length: 200 }, () => new Probe());
  const queued = [known, ...fresh].map((it) =>
    pool.submit("count", [it.words])
  );
  const posted = pool.submit("echo", [Object(7)]);
  gate.open();
  assertEquals((await dying).name, "WorkerLostError");
  assertEquals(await Promise.all(queued), [1, ...fresh.map(() => 0)]);
  assertEquals(await posted, Object(7));
});

test("WorkerPool starts posted, shared and plain calls in order while its thread blocks", async () => {
  await using pool = newPool();
  const probe = new Probe();
  const latch = new CountDownLatch(1);
  await pool.submit("remember", [probe.words]);
  const ballast = [1, Object(1), shared(8), new Uint8Array(2_000_000)];
  const calls = Array.from(
    { length: 200 },
    (_, i) =>
      pool.submit("countPlain", [i % 4 === 2 ? shared(8) : ballast[i % 4]]),
  );
  pool.submit("countDown", [latch]);
  latch.awaitSync({ timeout: 30_000 });
  assertEquals(await Promise.all(calls), calls.map((_, i) => i));
});

test("WorkerPool ends a call that is cancelled while its worker waits for the arguments", async () => {
  await using pool = newPool({ size: 2 });
  using first = new Probe(), second = new Probe();
  const ran = new Probe();
  pool.submit("block", [first.words]);
  pool.submit("block", [second.words]);
  await Promise.all([first.reached(), second.reached()]);
  const call = pool.submit("pauseThenEcho", [ran.words, Object(1)]);
  first.open();
  // This thread reads no request until it has cancelled.
  while (pool.stats.queued > 0);
  call.cancel();
  assertEquals(await pool.submit("add", [1, 2]), 3);
  assertEquals([ran.started, pool.stats.cancelled], [0, 1]);
});

test("WorkerPool sends a buffer again after its cache has dropped it", async () => {
  await using pool = new WorkerPool(callTasks, { size: 2 });
  const views = Array.from({ length: 12 }, () => shared(8 << 20));
  for (const round of [1, 2, 3]) {
    for (const view of views) {
      await pool.submit("fill", [view.subarray(0, 4), round]);
    }
    assert(views.every((view) => view[3] === round));
  }
});

async function runWithGc(body: string) {
  using folder = scratch();
  const main = folder.write(
    "main.ts",
    `import { WorkerPool } from "${import.meta.resolve("../../mod.ts")}";
    import tasks from "${import.meta.resolve("./pool/call_tasks.ts")}";
    await using pool = new WorkerPool(tasks, { size: 1 });
    const turn = () => new Promise((resolve) => setTimeout(resolve, 5));
    ${body}`,
  );
  return (await deno(["run", "-A", "--v8-flags=--expose-gc", main])).stdout;
}

test("WorkerPool and its idle worker let go of a buffer that the sender has dropped", async () => {
  const output = await runWithGc(`
    let view = new Uint8Array(new SharedArrayBuffer(1024));
    const ref = new WeakRef(view.buffer);
    await pool.submit("watch", [view]);
    view = undefined;
    do { await turn(); gc(); } while (ref.deref() !== undefined);
    do await turn(); while (!await pool.submit("isCollected", []));
    console.log("collected");`);
  assertEquals(output, "collected\n");
});

test("WorkerPool holds a bounded part of the buffers that its calls bring, each way", async () => {
  const output = await runWithGc(`
    const MEGABYTE = 2 ** 20;
    const refs = [];
    for (let i = 0; i < 300; i++) {
      const view = await pool.submit("fresh", [MEGABYTE]);
      const sent = new Uint8Array(new SharedArrayBuffer(MEGABYTE));
      await pool.submit("fill", [sent.subarray(0, 1), 1]);
      refs.push(new WeakRef(view.buffer), new WeakRef(sent.buffer));
    }
    await turn();
    gc();
    console.log(refs.filter((ref) => ref.deref()).length);`);
  assertLess(Number(output), 140);
});

test("WorkerPool does not pile up buffers on a worker that is blocked", async () => {
  await using pool = newPool({ size: 2 });
  using probe = new Probe();
  await pool.ready();
  pool.submit("block", [probe.words]);
  await until(() => probe.started === 1);
  using posts = countPosts();
  for (let i = 0; i < 300; i++) {
    await pool.submit("nameOf", [shared(8) as never]);
  }
  assertLess(posts.count, 320);
});
