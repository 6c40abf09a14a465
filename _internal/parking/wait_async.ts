// Drives requests without blocking. A thread's async waiters share a local wait queue, which has
// one slot in the wait table and one `waitAsync`. The slot shows only the oldest of them.

import { CancellationError } from "../errors.ts";
import { Watcher } from "./futex.ts";
import { armGiveUp } from "../event_loop/give_up.ts";
import { currentFrame } from "../lock_context.ts";
import {
  listWaits,
  type Origin,
  originOfWait,
  unlistWaits,
  type Wait,
  type WaitSource,
} from "../hangs/waits.ts";
import { LinkedList } from "../util/linked_list.ts";
import {
  monotonicTime,
  RESOLVED,
  workEndsWithRequest,
} from "../runtime/platform.ts";
import { RequestTie } from "../event_loop/request_tie.ts";
import { interruptibleWaits, workerRole } from "../runtime/thread.ts";
import { simulator } from "../simulator.ts";
import type { WaitOptions } from "../types.ts";
import { type InLine, Line } from "./wait_order.ts";
import type { LocalWaitQueue, WaitQueue } from "./wait_queue.ts";
import {
  AGEING,
  type DueTimer,
  FAIR,
  type Gate,
  NOT_YET,
  type Request,
  STARVATION_MS,
} from "./wait_request.ts";
import {
  ASYNC,
  FIRST_SLOT,
  isEarlier,
  MAX_SLOTS,
  NONE,
  PASSED,
  POISONED,
  STARVING,
  UNPARKED,
} from "./wait_table.ts";

/** Most waiters served in one critical section, so that other threads get the mutex in between. */
const BATCH = 64;
/** From this slot on, dormant waiters share a local wait queue even if that loses their order. */
const CROWDED = FIRST_SLOT + MAX_SLOTS / 4;
/** On workerd: how long a woken waiter has to answer before its request counts as ended. */
const NUDGE_GRACE_MS = 40;

class Waiter implements InLine<Waiter>, Wait {
  previous: Waiter | undefined;
  next: Waiter | undefined;
  declare readonly request: Request<unknown>;
  declare readonly want: number;
  declare since: number;
  hasTimeout = false;
  origin: Origin | undefined;
  ticket = 0;
  declare isDormant: boolean;
  resolve!: (value: unknown) => void;
  reject!: (reason: unknown) => void;
  disarm: (() => void) | undefined;
  tie: RequestTie | undefined;

  constructor(request: Request<unknown>) {
    this.request = request;
    this.want = request.want;
    this.since = request.fairness & AGEING ? monotonicTime() : 0;
    this.isDormant = request.conditionWait !== undefined;
  }

  /** A condition's waiter cannot give up once it has had its signal. */
  get isTimed(): boolean {
    return this.hasTimeout &&
      (this.isDormant || this.request.conditionWait === undefined);
  }
}

/** Resolves with the result of `request` once it succeeds. The options have been checked. */
export function waitAsync<T>(
  queue: WaitQueue,
  request: Request<T>,
  options: WaitOptions | undefined,
): Promise<T> {
  const waiter = new Waiter(request);
  const wait = new Promise<unknown>((resolve, reject) => {
    waiter.resolve = resolve;
    waiter.reject = reject;
    let local: LocalQueue;
    queue.enter();
    try {
      if (options?.signal?.aborted) refuse(request, options.signal.reason);
      // Other threads may have passed over this thread's waiters. A newcomer on this thread must
      // not.
      for (const own of queue.localQueues) {
        queue.table.unmark(own.slot, PASSED);
        own.age();
      }
      const mustQueue = queue.gate.hasEarlierCalls?.(options);
      const result = mustQueue ? NOT_YET : queue.look(request, NONE);
      if (result !== NOT_YET) return resolve(result);
      if (options?.timeout === 0) {
        refuse(request, queue.timeoutError(request, 0));
      }
      const interruption = workerRole()?.interruption();
      if (interruption !== undefined) refuse(request, interruption);
      local = localQueueFor(queue, request);
      local.join(waiter);
      request.conditionWait?.begin?.();
    } finally {
      queue.exit();
    }
    local.arm(waiter, options);
  }) as Promise<T>;
  return simulator()?.deliver(queue, request, wait) ?? wait;
}

function refuse(request: Request<unknown>, reason: unknown): never {
  request.conditionWait?.abandon();
  throw reason;
}

function localQueueFor(
  queue: WaitQueue,
  request: Request<unknown>,
): LocalQueue {
  const channel = request.conditionWait?.channel ?? 0;
  const localQueues = queue.localQueues as LocalQueue[];
  for (let i = localQueues.length - 1; i >= 0; i--) {
    const local = localQueues[i]!;
    if (local.channel !== channel) continue;
    if (local.isOpen) return local;
    break;
  }
  return new LocalQueue(queue, queue.occupy(request, ASYNC), channel);
}

/** Serves now, rather than in a microtask, this thread's waiters that can go on. */
export function serveLocalQueues(queue: WaitQueue): void {
  for (const local of queue.localQueues as LocalQueue[]) {
    local.serve(Infinity, undefined);
  }
}

/** Whether some of this thread's waiters are left once those that can go on have been served. */
export function hasWaitersLeft(queue: WaitQueue): boolean {
  serveLocalQueues(queue);
  return queue.localQueues.length > 0;
}

class LocalQueue implements LocalWaitQueue, WaitSource {
  previous: WaitSource | undefined;
  next: WaitSource | undefined;
  listing: WeakRef<WaitSource> | undefined;
  readonly isBlocking = false;
  declare readonly slot: number;
  declare readonly channel: number;
  readonly #queue: WaitQueue;
  readonly #active: Line<Waiter>;
  readonly #dormant = new LinkedList<Waiter>();
  #isClosed = false;
  #isUnparked = false;
  /** The clock's last reading. It is often enough to show that a waiter is starving. */
  #now = -Infinity;
  #parker: number;
  #parkLimit = 0;
  #watcher: Watcher | undefined;
  /** The timeout of the async park in progress. */
  #watchLimit = Infinity;
  #nudged: { waiter: Waiter; since: number } | undefined;
  readonly #due: DueTimer | undefined;

  constructor(queue: WaitQueue, slot: number, channel: number) {
    this.#queue = queue;
    this.slot = slot;
    this.channel = channel;
    this.#parker = queue.table.parker(slot);
    this.#active = new (queue.gate.Line ?? Line)();
    this.#due = queue.gate.newDueTimer?.(this);
    queue.localQueues = [...queue.localQueues, this];
    if (workerRole() !== undefined) interruptibleWaits.add(this);
    if (simulator() === undefined) listWaits(this);
  }

  get gate(): Gate {
    return this.#queue.gate;
  }

  waits(): Waiter[] {
    return this.#active.toArray().concat(this.#dormant.toArray());
  }

  fail(waiter: Waiter, error: Error): void {
    if (this.waits().includes(waiter)) this.#giveUp(waiter, error, true);
  }

  /**
   * Under the mutex: whether a newcomer may join. A signaller sees only the oldest ticket of each
   * slot. So dormant waiters share a slot only if no other thread's waiter arrived between them.
   */
  get isOpen(): boolean {
    if (this.channel === 0) return true;
    const table = this.#queue.table;
    if (table.is(this.slot, POISONED)) return false;
    this.collectSignals();
    const last = this.#dormant.last;
    return last === undefined || table.end >= CROWDED ||
      !this.#queue.dormantSlots(this.channel).some((slot) =>
        isEarlier(last.ticket, table.dormantTicket(slot))
      );
  }

  /** Under the mutex. */
  join(waiter: Waiter): void {
    waiter.ticket = this.#queue.table.takeTicket();
    if (waiter.request.fairness & AGEING) this.#now = waiter.since;
    (waiter.isDormant ? this.#dormant : this.#active).push(waiter);
    this.#publish();
  }

  arm(waiter: Waiter, options: WaitOptions | undefined): void {
    if (simulator() === undefined) {
      const { request } = waiter;
      const isNested = request.onWait !== undefined && !waiter.isDormant &&
        currentFrame() !== undefined;
      waiter.origin = originOfWait(
        waiter.since ||= monotonicTime(),
        isNested,
      );
      if (!waiter.isDormant) request.onWait?.();
      // It may have closed a cycle that nothing reaches, which must last until a check has seen it.
      if (isNested) listWaits(this);
    }
    if (options !== undefined) {
      const { timeout } = options;
      waiter.hasTimeout = timeout !== undefined && timeout !== Infinity;
      waiter.disarm = armGiveUp(
        options,
        (reason) => this.#giveUp(waiter, reason, false),
        () => this.#queue.timeoutError(waiter.request, timeout!),
      );
    }
    if (workEndsWithRequest()) {
      waiter.tie = new RequestTie(
        () => this.serve(BATCH, waiter),
        () => {
          this.#dropUnanswered();
          // The oldest waiter's timer may have ended with its request.
          if (this.#due?.isSet) this.unpark();
        },
      );
    }
    this.watch();
  }

  unpark(): void {
    if (this.#isUnparked) return;
    this.#isUnparked = true;
    RESOLVED.then(this.#onUnpark);
  }

  readonly #onUnpark = (): void => {
    this.#isUnparked = false;
    this.serve(BATCH, undefined);
  };

  age(): void {
    const table = this.#queue.table;
    const oldest = this.#active.first;
    if (oldest === undefined || !(oldest.request.fairness & AGEING)) return;
    if (this.#now - oldest.since < STARVATION_MS) this.#now = monotonicTime();
    if (this.#now - oldest.since >= STARVATION_MS) {
      table.mark(this.slot, STARVING);
    }
  }

  /**
   * Lets up to `limit` waiters try. On workerd a waiter may try only in its own request, and
   * `present` is the waiter whose request is running.
   */
  serve(limit: number, present: Waiter | undefined): void {
    if (this.#isClosed) return;
    const queue = this.#queue;
    queue.enter();
    try {
      queue.table.unmark(this.slot, UNPARKED | PASSED);
      this.collectSignals();
      if (present === this.#nudged?.waiter) this.#nudged = undefined;
      if (present !== undefined) this.#due?.cancel();
      while (this.#serveNext(present)) {
        if (--limit > 0) continue;
        this.unpark();
        break;
      }
      if (this.#isClosed) return;
      this.age();
      this.#parker = queue.table.parker(this.slot);
      this.#limitPark();
    } finally {
      queue.exit();
    }
    this.watch();
  }

  /** True if a waiter has left. */
  #serveNext(present: Waiter | undefined): boolean {
    const first = this.#active.candidate(this.#queue.gate);
    if (first === undefined) return false;
    const waiter = simulator()?.chooseWaiter(this.#queue, first) ?? first;
    if (waiter.tie !== undefined && waiter !== present) {
      this.#nudge(waiter);
      return false;
    }
    try {
      const result = this.#queue.look(waiter.request, this.slot);
      if (result === NOT_YET) return false;
      waiter.resolve(result);
    } catch (error) {
      waiter.reject(error);
    }
    this.#remove(waiter);
    return true;
  }

  #nudge(waiter: Waiter): void {
    this.#queue.table.mark(this.slot, UNPARKED);
    if (this.#nudged?.waiter === waiter) return;
    this.#nudged = { waiter, since: monotonicTime() };
    waiter.tie!.nudge();
  }

  #dropUnanswered(): void {
    for (const local of this.#queue.localQueues as LocalQueue[]) {
      const nudged = local.#nudged;
      if (
        nudged === undefined ||
        monotonicTime() - nudged.since < NUDGE_GRACE_MS
      ) continue;
      const reason = new CancellationError(
        "Cannot go on waiting as the request has ended",
      );
      local.#giveUp(nudged.waiter, reason, true);
    }
  }

  /** Under the mutex: moves the waiters that have been signalled to the active line. */
  collectSignals(): void {
    const table = this.#queue.table;
    let count = this.#dormant.size - table.dormant(this.slot);
    if (count === 0) return;
    // Waiters that join a non-empty line take a new ticket. With the old one, a busy thread would
    // stay ahead of the others for ever.
    const ticket = this.#active.size === 0
      ? table.ticket(this.slot)
      : table.takeTicket();
    for (; count > 0; count--) {
      const waiter = this.#dormant.shift()!;
      waiter.isDormant = false;
      waiter.ticket = ticket;
      waiter.request.onWait?.();
      this.#active.push(waiter);
    }
    this.#publish();
  }

  #giveUp(waiter: Waiter, reason: unknown, evenIfSignalled: boolean): void {
    this.#queue.exclusive(() => {
      this.collectSignals();
      const { conditionWait } = waiter.request;
      // A signal that came first wins, so that it is never lost.
      if (
        conditionWait !== undefined && !waiter.isDormant && !evenIfSignalled
      ) return;
      this.#remove(waiter);
      if (waiter.isDormant) conditionWait!.abandon();
      waiter.reject(reason);
    });
    this.watch();
  }

  interrupt(reason: Error): void {
    for (const line of [this.#active, this.#dormant, this.#active]) {
      while (line.first !== undefined) this.#giveUp(line.first, reason, true);
    }
  }

  #remove(waiter: Waiter): void {
    (waiter.isDormant ? this.#dormant : this.#active).remove(waiter);
    waiter.disarm?.();
    waiter.tie?.end();
    if (waiter === this.#nudged?.waiter) {
      this.#nudged = undefined;
      this.unpark();
    }
    if (this.#active.size + this.#dormant.size > 0) this.#publish();
    else this.#close();
  }

  /** Under the mutex, after `collectSignals`: shows the local wait queue's oldest waiters in its slot. */
  #publish(): void {
    const table = this.#queue.table;
    const slot = this.slot;
    const oldest = this.#active.first ?? this.#dormant.first!;
    const { fairness } = oldest.request;
    const isStarving = !oldest.isDormant && fairness & AGEING &&
      this.#now - oldest.since >= STARVATION_MS;
    table.unmark(slot, FAIR);
    table.mark(slot, fairness & FAIR | (isStarving ? STARVING : 0));
    const want = oldest.isDormant ? oldest.want : this.#active.want;
    table.setActive(slot, this.#active.size, oldest.ticket, want);
    table.setDormant(
      slot,
      this.#dormant.size,
      this.#dormant.first?.ticket ?? 0,
    );
    this.#limitPark();
  }

  #limitPark(): void {
    const queue = this.#queue;
    if (!queue.table.isShared) return;
    const fairness = this.#active.first?.request.fairness ?? 0;
    this.#parkLimit = queue.parkLimit(this.slot, (fairness & AGEING) !== 0);
  }

  #close(): void {
    this.#isClosed = true;
    this.#queue.table.vacate(this.slot);
    this.#queue.removeLocalQueue(this);
    interruptibleWaits.delete(this);
    unlistWaits(this);
    this.#watcher?.cancel();
    this.#due?.cancel();
  }

  /**
   * Parks until another thread unparks this queue. A wait on an unshared primitive does not park,
   * and so does not keep the process alive: no other thread can end it.
   */
  watch(): void {
    const oldest = this.#active.first;
    if (oldest && this.#due) return this.#due.setFor(oldest);
    const table = this.#queue.table;
    if (
      this.#isClosed || !table.isShared || this.#watchLimit <= this.#parkLimit
    ) return;
    this.#watcher ??= new Watcher(
      table.words,
      table.parkerIndex(this.slot),
      () => {
        this.#watchLimit = Infinity;
        this.serve(BATCH, undefined);
      },
    );
    this.#watchLimit = this.#parkLimit;
    this.#watcher.watch(this.#parker, this.#parkLimit);
  }
}
