// Nested holds of an exclusive lock form a tree. The children of one hold take turns.
//
// A condition wait gives the lock up for the whole tree, which is then suspended. Two kinds of code
// can still be running inside a suspended tree:
//
// - A stray is an acquire from inside the tree. It cannot re-enter, so it contends for the lock
//   like any other, and starts a tree of its own.
// - An absentee is a stray's tree that waits on a condition in its turn. Its home tree may get the
//   lock back meanwhile, and then await the absentee, which needs the lock. So a home tree in which
//   nothing else runs is suspended again, and its last absentee hands it the lock.

import { armGiveUp } from "../../_internal/event_loop/give_up.ts";
import { type Link, LinkedList } from "../../_internal/util/linked_list.ts";
import type { WaitOptions } from "../../_internal/types.ts";

/** A hold, as its tree sees it. */
export interface NestedHold {
  readonly isLive: boolean;
  readonly scope: Scope | undefined;
  readonly locker: { readonly isExclusive: boolean };
}

const HELD = 0;
/** A condition wait has given the lock up, and will take it back. */
export const SUSPENDED = 1;
/** A condition wait could not take it back. */
export const LOST = 2;

export class Tree {
  status: typeof HELD | typeof SUSPENDED | typeof LOST = HELD;
  /** Live exclusive holds. */
  holds = 1;
  /** Live read holds taken from inside them. */
  reads = 0;
  /** Nested holds that may be in use alongside their parent's. */
  readonly branches: Set<NestedHold> = new Set();
  /** While suspended: the hold that waits on the condition, and a way to recall each stray. */
  waiter: NestedHold | undefined;
  readonly strays: Set<() => void> = new Set();
  /** Its absentees, and for each the hold of this tree that it was started from. */
  readonly absentees: Map<Tree, NestedHold> = new Map();
  /** The tree of which this one is an absentee. */
  home: Tree | undefined;
  /** The scopes that have children waiting for a turn. */
  readonly contended: Set<Scope> = new Set();

  get isHeld(): boolean {
    return this.status === HELD;
  }

  get waiterCount(): number {
    let count = 0;
    for (const scope of this.contended) count += scope.waiterCount;
    return count;
  }

  /** Whether a hold has nothing left running under it but an absentee, which needs the lock to end. */
  get awaitsAbsentee(): boolean {
    for (const parent of this.absentees.values()) {
      if (!parent.isLive || parent.scope!.turn !== undefined) continue;
      return [...this.branches].every(({ locker }) => locker.isExclusive);
    }
    return false;
  }

  /** Ends this tree's time as an absentee. Gives its home tree if that is now owed the lock. */
  leaveHome(): Tree | undefined {
    const { home } = this;
    this.home = undefined;
    home?.absentees.delete(this);
    const isOwed = home?.status === SUSPENDED && home.waiter === undefined &&
      home.absentees.size === 0;
    return isOwed ? home : undefined;
  }

  lose(): void {
    this.status = LOST;
    this.leaveHome()?.lose();
  }

  /** Children that were waiting for a turn become strays. */
  suspend(waiter: NestedHold | undefined): void {
    this.status = SUSPENDED;
    this.waiter = waiter;
    for (const scope of [...this.contended]) scope.dismissWaiters();
  }

  /** Strays start again and re-enter, or they would wait for a parent that may be awaiting them. */
  resume(): void {
    this.status = HELD;
    this.waiter = undefined;
    for (const recall of this.strays) queueMicrotask(recall);
  }
}

interface TurnWaiter extends Link<TurnWaiter> {
  /** Called with the turn free, or else when the tree is suspended. */
  readonly proceed: () => void;
}

export class Scope {
  declare readonly tree: Tree;
  declare readonly parent: Scope | undefined;
  /** The child whose turn it is. */
  turn: Scope | undefined;
  /** A blocking hold that other code has entered without naming it as `owner`. */
  wasReentered = false;

  /** This scope's own hold, if live, and its children that are still open. */
  #open = 1;
  #waiters: LinkedList<TurnWaiter> | undefined;

  constructor(tree: Tree, parent?: Scope) {
    this.tree = tree;
    this.parent = parent;
  }

  get waiterCount(): number {
    return this.#waiters?.size ?? 0;
  }

  /** The turn must be free. */
  openChild(takesTurn: boolean): Scope {
    const child = new Scope(this.tree, this);
    this.#open++;
    this.tree.holds++;
    if (takesTurn) this.turn = child;
    return child;
  }

  /** Ends this scope's own hold. Its turn lasts until its last descendant has ended too. */
  static close(scope: Scope): void {
    scope.tree.holds--;
    while (--scope.#open === 0 && scope.parent !== undefined) {
      const { parent } = scope;
      if (parent.turn === scope) {
        parent.turn = undefined;
        while (parent.turn === undefined && parent.#waiters?.first) {
          parent.#waiters.first.proceed();
        }
      }
      scope = parent;
    }
  }

  isWithin(ancestor: Scope | undefined): boolean {
    if (this === ancestor) return true;
    let scope = this.parent;
    while (scope !== undefined && scope !== ancestor) scope = scope.parent;
    return scope !== undefined;
  }

  /** Resolves with what `enter` gives when the turn comes, or `undefined` if the tree is suspended first. */
  awaitTurn<T>(
    enter: () => T,
    options: WaitOptions | undefined,
    timeoutError: () => Error,
    list: (fail: (error: Error) => void) => { end(): void } | undefined,
  ): Promise<T | undefined> {
    const waiters = this.#waiters ??= new LinkedList();
    return new Promise((resolve, reject) => {
      const leave = () => {
        disarm?.();
        listed?.end();
        waiters.remove(waiter);
        if (waiters.size === 0) this.tree.contended.delete(this);
      };
      const waiter: TurnWaiter = {
        previous: undefined,
        next: undefined,
        proceed: () => {
          leave();
          resolve(this.tree.isHeld ? enter() : undefined);
        },
      };
      const giveUp = (reason: unknown) => {
        leave();
        reject(reason);
      };
      const disarm = armGiveUp(options, giveUp, timeoutError);
      const listed = list(giveUp);
      waiters.push(waiter);
      this.tree.contended.add(this);
    });
  }

  dismissWaiters(): void {
    while (this.#waiters?.first) this.#waiters.first.proceed();
  }
}
