// A bundle may have `Condition` and lack `ReadWriteLock`, or load it later in another chunk.
import { assertEquals, assertStrictEquals } from "@std/assert";
import { Condition, ReadWriteLock } from "../../sync/mod.ts";
import { test, until } from "../_support/deadline.ts";

const WORKER = `
  import { Condition } from "${import.meta.resolve("../../sync/condition.ts")}";
  onmessage = async ({ data }) => {
    const condition = Condition.fromHandle(data.condition);
    postMessage([condition.waiterCount, condition.toHandle()]);
    const { ReadWriteLock } = await import("${
  import.meta.resolve("../../sync/read_write_lock.ts")
}");
    const lock = ReadWriteLock.fromHandle(data.lock);
    const readers = lock.readLock.withLockSync(() => lock.readLockCount);
    lock.writeLock.withLockSync(() => condition.signal());
    postMessage([readers]);
  };`;

test("A write lock's Condition works before ReadWriteLock is loaded, and after", async () => {
  const lock = new ReadWriteLock();
  const condition = lock.writeLock.newCondition();
  const signalled = lock.writeLock.withLock((guard) => condition.await(guard));
  await until(() => condition.waiterCount === 1);
  const url = URL.createObjectURL(
    new Blob([WORKER], { type: "text/javascript" }),
  );
  const worker = new Worker(url, { type: "module" });
  const replies: [number, ReturnType<typeof condition.toHandle>?][] = [];
  worker.onmessage = ({ data }) => replies.push(data);
  try {
    worker.postMessage({
      lock: lock.toHandle(),
      condition: condition.toHandle(),
    });
    await signalled;
    await until(() => replies.length === 2);
  } finally {
    worker.terminate();
    URL.revokeObjectURL(url);
  }
  const [[waiters, handle], [readers]] = replies;
  assertEquals([waiters, readers], [1, 1]);
  assertStrictEquals(Condition.fromHandle(handle!), condition);
});
