import {
  checkFunction,
  checkWaitOptions,
  refusal,
} from "../_internal/check.ts";
import { currentClock } from "../_internal/event_loop/timer.ts";
import type { WaitOptions } from "../_internal/types.ts";
import { labelOf, nameSettings, plural, showAs } from "./_core.ts";
import { type KeyLock, KeyTable } from "./_lock/key_lock.ts";
import type { LockGuard, NameOptions } from "./types.ts";

const WITH_LOCKS = "run withLocks()";

/**
 * A lock for each key that is in use, among the async tasks of one thread. Keys are compared as a
 * `Map` compares them. Each is granted in arrival order, and nothing is kept of an idle one.
 *
 * @typeParam K The type of the keys.
 *
 * @example Usage
 * ```ts
 * import { KeyedLock } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const accounts = new KeyedLock({ name: "accounts" });
 * const balances = new Map([["ann", 0]]);
 * const deposit = (id: string, amount: number) =>
 *   accounts.withLock(id, async () => {
 *     const before = await Promise.resolve(balances.get(id)!);
 *     balances.set(id, before + amount);
 *   });
 *
 * await Promise.all([deposit("ann", 1), deposit("ann", 2)]);
 * assertEquals([balances.get("ann"), accounts.size], [3, 0]);
 * ```
 */
export class KeyedLock<K = string> {
  readonly #table: KeyTable<K>;

  /**
   * Makes one whose keys are all free.
   *
   * @throws {TypeError} If an option has the wrong type.
   */
  constructor(options?: NameOptions) {
    const { name } = nameSettings("create a KeyedLock", options);
    this.#table = new KeyTable(labelOf("KeyedLock", name));
    showAs(
      KeyedLock.prototype,
      (lock) => `${lock.#table.label} { ${plural(lock.size, "key")} in use }`,
    );
  }

  /** How many keys are held or waited for. */
  get size(): number {
    return this.#table.size;
  }

  /**
   * Holds `key` until `fn` has settled. Acquires of that key from inside `fn` re-enter, and so does
   * one whose `owner` is the guard that `fn` is given.
   *
   * @throws {TimeoutError} If `timeout` passes before the key is free.
   * @throws {IllegalLockStateError} If `owner` does not hold this key.
   */
  withLock<T>(
    key: K,
    fn: (guard: LockGuard) => T | PromiseLike<T>,
    options?: WaitOptions & { owner?: LockGuard },
  ): Promise<T> {
    return this.#table.lockOf(key).withLock(fn, options);
  }

  /**
   * Holds all of `keys` until `fn` has settled. Two such calls never deadlock, whatever the order
   * of their keys.
   *
   * @throws {TimeoutError} If `timeout` passes before it has them all. It then holds none.
   * @throws {TypeError} If `keys` is a string, or is not iterable.
   */
  withLocks<T>(
    keys: Iterable<K>,
    fn: () => T | PromiseLike<T>,
    options?: WaitOptions,
  ): Promise<T> {
    if (typeof keys !== "object" || !(keys?.[Symbol.iterator])) {
      throw new TypeError(
        refusal(WITH_LOCKS, "keys must be an iterable object", keys),
      );
    }
    checkFunction(WITH_LOCKS, "the callback", fn);
    checkWaitOptions(WITH_LOCKS, options);
    const locks = Array.from(new Set(keys), (key) => this.#table.lockOf(key));
    // A key keeps its rank for as long as any call has entered its lock.
    for (const lock of locks) lock.enter();
    locks.sort((a, b) => a.rank - b.rank);
    return holdInOrder(locks, fn, options).finally(() => {
      for (const lock of locks) lock.leave();
    });
  }
}

/** Nests a `withLock` of each lock in the one before, all within one timeout. */
function holdInOrder<T>(
  locks: KeyLock<unknown>[],
  fn: () => T | PromiseLike<T>,
  { timeout, signal }: WaitOptions = {},
): Promise<T> {
  if (signal?.aborted) return Promise.reject(signal.reason);
  const clock = currentClock();
  const deadline = timeout === undefined ? undefined : clock.now() + timeout;
  const holdFrom = (index: number): T | PromiseLike<T> =>
    index === locks.length
      ? fn()
      : locks[index]!.withLock(() => holdFrom(index + 1), {
        isOrdered: true,
        signal,
        timeout: deadline && Math.max(Math.ceil(deadline - clock.now()), 0),
      });
  return locks.length === 0
    ? Promise.resolve(0).then(holdFrom)
    : holdFrom(0) as Promise<T>;
}
