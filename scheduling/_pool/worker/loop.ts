// What a worker does all its life: take a call, run it, send the result.

import type { Classes } from "../../../_internal/codec/mod.ts";
import { CancellationError } from "../../../_internal/errors.ts";
import { bindFreshContext } from "../../../_internal/event_loop/later.ts";
import { canHearNotify } from "../../../_internal/parking/futex.ts";
import { onHeapLimit } from "../../../_internal/runtime/limits.ts";
import { setRealTimeout } from "../../../_internal/runtime/platform.ts";
import {
  becomeWorker,
  interruptibleWaits,
} from "../../../_internal/runtime/thread.ts";
import type {
  Ending,
  EndListener,
  WorkerScope,
} from "../../../_internal/runtime/worker_scope.ts";
import { coreCount, holdForLife } from "../../../_internal/runtime/workers.ts";
import { runAsTask, setThreadTask } from "../../../_internal/task_context.ts";
import { abandonPrimitives, reapWorker } from "../../../sync/_registry.ts";
import type { TaskFunctions } from "../../task_types.ts";
import type { Definition } from "../definition.ts";
import { DISPOSE_MS, HURRIED_DISPOSE_MS } from "../endings.ts";
import { type TaskHost, TaskRun } from "../task_run.ts";
import type { Countdown } from "../time_limit.ts";
import { Bulletin } from "../transport/bulletin.ts";
import { CallConsumer } from "../transport/call_ring.ts";
import { Poller, type Source } from "../transport/poller.ts";
import {
  CANCEL,
  DEAD,
  DISMISSED,
  DISPOSING,
  DRAINING,
  type Farewell,
  GRANT,
  HEAP_FULL,
  INTERRUPTED,
  LIFE_LOCKED,
  type Message,
  NEEDS_ATTACHMENTS,
  NUMBERED,
  OUT_OF_MEMORY,
  PoolStatus,
  READY,
  REAP,
  type Setup,
  STARTING,
  TASK_SHIFT,
  WAKE,
  WorkerStatus,
} from "../transport/protocol.ts";
import { type BodyView, copyBody } from "../transport/record.ts";
import { RecordRing } from "../transport/record_ring.ts";
import { Inbox } from "./inbox.ts";
import { Deadlines, watchHeap } from "./limits.ts";
import { Outbox } from "./outbox.ts";
import { Reporter } from "./reporter.ts";
import { WorkerState } from "./state.ts";

/** How long a worker that has tasks leaves a call to one that has none. */
const COURTESY_MS = 1;

export class WorkerLoop implements Source, TaskHost, EndListener {
  readonly isListening = true;
  readonly classes: Classes | undefined;
  readonly #scope: WorkerScope;
  readonly #setup: Setup;
  readonly #state: WorkerState;
  readonly #functions: TaskFunctions[string][];
  readonly #concurrency: number;
  readonly #pool: PoolStatus;
  readonly #status: WorkerStatus;
  readonly #calls: CallConsumer;
  readonly #assigned: CallConsumer;
  readonly #inbox: Inbox;
  readonly #outbox: Outbox;
  readonly #orders: RecordRing;
  readonly #poller: Poller;
  readonly #reporter: Reporter;
  /** The poller runs in the async context of whichever task started it last. */
  readonly #inOwnContext = bindFreshContext((start: () => void) => start());
  /** The task whose synchronous part is running. Only those that outlast it enter `#runs`. */
  #current: TaskRun | undefined;
  readonly #runs = new Map<number, TaskRun>();
  #running = 0;
  /** A call that was taken, and waits for its attachments. No other starts before it. */
  #stalled: { run: TaskRun; body: BodyView } | undefined;
  /** Counts down from the last message of attachments to the second call after it. */
  #expectsMessage = 2;
  /** The thread ids of other workers, whose holds it has yet to give up. */
  readonly #killed: number[] = [];
  #deadlines: Deadlines | undefined;
  #isHeapFull: (() => boolean) | undefined;
  /** Whether it is past `init`, and has not come to `dispose`. */
  #isOpen = false;
  /** False once its heap is nearly full. */
  #takesCalls = true;
  #pendingErrors = 0;
  #wasInterrupted = false;
  #isEnding = false;
  #courtesy: "none" | "waiting" | "over" = "none";

  constructor(
    scope: WorkerScope,
    setup: Setup,
    functions: TaskFunctions[string][],
    definition: Definition,
  ) {
    this.classes = definition.classes;
    this.#setup = setup;
    this.#state = new WorkerState(scope, definition);
    this.#scope = scope;
    this.#functions = functions;
    this.#concurrency = setup.concurrency;
    this.#pool = new PoolStatus(setup.pool);
    this.#status = new WorkerStatus(setup.status);
    this.#calls = new CallConsumer(setup.calls, setup.workerId);
    this.#assigned = new CallConsumer(setup.assigned, setup.workerId);
    this.#inbox = new Inbox(this.#status);
    this.#outbox = new Outbox(
      scope,
      this.#pool,
      this.#status,
      setup.results,
      this.#inbox.origins,
      () => this.#poller.wake(),
    );
    this.#orders = new RecordRing(setup.orders);
    this.#poller = new Poller(this, this.#status.parker);
    this.#reporter = new Reporter(new Bulletin(setup.bulletin));
    becomeWorker({
      id: setup.threadId,
      name: setup.workerName,
      taskName: (id) => {
        const run = id === this.#current?.id
          ? this.#current
          : this.#runs.get(id);
        return run && setup.names[run.task >> TASK_SHIFT];
      },
      interruption: () => this.#interruption(),
      reapKilled: () => this.#reapKilled(),
    });
    scope.watchEnd(this);
    if (setup.maxHeap !== Infinity) {
      onHeapLimit(() => scope.exit({ how: OUT_OF_MEMORY, wasStopped: true }));
    }
    holdForLife(
      setup.lifeLock,
      () => this.#status.raise(LIFE_LOCKED),
      () => setup.hasPrelude ? this.#announce(STARTING) : this.#open(),
    );
  }

  get isExclusive(): boolean {
    return this.#concurrency === 1;
  }

  get state(): unknown {
    return this.#state.value;
  }

  #open(): void {
    const { maxHeap } = this.#setup;
    if (maxHeap !== Infinity) this.#isHeapFull = watchHeap(maxHeap);
    this.#isOpen = true;
    this.#countVacant(1);
    this.#announce(READY);
  }

  #announce(flag: number): void {
    this.#status.raise(flag);
    this.#scope.post(WAKE);
    this.#poller.wake();
  }

  /** Any message wakes the loop. */
  onMessage(message: Message | undefined): void {
    if (message?.latchwork === "attachments") {
      this.#inbox.receive(message);
      if (message.added.length > 0) this.#expectsMessage = 2;
    } else if (message?.latchwork === "port") {
      this.#outbox.reply(message.id, message.port);
    } else if (message?.latchwork === "prelude") {
      this.#state.open(message, this.#setup.names, this.#functions)
        .then(() => this.#open());
    }
    this.#poller.wake();
  }

  get #awaitsMessage(): boolean {
    return !this.#isOpen || this.#stalled !== undefined ||
      this.#inbox.hasUnread ||
      this.#outbox.isBusy;
  }

  get maySpin(): boolean {
    return this.#running < this.#concurrency && coreCount() > 1 &&
      !this.#awaitsMessage;
  }

  /**
   * A message needs the event loop, and after a call that came with one, the next is likely to as
   * well. The runtimes that miss a notify also take several turns to report an unhandled rejection.
   */
  get mayBlock(): boolean {
    return this.#running === 0 && this.#expectsMessage === 0 &&
      this.#pendingErrors === 0 && !this.#awaitsMessage && canHearNotify();
  }

  get mayDelayTurns(): boolean {
    return this.mayBlock;
  }

  poll(): boolean {
    const worked = this.#work();
    if (!worked) this.#outbox.flush();
    return worked;
  }

  #work(): boolean {
    this.readOrders();
    if (this.#stalled !== undefined && this.#resume()) return true;
    // The common ring is looked at first. A call that is there was submitted after any assigned
    // call or flag that should come before it, so those are sure to be seen.
    const hasCall = this.#running < this.#concurrency && this.#takesCalls &&
      this.#calls.peek();
    if (this.#status.has(DRAINING | DISMISSED | INTERRUPTED)) {
      return this.#windDown();
    }
    if (
      this.#pendingErrors > 0 || this.#running === this.#concurrency ||
      this.#stalled !== undefined || this.#outbox.isBusy || !this.#isOpen
    ) return false;
    if (this.#assigned.peek()) return this.#take(this.#assigned);
    if (!hasCall || this.#running > 0 && this.#defers()) return false;
    return this.#take(this.#calls);
  }

  readOrders(): void {
    const orders = this.#orders;
    if (!orders.refresh()) return;
    while (orders.next()) {
      const current = this.#current;
      const run = orders.id === current?.id
        ? current
        : this.#runs.get(orders.id);
      if (orders.kind === REAP) this.#noteKilled(orders.number);
      else if (orders.kind === GRANT) run?.grant(orders.number);
      else if (orders.kind === CANCEL) run?.cancel(undefined);
      else run?.cancel(orders.decoder.decode(orders.offset) as string);
    }
  }

  /** Orders may be read under a primitive's mutex, which reaping would wait for. */
  #noteKilled(threadId: number): void {
    this.#killed.push(threadId);
    queueMicrotask(() => this.#reapKilled());
  }

  #reapKilled(): void {
    this.readOrders();
    while (this.#killed.length > 0) reapWorker(this.#killed.pop()!);
  }

  /** A dismissed worker that blocks in a wait could otherwise never end: Deno cannot stop it. */
  #interruption(): Error | undefined {
    if (!this.#status.has(INTERRUPTED | DISMISSED)) return undefined;
    return new CancellationError(
      this.#status.has(INTERRUPTED)
        ? "The pool was shut down with shutdownNow()"
        : "The pool is ending this worker, as its cancelled task did not end",
    );
  }

  #windDown(): boolean {
    if (this.#status.has(DISMISSED)) this.#scope.exit();
    if (this.#isOpen && this.#running === 0 && !this.#outbox.isBusy) {
      this.#close();
    }
    const reason = this.#wasInterrupted ? undefined : this.#interruption();
    if (reason === undefined) return false;
    this.#wasInterrupted = true;
    for (const run of this.#runs.values()) run.cancel(undefined);
    for (const wait of [...interruptibleWaits]) wait.interrupt(reason);
    return true;
  }

  #close(): void {
    if (!this.#state.needsClosing) this.#scope.exit();
    this.#isOpen = false;
    this.#countVacant(-1);
    this.#status.raise(DISPOSING);
    const ms = this.#status.has(INTERRUPTED) ? HURRIED_DISPOSE_MS : DISPOSE_MS;
    this.#inOwnContext(() => void this.#state.close(ms));
  }

  /** Whether to leave the next call to a worker that has no task, for a moment. */
  #defers(): boolean {
    if (this.#pool.vacant === 0) return false;
    if (this.#courtesy === "over") {
      this.#courtesy = "none";
      return false;
    }
    if (this.#courtesy === "none") {
      this.#courtesy = "waiting";
      setRealTimeout(() => {
        this.#courtesy = this.#calls.peek() ? "over" : "none";
        this.#poller.wake();
      }, COURTESY_MS);
    }
    return true;
  }

  /** Starts the call that `peek` saw. False if it has to read a message first. */
  #take(ring: CallConsumer): boolean {
    const inbox = this.#inbox;
    if (inbox.isBehind(ring)) return false;
    // The pool ends a worker that it has told to drain and then seen with no wanted task, so the
    // count precedes the look. A limit can kill it anywhere, and the pool then mends the ring.
    this.#begin();
    this.#status.isTaking = true;
    const isTaken = !this.#status.has(DRAINING) && ring.take();
    this.#status.isTaking = false;
    if (!isTaken) {
      this.#end();
      return true;
    }
    this.#poller.expect(ring.size);
    const run = new TaskRun(this, ring.id, ring.task);
    let args;
    try {
      args = run.task & NUMBERED
        ? inbox.argumentsOf(run.task, ring, this.classes)
        : ring.decoder.decode(
          ring.offset,
          undefined,
          this.classes,
        ) as unknown[];
      if (args === undefined) this.#stalled = { run, body: copyBody(ring) };
    } catch (error) {
      // Once the pool has the outcome, it would not release the record for a killed worker.
      ring.release();
      run.finish(false, error);
      return true;
    }
    ring.release();
    if (args !== undefined) {
      this.#start(run, args);
    } else {
      this.#runs.set(run.id, run);
      this.#outbox.request(NEEDS_ATTACHMENTS, run.id);
    }
    return true;
  }

  /** Starts the stalled call, or ends it if it is cancelled. False if it still has to wait. */
  #resume(): boolean {
    const { run, body } = this.#stalled!;
    let args;
    try {
      const reason = run.poll();
      if (reason !== undefined) throw reason;
      if (this.#pendingErrors > 0) return false;
      args = this.#inbox.argumentsOf(run.task, body, this.classes);
    } catch (error) {
      this.#stalled = undefined;
      run.finish(false, error);
      return true;
    }
    if (args === undefined) return false;
    this.#stalled = undefined;
    this.#runs.delete(run.id);
    this.#start(run, args);
    return true;
  }

  #begin(): void {
    if (this.#running++ === 0) this.#countVacant(-1);
    this.#status.countStart();
  }

  #end(): void {
    if (--this.#running === 0) this.#countVacant(1);
    this.#status.countFinish();
  }

  #countVacant(delta: number): void {
    if (this.#concurrency > 1) this.#pool.addVacant(delta);
  }

  #start(run: TaskRun, args: unknown[]): void {
    if (this.#expectsMessage > 0) this.#expectsMessage--;
    if (this.#pool.hasBacklog) this.#outbox.wakePool();
    this.#current = run;
    this.#reporter.follow();
    const start = () => run.start(this.#functions, args);
    if (this.#concurrency === 1) {
      setThreadTask(run.id);
      this.#inOwnContext(start);
    } else this.#inOwnContext(() => runAsTask(run.id, start, undefined));
    this.#current = undefined;
    if (!run.isFinished) this.#runs.set(run.id, run);
  }

  countDown(run: TaskRun, limit: number, left: number): Countdown {
    this.#deadlines ??= new Deadlines(this.#status.deadline, this.#scope);
    return this.#deadlines.countDown(run.id, limit, left);
  }

  onYield(run: TaskRun, item: unknown): void {
    this.#outbox.sendItem(run, item);
  }

  onFinish(run: TaskRun, succeeded: boolean, outcome: unknown): void {
    // Before the count, so that a pool that sees this worker idle sees the flag too.
    if (this.#takesCalls && this.#isHeapFull?.()) {
      this.#takesCalls = false;
      this.#announce(HEAP_FULL);
    }
    this.#end();
    if (run !== this.#current) {
      this.#runs.delete(run.id);
      this.#poller.start();
    }
    this.#outbox.sendOutcome(run, succeeded, outcome);
    // A worker that was terminated gets no further turn, and would end without giving proof.
    if (this.#status.has(DISMISSED)) this.#scope.exit();
  }

  onPendingError(isPending: boolean): void {
    this.#pendingErrors += isPending ? 1 : -1;
    if (!isPending) this.#poller.start();
  }

  onEnd(ending: Ending | undefined): void {
    const isRepeat = this.#isEnding;
    this.#isEnding = true;
    // Packing the cause may run the user's getters, so it comes before the locks are given up.
    const lastWords = ending && !isRepeat
      ? this.#outbox.sendLastWords(ending, this.classes)
      : undefined;
    if (!this.#status.has(DEAD)) {
      // An overdue task may have been stopped with no word to this loop.
      abandonPrimitives(
        ending?.wasStopped || this.#status.deadline.overdue !== undefined,
      );
      const wasVacant = this.#isOpen && this.#running === 0;
      this.#isOpen = false;
      if (wasVacant) this.#countVacant(-1);
      this.#status.raise(DEAD);
    }
    this.#scope.post({ latchwork: "farewell", lastWords } satisfies Farewell);
  }
}
