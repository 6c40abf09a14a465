import { checkFunction, checkInteger } from "../_internal/check.ts";
import { Cell } from "./_cell.ts";
import { type CoreType, nameSettings, showAs } from "./_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

const ACTION = "update an AtomicInteger";

function toWord(name: string, value: number): number {
  if (typeof value !== "number" || (value | 0) !== value) {
    checkInteger(ACTION, name, value, -(2 ** 31), 2 ** 31 - 1);
  }
  return value | 0;
}

/**
 * A 32-bit integer that threads update without a lock. Sums wrap around, as in Java.
 *
 * @example Usage
 * ```ts
 * import { AtomicInteger } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const hits = new AtomicInteger();
 * hits.incrementAndGet();
 * assertEquals(hits.addAndGet(2), 3);
 * ```
 */
export class AtomicInteger {
  readonly #cell: Cell<Int32Array>;

  static readonly #type: CoreType<Cell<Int32Array>> = {
    kind: "AtomicInteger",
    create: (settings) => new AtomicInteger(0, settings).#cell,
  };

  /**
   * Makes a variable that starts at `value`.
   *
   * @throws {RangeError} If `value` is not a 32-bit integer.
   */
  constructor(value: number = 0, options?: NameOptions) {
    this.#cell = new Cell(
      AtomicInteger.#type,
      this,
      nameSettings("create an AtomicInteger", options),
      Int32Array,
    );
    this.set(value);
    showAs(
      AtomicInteger.prototype,
      (variable) => `${variable.#cell.label} { ${variable.get()} }`,
    );
  }

  /**
   * The variable that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"AtomicInteger">): AtomicInteger {
    return fromHandle(AtomicInteger.#type, handle).facade as AtomicInteger;
  }

  /**
   * This variable, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"AtomicInteger"> {
    return toHandle(this.#cell);
  }

  /** The present value. */
  get(): number {
    return Atomics.load(this.#cell.words, 0);
  }

  /**
   * Replaces the value.
   *
   * @throws {RangeError} If `value` is not a 32-bit integer.
   */
  set(value: number): void {
    Atomics.store(this.#cell.words, 0, toWord("value", value));
  }

  /**
   * Replaces the value, and gives the one before.
   *
   * @throws {RangeError} If `value` is not a 32-bit integer.
   */
  getAndSet(value: number): number {
    return Atomics.exchange(this.#cell.words, 0, toWord("value", value));
  }

  /**
   * Replaces the value only if it is `expected`, and says whether it did.
   *
   * @throws {RangeError} If either argument is not a 32-bit integer.
   */
  compareAndSet(expected: number, value: number): boolean {
    const word = toWord("expected", expected);
    return Atomics.compareExchange(
      this.#cell.words,
      0,
      word,
      toWord("value", value),
    ) === word;
  }

  /**
   * Adds `delta`, and gives the value before.
   *
   * @throws {RangeError} If `delta` is not a 32-bit integer.
   */
  getAndAdd(delta: number): number {
    return Atomics.add(this.#cell.words, 0, toWord("delta", delta));
  }

  /**
   * Adds `delta`, and gives the value after.
   *
   * @throws {RangeError} If `delta` is not a 32-bit integer.
   */
  addAndGet(delta: number): number {
    return this.getAndAdd(delta) + delta | 0;
  }

  /** Adds one, and gives the value after. */
  incrementAndGet(): number {
    return this.addAndGet(1);
  }

  /** Takes one away, and gives the value after. */
  decrementAndGet(): number {
    return this.addAndGet(-1);
  }

  /**
   * Replaces the value with `fn(value)`, and gives that. Under contention `fn` runs again.
   *
   * @throws {RangeError} If the result of `fn` is not a 32-bit integer.
   */
  updateAndGet(fn: (value: number) => number): number {
    checkFunction(ACTION, "the callback", fn);
    for (;;) {
      const before = this.get();
      const after = toWord("the callback's result", fn(before));
      if (this.compareAndSet(before, after)) return after;
    }
  }
}
