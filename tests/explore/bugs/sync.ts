import type { PlantedBug } from "../planted_bugs.ts";

export default [
  {
    what: "an unparked waiter is not notified",
    file: "_internal/parking/wait_queue.ts",
    from: "Atomics.notify(this.table.words, this.#toNotify.pop()!);",
    to: "this.#toNotify.pop();",
    foundBy: "lock/fair/three",
  },
  {
    what:
      "an unpark leaves the parker unchanged, so a waiter about to park misses it",
    file: "_internal/parking/wait_queue.ts",
    from: "Atomics.add(table.words, parker, 1);",
    to: "",
    foundBy: "lock/barging/twice-async",
  },
  {
    what: "the state is read before QUEUED is set",
    file: "_internal/parking/wait_queue.ts",
    from: "table.setQueued(true);",
    to: "",
    foundBy: "lock/barging/twice-blocking",
  },
  {
    what: "a thread that parked on the table's mutex forgets the other waiters",
    file: "_internal/parking/wait_mutex.ts",
    from: "claim = threadId | CONTENDED;",
    to: "",
    foundBy: "latch/two-waiters",
  },
  {
    what: "a fair lock lets newcomers barge",
    file: "sync/_lock/lock_state.ts",
    from: "this.settings.fair ? FAIR : AGEING",
    to: "AGEING",
    foundBy: "lock/fair/order",
  },
  {
    what: "a writer does not look for readers again after taking the lock",
    file: "sync/_lock/read_write_core.ts",
    from: "if (readers.checkEmpty()) return true;",
    to: "return true;",
    foundBy: "rwlock/fair/two-readers",
  },
  {
    what: "the last reader does not wake the writer",
    file: "sync/_lock/read_write_core.ts",
    from: "if (this.readers.vacate()) this.queue.wake();",
    to: "this.readers.vacate();",
    foundBy: "rwlock/barging/two-readers",
  },
  {
    what: "a dead holder's lock is freed without a warning",
    file: "sync/_lock/lock_state.ts",
    from: "Atomics.or(lock.words, STATE, DIED);",
    to: "",
    foundBy: "death/lock",
  },
  {
    what: "an async waiter that gives up swallows its signal",
    file: "_internal/parking/wait_async.ts",
    from:
      "conditionWait !== undefined && !waiter.isDormant && !evenIfSignalled",
    to: "false",
    foundBy: "condition/abort-async",
  },
  {
    what: "a cancelled watch leaves its waitAsync queued",
    file: "_internal/parking/futex.ts",
    from: "if (this.#isPending) Atomics.notify(this.#words, this.#index);",
    to: "",
    foundBy: "latch/timeout-async",
  },
  {
    what: "a stalled waiter is never passed over",
    file: "_internal/parking/wait_queue.ts",
    from: "table.mark(slot, PASSED); passed = true;",
    to: "",
    foundBy: "stall/lock-fair",
  },
  {
    what: "a semaphore takes permits with a store",
    file: "sync/semaphore.ts",
    from: "Atomics.compareExchange(this.words, STATE, state, state - count)",
    to: "(Atomics.store(this.words, STATE, state - count), state)",
    foundBy: "semaphore/barging/three",
  },
  {
    what: "Once does not look again under its lock",
    file: "sync/once.ts",
    from: "if (this.isDone) return false;",
    to: "",
    foundBy: "once",
  },
  {
    what: "a taker that finds the queue closed does not look again",
    file: "sync/_queue/state.ts",
    from: "if (last !== NOT_YET) return last;",
    to: "",
    foundBy: "queue/put-then-close",
  },
  {
    what:
      "a thread takes another's label for its own, so two report one deadlock",
    file: "sync/_lock/deadlock.ts",
    from: "order === 0 && seen.author === author",
    to: "order === 0",
    foundBy: "deadlock",
  },
] satisfies PlantedBug[];
