import { defineTasks, type ReentrantLock } from "../../mod.ts";

export default defineTasks(import.meta.url, {
  async add(lock: ReentrantLock, count: Int32Array, isAtomic: boolean) {
    const add = async () => {
      const before = await lock.withLock(() => count[0]);
      await lock.withLock(() => count[0] = before + 1);
    };
    await (isAtomic ? lock.withLock(add) : add());
  },
  addSync(lock: ReentrantLock, count: Int32Array) {
    lock.withLockSync(() => count[0]++);
  },
  double: (n: number) => 2 * n,
  *count(limit: number) {
    for (let n = 0; n < limit; n++) yield n;
  },
});
