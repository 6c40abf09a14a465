// One wait on a condition: release the lock, park until a signal, and take the lock back. A signal
// moves the waiter straight into the lock's line, so it is unparked only when the lock is free.

import { IllegalLockStateError } from "../../_internal/errors.ts";
import type { SyncWaitOptions, WaitOptions } from "../../_internal/types.ts";
import { waitAsync } from "../../_internal/parking/wait_async.ts";
import type { ConditionWait } from "../../_internal/parking/wait_request.ts";
import { Acquisition } from "./acquisition.ts";
import type { Hold } from "./hold.ts";
import { WRITE } from "./lock_state.ts";
import type { Tree } from "./scope.ts";
import type { WriteLocker } from "./write_locker.ts";

/** A condition, as its waits see it. */
export interface Channel {
  readonly locker: WriteLocker;
  readonly number: number;
  readonly label: string;
  readonly facade: object;
}

/** Takes the lock back. With a `conditionWait`, only after a signal. */
class Reacquisition extends Acquisition<void> {
  readonly #wait: LockConditionWait;
  declare readonly conditionWait: ConditionWait<void> | undefined;
  declare readonly subject: object | undefined;

  constructor(wait: LockConditionWait, awaitsSignal: boolean) {
    super(wait.condition.locker.state, WRITE, wait.isRepairing);
    this.#wait = wait;
    this.conditionWait = awaitsSignal ? wait : undefined;
    this.subject = awaitsSignal ? wait.condition.facade : undefined;
  }

  override get verb(): string {
    return this.conditionWait
      ? `await ${this.#wait.condition.label} of`
      : super.verb;
  }

  override obstacle(): string {
    return this.conditionWait ? "no signal has come" : super.obstacle();
  }

  override refuse(poisoned: boolean): void {
    this.#wait.wasPoisoned = poisoned;
    super.refuse(poisoned);
  }

  granted(): void {
    this.#wait.resume();
  }
}

export class LockConditionWait implements ConditionWait<void> {
  declare readonly condition: Channel;
  declare readonly channel: number;
  /** A holder that is repairing the data may have the lock back before it is consistent. */
  declare readonly isRepairing: boolean;
  readonly #guard: Hold;
  readonly #tree: Tree;
  #isSuspended = false;
  #gaveUp = false;
  /** It was woken by a holder's death, not by a signal. */
  wasPoisoned = false;

  constructor(condition: Channel, guard: Hold) {
    this.condition = condition;
    this.channel = condition.number;
    this.isRepairing = guard.ownerDied;
    this.#guard = guard;
    this.#tree = condition.locker.scopeOf(guard).tree;
  }

  begin(): void {
    this.#isSuspended = true;
    this.condition.locker.suspend(this.#guard);
  }

  abandon(): void {
    this.#gaveUp = true;
  }

  resume(): void {
    this.#isSuspended = false;
    const { locker } = this.condition;
    locker.state.heldBy = this.#guard.ownership;
    locker.resume(this.#tree);
  }

  get #mustReacquire(): boolean {
    return this.#gaveUp && this.#isSuspended;
  }

  async run(options: WaitOptions | undefined): Promise<void> {
    const { queue } = this.condition.locker.state;
    try {
      await waitAsync(queue, new Reacquisition(this, true), options);
    } catch (error) {
      if (this.#mustReacquire) {
        await waitAsync(queue, new Reacquisition(this, false), undefined);
      }
      throw error;
    } finally {
      this.#end();
    }
    if (!this.#guard.isLive) {
      queue.signal(this.channel);
      throw new IllegalLockStateError(
        `Cannot await ${this.condition.label} as its hold ended during the wait: await the wait inside withLock()`,
      );
    }
  }

  runSync(options: SyncWaitOptions | undefined): void {
    try {
      new Reacquisition(this, true).block(options);
    } catch (error) {
      if (this.#mustReacquire) new Reacquisition(this, false).block(undefined);
      throw error;
    } finally {
      this.#end();
    }
  }

  #end(): void {
    if (!this.#isSuspended) return;
    this.#tree.lose();
    // A signal that this waiter cannot use goes to the next one.
    const { state } = this.condition.locker;
    if (!this.#gaveUp && !this.wasPoisoned) state.queue.signal(this.channel);
  }
}
