// One of hundreds of workers, so it loads as little as it can.
import { ReentrantLock } from "../../sync/reentrant_lock.ts";

addEventListener("message", (event) => {
  const { handles, total } = (event as MessageEvent).data;
  for (const handle of handles) {
    ReentrantLock.fromHandle(handle).withLockSync(() => total[0]++);
  }
});
