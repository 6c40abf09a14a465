import { checkFunction, refusal } from "../_internal/check.ts";
import { Cell } from "./_cell.ts";
import { type CoreType, nameSettings, showAs } from "./_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

const ACTION = "update an AtomicLong";

function toWord(name: string, value: bigint): bigint {
  if (typeof value !== "bigint") {
    throw new TypeError(refusal(ACTION, `${name} must be a bigint`, value));
  }
  if (BigInt.asIntN(64, value) === value) return value;
  throw new RangeError(
    refusal(ACTION, `${name} must fit in 64 signed bits`, value),
  );
}

/**
 * A 64-bit integer that threads update without a lock. Sums wrap around, as in Java.
 *
 * @example Usage
 * ```ts
 * import { AtomicLong } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const bytes = new AtomicLong(2n ** 53n);
 * assertEquals(bytes.incrementAndGet(), 2n ** 53n + 1n);
 * ```
 */
export class AtomicLong {
  readonly #cell: Cell<BigInt64Array>;

  static readonly #type: CoreType<Cell<BigInt64Array>> = {
    kind: "AtomicLong",
    create: (settings) => new AtomicLong(0n, settings).#cell,
  };

  /**
   * Makes a variable that starts at `value`.
   *
   * @throws {RangeError} If `value` is not a bigint of 64 bits.
   */
  constructor(value: bigint = 0n, options?: NameOptions) {
    this.#cell = new Cell(
      AtomicLong.#type,
      this,
      nameSettings("create an AtomicLong", options),
      BigInt64Array,
    );
    this.set(value);
    showAs(
      AtomicLong.prototype,
      (variable) => `${variable.#cell.label} { ${variable.get()} }`,
    );
  }

  /**
   * The variable that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"AtomicLong">): AtomicLong {
    return fromHandle(AtomicLong.#type, handle).facade as AtomicLong;
  }

  /**
   * This variable, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"AtomicLong"> {
    return toHandle(this.#cell);
  }

  /** The present value. */
  get(): bigint {
    return Atomics.load(this.#cell.words, 0);
  }

  /**
   * Replaces the value.
   *
   * @throws {RangeError} If `value` is not a bigint of 64 bits.
   */
  set(value: bigint): void {
    Atomics.store(this.#cell.words, 0, toWord("value", value));
  }

  /**
   * Replaces the value, and gives the one before.
   *
   * @throws {RangeError} If `value` is not a bigint of 64 bits.
   */
  getAndSet(value: bigint): bigint {
    return Atomics.exchange(this.#cell.words, 0, toWord("value", value));
  }

  /**
   * Replaces the value only if it is `expected`, and says whether it did.
   *
   * @throws {RangeError} If either argument is not a bigint of 64 bits.
   */
  compareAndSet(expected: bigint, value: bigint): boolean {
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
   * @throws {RangeError} If `delta` is not a bigint of 64 bits.
   */
  getAndAdd(delta: bigint): bigint {
    return Atomics.add(this.#cell.words, 0, toWord("delta", delta));
  }

  /**
   * Adds `delta`, and gives the value after.
   *
   * @throws {RangeError} If `delta` is not a bigint of 64 bits.
   */
  addAndGet(delta: bigint): bigint {
    return BigInt.asIntN(64, this.getAndAdd(delta) + delta);
  }

  /** Adds one, and gives the value after. */
  incrementAndGet(): bigint {
    return this.addAndGet(1n);
  }

  /** Takes one away, and gives the value after. */
  decrementAndGet(): bigint {
    return this.addAndGet(-1n);
  }

  /**
   * Replaces the value with `fn(value)`, and gives that. Under contention `fn` runs again.
   *
   * @throws {RangeError} If the result of `fn` is not a bigint of 64 bits.
   */
  updateAndGet(fn: (value: bigint) => bigint): bigint {
    checkFunction(ACTION, "the callback", fn);
    for (;;) {
      const before = this.get();
      const after = toWord("the callback's result", fn(before));
      if (this.compareAndSet(before, after)) return after;
    }
  }
}
