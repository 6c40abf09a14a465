// What a worker does all its life: take a call, run it, send the result.

import { CallConsumer } from "../transport/call_ring.ts";
import { CancellationError } from "../../../_internal/errors.ts";
import { canHearNotify } from "../../../_internal/parking/futex.ts";
import { bindFreshContext } from "../../../_internal/event_loop/later.ts";
import { setRealTimeout } from "../../../_internal/runtime/platform.ts";
import { Poller, type Source } from "../transport/poller.ts";
import { RecordRing } from "../transport/record_ring.ts";
import {
  becomeWorker,
  interruptibleWaits,
} from "../../../_internal/runtime/thread.ts";
import { coreCount, webLocks } from "../../../_internal/runtime/workers.ts";
import type {
  Ending,
  EndListener,
  WorkerScope,
} from "../../../_internal/runtime/worker_scope.ts";
import { abandonPrimitives } from "../../../sync/_registry.ts";
import { Outbox } from "./outbox.ts";
import { errorPayload, openPosted } from "../transport/payload.ts";
import {
  CANCEL,
  DEAD,
  DISMISSED,
  DRAINING,
  type Farewell,
  HELD,
  INTERRUPTED,
  LIFE_LOCKED,
  PoolStatus,
  type PostedCall,
  READY,
  type Setup,
  WAKE,
  WorkerStatus,
} from "../transport/protocol.ts";
import { type TaskHost, TaskRun } from "../task_run.ts";
import type { TaskFunctions } from "../../task_types.ts";

/** How long a worker that has tasks leaves a call to one that has none. */
const COURTESY_MS = 1;

export class WorkerLoop implements Source, TaskHost, EndListener {
  readonly isListening = true;
  readonly #scope: WorkerScope;
  readonly #functions: TaskFunctions[string][];
  readonly #concurrency: number;
  readonly #pool: PoolStatus;
  readonly #status: WorkerStatus;
  readonly #calls: CallConsumer;
  readonly #outbox: Outbox;
  readonly #orders: RecordRing;
  readonly #poller: Poller;
  /** The poller runs in the async context of whichever task started it last. */
  readonly #inOwnContext = bindFreshContext((start: () => void) => start());
  /** The task whose synchronous part is running. Only those that outlast it enter `#runs`. */
  #current: TaskRun | undefined;
  readonly #runs = new Map<number, TaskRun>();
  #running = 0;
  #posted: PostedCall | undefined;
  #lastWasFromRing = false;
  #pendingErrors = 0;
  #wasInterrupted = false;
  #courtesy: "none" | "waiting" | "over" = "none";

  constructor(
    scope: WorkerScope,
    setup: Setup,
    functions: TaskFunctions[string][],
  ) {
    this.#scope = scope;
    this.#functions = functions;
    this.#concurrency = setup.concurrency;
    this.#pool = new PoolStatus(setup.pool);
    this.#status = new WorkerStatus(setup.status);
    this.#calls = new CallConsumer(setup.calls, setup.workerId);
    this.#outbox = new Outbox(scope, this.#pool, this.#status, setup.results);
    this.#orders = new RecordRing(setup.orders);
    this.#poller = new Poller(this, this.#status.parker);
    becomeWorker({
      id: setup.threadId,
      interruption: () => this.#interruption(),
    });
    scope.watchEnd(this);
    webLocks()?.request(setup.lifeLock, () => {
      this.#status.raise(LIFE_LOCKED);
      return new Promise(() => {});
    }).catch(
      () => {
        /* Without it, this worker is never terminated while it may hold a lock. */
      },
    );
    this.#countVacant(1);
    this.#status.raise(READY);
    scope.post(WAKE);
    this.#poller.wake();
  }

  /** Any message wakes the loop. Of calls, only the latest can still be on offer. */
  onMessage(posted: PostedCall | undefined): void {
    if (posted !== undefined) {
      this.#posted = posted;
      this.#lastWasFromRing = false;
      this.#status.countReceived();
      // The pool holds further mail back until a revoked call has been received.
      const isRevoked = this.#status.offer !== posted.id;
      if (isRevoked && this.#pool.hasBacklog) this.#outbox.wakePool();
    }
    this.#poller.wake();
  }

  get maySpin(): boolean {
    return this.#running < this.#concurrency && coreCount() > 1 &&
      this.#status.offer === 0;
  }

  /**
   * A message needs the event loop, and after one call by mail the next is likely to be mail too.
   * The runtimes that miss a notify also take several turns to report an unhandled rejection.
   */
  get mayBlock(): boolean {
    return this.#running === 0 && this.#lastWasFromRing &&
      this.#pendingErrors === 0 &&
      this.#status.offer === 0 && canHearNotify();
  }

  poll(): boolean {
    const worked = this.#work();
    if (!worked) this.#outbox.flush();
    return worked;
  }

  #work(): boolean {
    this.readOrders();
    // The ring is looked at first: a call that is there was submitted after any mail or flag
    // that should come before it, so those are sure to be seen.
    const hasCall = this.#running < this.#concurrency && this.#calls.peek();
    if (this.#status.has(DRAINING | DISMISSED | INTERRUPTED)) {
      return this.#windDown();
    }
    if (this.#pendingErrors > 0 || this.#running === this.#concurrency) {
      return false;
    }
    if (this.#posted !== undefined) {
      this.#takePosted(this.#posted);
      return true;
    }
    // The pool makes the last offer and then lowers HELD, so they are read the other way round.
    if (!hasCall || this.#status.has(HELD) || this.#status.offer !== 0) {
      return false;
    }
    if (this.#running > 0 && this.#defers()) return false;
    this.#takeFromRing();
    return true;
  }

  readOrders(): void {
    const orders = this.#orders;
    if (!orders.refresh()) return;
    while (orders.next()) {
      const current = this.#current;
      const run = orders.id === current?.id
        ? current
        : this.#runs.get(orders.id);
      run?.obey(orders.kind, orders.number);
    }
  }

  #interruption(): Error | undefined {
    if (!this.#status.has(INTERRUPTED)) return undefined;
    return new CancellationError("The pool was shut down with shutdownNow()");
  }

  #windDown(): boolean {
    if (this.#running === 0 || this.#status.has(DISMISSED)) this.#scope.exit();
    const reason = this.#wasInterrupted ? undefined : this.#interruption();
    if (reason === undefined) return false;
    this.#wasInterrupted = true;
    for (const run of this.#runs.values()) run.obey(CANCEL, 0);
    for (const wait of [...interruptibleWaits]) wait.interrupt(reason);
    return true;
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

  #takeFromRing(): void {
    const calls = this.#calls;
    // A worker killed half way through taking a call would jam the ring. The pool kills only one
    // that it has told to drain and then seen with no wanted task, so the count precedes the look.
    this.#begin();
    if (this.#status.has(DRAINING) || !calls.take()) return this.#backOut();
    this.#lastWasFromRing = true;
    const run = new TaskRun(this, calls.id);
    let args;
    try {
      args = calls.args();
    } catch (error) {
      return run.finish(false, error);
    } finally {
      calls.release();
    }
    this.#start(run, calls.task, args);
  }

  #takePosted({ id, task, payload }: PostedCall): void {
    this.#posted = undefined;
    if (payload === undefined) {
      // The offer stays open, so no other call is started before they arrive.
      if (this.#status.askForArguments(id)) this.#outbox.wakePool();
      return;
    }
    // Counted first, so that the pool never sees this worker with no offer and a lane too many.
    this.#begin();
    if (!this.#status.closeOffer(id)) return this.#backOut();
    const run = new TaskRun(this, id);
    let args;
    try {
      args = openPosted(payload) as unknown[];
    } catch (error) {
      return run.finish(false, error);
    }
    this.#start(run, task, args);
  }

  #begin(): void {
    if (this.#running++ === 0) this.#countVacant(-1);
    this.#status.countStart();
  }

  /** The pool may have held mail back meanwhile, taking this worker for busy. */
  #backOut(): void {
    this.#end();
    if (this.#pool.hasBacklog) this.#outbox.wakePool();
  }

  #end(): void {
    if (--this.#running === 0) this.#countVacant(1);
    this.#status.countFinish();
  }

  #countVacant(delta: number): void {
    if (this.#concurrency > 1) this.#pool.addVacant(delta);
  }

  #start(run: TaskRun, task: number, args: unknown[]): void {
    if (this.#pool.hasBacklog) this.#outbox.wakePool();
    this.#current = run;
    this.#inOwnContext(() => run.start(this.#functions, task, args));
    this.#current = undefined;
    if (!run.isFinished) this.#runs.set(run.id, run);
  }

  onYield(run: TaskRun, item: unknown): void {
    this.#outbox.sendItem(run, item);
  }

  onFinish(run: TaskRun, succeeded: boolean, outcome: unknown): void {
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
    // Packing the cause may run the user's getters, so it comes before the locks are given up.
    const hasCause = ending !== undefined && "cause" in ending;
    const cause = hasCause
      ? errorPayload(ending.cause).toPost(true)[0]
      : undefined;
    abandonPrimitives();
    if (this.#running === 0) this.#countVacant(-1);
    this.#status.raise(DEAD);
    const farewell: Farewell = {
      latchwork: "farewell",
      how: ending?.how,
      cause,
    };
    this.#scope.post(farewell);
  }
}
