// Runs a pool's jobs on workers. It joins the parts of `host/`, and decides when each acts: as a call
// is added, as results come, on the alarm, and while this thread blocks.

import {
  allocateWarnings,
  type Classes,
} from "../../../_internal/codec/mod.ts";
import { Alarm } from "../../../_internal/event_loop/alarm.ts";
import {
  type LocalWork,
  localWork,
} from "../../../_internal/runtime/thread.ts";
import { canBlock } from "../../../_internal/runtime/platform.ts";
import type { Ending } from "../../../_internal/runtime/worker_scope.ts";
import { coreCount } from "../../../_internal/runtime/workers.ts";
import type { SyncWaitOptions } from "../../../_internal/types.ts";
import type { Cell } from "../../../futures/_cell.ts";
import type { Lifecycle } from "../../_executor/lifecycle.ts";
import type { Definition } from "../definition.ts";
import type { CallJob, Engine } from "../job.ts";
import type { Settings } from "../settings.ts";
import { allocateCallRing } from "../transport/call_ring.ts";
import { Poller, type Source } from "../transport/poller.ts";
import {
  type Attachments,
  GRANT,
  INTERRUPTED,
  PoolStatus,
  type PostedResult,
  REAP,
  TASK_SHIFT,
} from "../transport/protocol.ts";
import { blockUntilDone, checkBlocking } from "./blocking.ts";
import { CallQueue } from "./call_queue.ts";
import { Dispatcher } from "./dispatcher.ts";
import { Losses } from "./losses.ts";
import { Preludes } from "./preludes.ts";
import type { RemoteWorker } from "./remote_worker.ts";
import { Results } from "./results.ts";
import { Staffing } from "./staffing.ts";
import { Supervisor, type SupervisorListener } from "./supervisor.ts";
import { viewOfWorker } from "./worker_view.ts";
import { taskKey } from "../../../_internal/hangs/records.ts";
import {
  type TaskView,
  workerEndListeners,
  type WorkerView,
} from "../../_executor/views.ts";
import { Watchdog } from "./watchdog.ts";

/** Capacity for arguments of a megabyte or two. Memory that is never used costs nothing. */
const CALL_RING_BYTES = 0x40_0000; // 4 MB
const TIDY_EVERY = 2048;
/** In calls for each worker. */
const LONG_QUEUE = 4;
/** How long a call may wait for a worker that should be free, before another is woken. */
const STALL_MS = 10;
/** How long `pump` stays while the workers keep needing this thread, and how long it waits each time. */
const PUMP_MS = 1;
const PUMP_PATIENCE_MS = 0.2;

export class WorkerEngine
  implements Engine, Source, SupervisorListener, LocalWork {
  readonly classes: Classes | undefined;
  readonly largeBuffer: number = CALL_RING_BYTES * 3 / 8;
  /** The pool's thread is the user's own. */
  readonly mayDelayTurns = false;
  readonly #lifecycle: Lifecycle<CallJob>;
  readonly #size: number;
  readonly #slots: number;
  readonly #names: string[];
  readonly #status = new PoolStatus();
  readonly #hasDispose: boolean;
  readonly #queue: CallQueue;
  readonly #staffing: Staffing;
  readonly #losses: Losses;
  readonly #supervisor: Supervisor;
  readonly #watchdog: Watchdog;
  readonly #poller = new Poller(this, this.#status.parker);
  readonly #alarm = new Alarm(() => this.#review());
  readonly #dispatcher: Dispatcher;
  readonly #results: Results;
  #added = 0;
  #reviewedAt = 0;
  #isLocalWork = false;
  #terminated: (() => void) | undefined;

  constructor(
    lifecycle: Lifecycle<CallJob>,
    definition: Definition,
    options: Settings,
  ) {
    const { size, concurrency, idleTimeout, initTimeout, maxHeap } = options;
    const { url, ordinal, indexes, loadMs } = definition;
    this.classes = definition.classes;
    this.#lifecycle = lifecycle;
    this.#size = size;
    this.#slots = size * concurrency;
    const calls = allocateCallRing(CALL_RING_BYTES);
    this.#hasDispose = definition.dispose !== undefined;
    const names = this.#names = [...indexes.keys()];
    this.#supervisor = new Supervisor({
      size,
      createWorker: options.createWorker,
      preludes: new Preludes(options.data, initTimeout),
      setup: {
        maxHeap,
        warnings: allocateWarnings(),
        url,
        ordinal,
        names,
        concurrency,
        calls,
        pool: this.#status.buffer,
      },
    }, this);
    this.#watchdog = new Watchdog(this.#supervisor, {
      concurrency,
      idleTimeout,
      initTimeout,
      startTimeout: Math.min(30_000 + 10 * loadMs, 120_000),
    });
    const { active } = this.#supervisor;
    this.#dispatcher = new Dispatcher(active, size, concurrency);
    const supervisor = this.#supervisor;
    const queue = this.#queue = new CallQueue(
      lifecycle,
      calls,
      this.#status,
      supervisor,
      this.#dispatcher,
      () => this.#staffing.staff(),
    );
    this.#staffing = new Staffing(size, supervisor, queue, () => {
      this.#alarm.isPersistent = this.#watchdog.needsWatching;
      this.#alarm.within(STALL_MS);
    });
    this.#results = new Results(queue.jobs, this.#dispatcher);
    this.#losses = new Losses(supervisor, queue, this.#results);
  }

  add(job: CallJob): void {
    this.#poller.expect(job.payload!.size);
    this.#queue.add(job);
    if (!this.#isLocalWork) localWork.add(this);
    this.#isLocalWork = true;
    if (++this.#added === TIDY_EVERY) this.#tidy();
    this.#staffing.staff();
    this.#listen();
  }

  get unstarted(): number {
    return this.#queue.unstarted;
  }

  expectDeadline(): void {
    this.#losses.hasDeadlines = true;
    this.#alarm.within(STALL_MS);
  }

  withdraw(job: CallJob): void {
    job.payload = undefined;
    this.#listen();
  }

  interrupt(job: CallJob): void {
    if (this.#queue.takeBack(job)) this.#queue.drop(job, undefined);
    else this.#queue.workerOf(job)?.cancel(job);
    this.#alarm.within(STALL_MS);
    this.#listen();
  }

  detach(job: CallJob): void {
    this.#queue.detach(job);
  }

  prepare(): Cell {
    const cell = this.#staffing.readiness.await();
    this.#staffing.staff();
    this.#staffing.checkReadiness();
    return cell;
  }

  checkBlocking(action: string): void {
    checkBlocking(action, this.#supervisor);
  }

  awaitSync(job: CallJob, options: SyncWaitOptions | undefined): void {
    if (this.#size > 1) this.#status.isSaturated = false;
    blockUntilDone(
      job,
      options,
      this.#poller,
      this.#slots,
      () => this.#losses.noticeDeaths(job),
    );
  }

  viewOf(job: CallJob): TaskView {
    const isHandedOut = job.phase === "running";
    const worker = isHandedOut ? this.#queue.workerOf(job) : undefined;
    const hasStarted = worker && !worker.assignments.waiting.includes(job);
    const view = { name: this.#names[job.task >> TASK_SHIFT]!, cell: job.cell };
    if (!hasStarted) return view;
    return {
      ...view,
      thread: worker.name,
      key: taskKey(job.id, worker.threadId),
    };
  }

  workers(): WorkerView[] {
    return this.#supervisor.all.map(viewOfWorker);
  }

  grant(job: CallJob, count: number): void {
    if (this.#queue.workerOf(job)?.order(GRANT, job.id, count) === false) {
      this.#alarm.within(STALL_MS);
    }
  }

  shutdown(): void {
    this.#supervisor.isShutdown = true;
    this.#staffing.readiness.shutdown();
  }

  interruptAll(): void {
    this.#supervisor.interruptedAt = Math.min(
      this.#supervisor.interruptedAt,
      performance.now(),
    );
    this.#queue.isStopping = true;
    for (const worker of this.#supervisor.all) worker.raise(INTERRUPTED);
  }

  close(terminated: () => void): void {
    this.#queue.isStopping = true;
    this.#terminated = terminated;
    // The last job may have ended in the middle of a loop over the workers.
    queueMicrotask(() => {
      this.#supervisor.close(this.#hasDispose);
      this.#review();
    });
  }

  get isListening(): boolean {
    return this.#queue.size > 0;
  }

  get maySpin(): boolean {
    return Math.min(this.#queue.jobs.size, this.#supervisor.all.length) <
      coreCount();
  }

  /** With several calls under way, it would be woken for each result. */
  get mayBlock(): boolean {
    return this.#queue.jobs.size === 1 && canBlock();
  }

  poll(): boolean {
    let worked = false;
    for (const worker of this.#supervisor.all) {
      worked = this.#results.drain(worker) || worked;
    }
    return this.#queue.hasBacklog && this.#queue.dispatch() || worked;
  }

  onAsyncPark(): void {
    if (this.#size === 1) return;
    this.#alarm.within(STALL_MS);
    const workers = this.#supervisor.active.length;
    this.#status.isSaturated = workers >= coreCount() &&
      this.#queue.jobs.size >= LONG_QUEUE * workers;
  }

  onWake(): void {
    if (this.#supervisor.drainFull()) this.#review();
    this.#alarm.isPersistent = this.#watchdog.needsWatching;
    this.#staffing.checkReadiness();
    this.#poller.wake();
  }

  /** Does the work of the poller and of the alarm while this thread blocks. */
  pump(): void {
    const start = performance.now();
    this.#supervisor.attend();
    this.#losses.noticeDeaths(undefined);
    const { requests } = this.#results;
    let workedAt = this.poll() ? start : -Infinity;
    // Calls that need this thread would otherwise go one a millisecond.
    const isNeeded = this.#queue.hasBacklog ||
      this.#results.requests !== requests;
    for (let now = start; isNeeded; now = performance.now()) {
      if (now - workedAt > PUMP_PATIENCE_MS || now - start > PUMP_MS) break;
      if (this.poll()) workedAt = now;
    }
    this.#staffing.staff();
    if (start - this.#reviewedAt >= STALL_MS) this.#review();
    if (!this.isListening) this.#leaveLocalWork();
  }

  findKilled(): void {
    this.#supervisor.probe();
  }

  onPostedResult(worker: RemoteWorker, result: PostedResult): void {
    this.#results.onPosted(worker, result);
  }

  onAttachments(worker: RemoteWorker, message: Attachments): void {
    this.#results.onAttachments(worker, message);
  }

  onStart(worker: RemoteWorker): void {
    this.#dispatcher.table.addRecipient(worker.recipient);
  }

  onRecall(job: CallJob): void {
    this.#queue.recall(job);
  }

  onKilled(killed: RemoteWorker): void {
    for (const worker of this.#supervisor.all) {
      if (worker !== killed) worker.order(REAP, 0, killed.threadId);
    }
  }

  onEnd(worker: RemoteWorker, ending: Ending | undefined): void {
    for (const listener of workerEndListeners) listener(viewOfWorker(worker));
    this.#supervisor.drain(worker);
    this.#results.drain(worker);
    this.#dispatcher.table.removeRecipient(worker.recipient);
    this.#losses.onEnd(worker, ending, this.#staffing.readiness.isAwaited);
    this.#review();
  }

  #listen(): void {
    if (this.isListening) this.#poller.start();
  }

  /** Keeps the rings from filling during a long run of submissions. */
  #tidy(): void {
    this.#added = 0;
    for (const worker of this.#supervisor.all) this.#results.drain(worker);
    this.#queue.ring.reclaim();
  }

  /** Sees to whatever depends on time, or on a worker that does not answer. */
  #review(): void {
    const supervisor = this.#supervisor;
    this.#reviewedAt = performance.now();
    // A cancelled task that has ended must not be mistaken for the one that is running now.
    for (const worker of supervisor.all) this.#results.drain(worker);
    supervisor.drainFull();
    let next = this.#losses.review();
    this.#queue.reopenAssigned();
    const inRing = this.#queue.ring.countWaiting();
    const hasWaiting = inRing + this.#lifecycle.queuedCount > 0;
    next = Math.min(
      next,
      this.#watchdog.review(
        hasWaiting || this.#staffing.readiness.isAwaited,
        this.#lifecycle.isCapacityWanted,
      ),
    );
    for (const job of supervisor.abandoned) {
      this.#lifecycle.freeCapacityOf(job.whole ?? job);
    }
    this.#staffing.staff();
    if (this.#queue.hasBacklog) this.#queue.dispatch();
    this.#staffing.checkReadiness();
    // A worker that counts as free may be busy with a timer that an earlier task left behind.
    if (this.#watchdog.isStalled(hasWaiting)) {
      this.#staffing.staff(supervisor.active.length + 1);
    }
    if (inRing > 0) supervisor.wakeAll();
    if (hasWaiting) {
      next = Math.min(next, supervisor.mayHaveSpare ? STALL_MS : 10 * STALL_MS);
    }
    this.#alarm.cancel();
    this.#alarm.isPersistent = this.#watchdog.needsWatching;
    this.#alarm.within(next);
    this.#poller.release(!this.isListening);
    if (this.isListening) return this.#poller.wake();
    if (supervisor.all.length > 0) return;
    // The last worker may have ended during this very review, after asking for another.
    this.#alarm.cancel();
    this.#leaveLocalWork();
    this.#dispatcher.table.close();
    this.#terminated?.();
  }

  #leaveLocalWork(): void {
    this.#isLocalWork = false;
    localWork.delete(this);
  }
}
