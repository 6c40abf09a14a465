import { defineTasks, type ReentrantLock } from "../../mod.ts";
import { work } from "./work.ts";

export default defineTasks(import.meta.url, {
  ...work,
  deposit(lock: ReentrantLock, balance: Float64Array, amount: number) {
    lock.withLockSync(() => balance[0] += amount);
  },
});
