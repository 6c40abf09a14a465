// Each drops one wake-up. Three are not here, as nothing depends on them: those of the putters when a
// queue closes or a taker dies, and that of a barrier's parties. Each shares or follows a critical
// section, whose end unparks one waiter, and that one unparks the next.
import type { PlantedBug } from "../planted_bugs.ts";

const LOCK = "sync/_lock/lock_state.ts";
const QUEUE = "sync/_queue/state.ts";
const WAIT_QUEUE = "_internal/parking/wait_queue.ts";
const WAIT_ASYNC = "_internal/parking/wait_async.ts";
const WAIT_MUTEX = "_internal/parking/wait_mutex.ts";

export default [
  {
    what: "a reader that backs off does not wake the writer",
    file: "sync/_lock/read_write_core.ts",
    from: "if (holds === 0) this.vacateCell();",
    to: "if (holds === 0) readers.vacate();",
    foundBy: "wake/reader-backs-off",
  },
  {
    what: "a release does not wake a waiter",
    file: LOCK,
    from: "if (isQueued) this.queue.wake();",
    to: "",
    foundBy: "lock/fair/twice-blocking",
  },
  {
    what: "a dead waiter's signal is not passed on",
    file: LOCK,
    from: "lock.queue.signal(channel);",
    to: "",
    foundBy: "death/signalled-waiter",
  },
  {
    what: "a holder's death does not end the waits on its conditions",
    file: LOCK,
    from: "lock.queue.signalAll(undefined, true);",
    to: "",
    foundBy: "death/signaller",
  },
  {
    what: "a holder's death does not wake every waiter",
    file: LOCK,
    from: "lock.queue.wakeAll();",
    to: "",
    foundBy: "wake/holder-exits-blocking",
  },
  {
    what: "a wait whose hold has ended keeps its signal",
    file: "sync/_lock/condition_wait.ts",
    from: "queue.signal(this.channel); throw",
    to: "throw",
    foundBy: "wake/hold-ends",
  },
  {
    what: "a wait that fails after its signal keeps it",
    file: "sync/_lock/condition_wait.ts",
    from: "state.queue.signal(this.channel);",
    to: ";",
    foundBy: "wake/interrupted",
  },
  {
    what: "a deadlock label does not wake the waiters",
    file: "sync/_lock/deadlock.ts",
    from: "queue.wakeAll();",
    to: "",
    foundBy: "deadlock/fair/cycle-of-two",
  },
  {
    what: "a put or take does not wake the other end",
    file: QUEUE,
    from: "this.other.queue.wake();",
    to: ";",
    foundBy: "queue/pipe-blocking",
  },
  {
    what: "closing does not wake the takers",
    file: QUEUE,
    from: "takers.queue.wakeAll();",
    to: "",
    foundBy: "queue/put-then-close-blocking",
  },
  {
    what: "the last count does not wake the latch's waiters",
    file: "sync/count_down_latch.ts",
    from: "this.queue.wakeAll();",
    to: ";",
    foundBy: "latch/two-counters-blocking",
  },
  {
    what: "the end of a round does not signal the parties",
    file: "sync/cyclic_barrier.ts",
    from: "this.queue.signalAll(CHANNEL, fails);",
    to: "",
    foundBy: "barrier/two-rounds-blocking",
  },
  {
    what: "a released permit does not wake a waiter",
    file: "sync/semaphore.ts",
    from: "this.queue.wake();",
    to: ";",
    foundBy: "semaphore/fair/release-two",
  },
  {
    what: "a blocked waiter that could go on is not unparked",
    file: WAIT_QUEUE,
    from: "if (blocked !== NONE) this.#unpark(blocked);",
    to: "",
    foundBy: "lock/fair/twice-blocking",
  },
  {
    what: "an async waiter that could go on is not unparked",
    file: WAIT_QUEUE,
    from: "this.#unpark(slot); parked--;",
    to: "",
    foundBy: "lock/fair/twice-async",
  },
  {
    what: "a thread does not unpark its own async waiters",
    file: WAIT_QUEUE,
    from: "return local.unpark();",
    to: "return;",
    foundBy: "lock/fair/local-queue",
  },
  {
    what:
      "a thread that blocks does not unpark the async waiters that it passes",
    file: WAIT_QUEUE,
    from: "this.#unpark(slot); this.table.mark(slot, PASSED);",
    to: "this.table.mark(slot, PASSED);",
    foundBy: "lock/fair/both-on-one-thread",
  },
  {
    what: "a signalled waiter behind an async one stays parked for long",
    file: WAIT_QUEUE,
    from: "< LONGEST_PARK_MS) this.#unpark(slot);",
    to: "< LONGEST_PARK_MS);",
    foundBy: "stall/condition-blocking",
  },
  {
    what: "the async waiters after a full batch are not served",
    file: WAIT_ASYNC,
    from: "this.unpark(); break;",
    to: "break;",
    foundBy: "wake/holder-exits-crowd",
  },
  {
    what: "a thread parked on the table's mutex is not notified",
    file: WAIT_MUTEX,
    from: "Atomics.notify(words, index, 1);",
    to: "",
    foundBy: "latch/two-waiters",
  },
  {
    what: "a thread parked on a dead thread's mutex is not notified",
    file: WAIT_MUTEX,
    from: "Atomics.notify(words, index); return true;",
    to: "return true;",
    foundBy: "wake/exit-inside",
  },
  {
    what: "a new async waiter does not listen for its unpark",
    file: WAIT_ASYNC,
    from: "} this.watch(); } unpark()",
    to: "} } unpark()",
    foundBy: "lock/fair/twice-async",
  },
  {
    what: "an async waiter that has looked in vain does not listen again",
    file: WAIT_ASYNC,
    from: "queue.exit(); } this.watch();",
    to: "queue.exit(); }",
    foundBy: "lock/barging/twice-async",
  },
  {
    what: "an unpark that comes before the waitAsync is missed",
    file: "_internal/parking/futex.ts",
    from: "RESOLVED.then(this.#fire);",
    to: "",
    foundBy: "lock/fair/twice-async",
  },
] satisfies PlantedBug[];
