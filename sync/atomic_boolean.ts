import { refusal } from "../_internal/check.ts";
import { Cell } from "./_cell.ts";
import { type CoreType, nameSettings, showAs } from "./_core.ts";
import { fromHandle, toHandle } from "./_registry.ts";
import type { Handle, NameOptions } from "./types.ts";

function toWord(name: string, value: boolean): number {
  if (typeof value === "boolean") return value ? 1 : 0;
  throw new TypeError(
    refusal("update an AtomicBoolean", `${name} must be a boolean`, value),
  );
}

/**
 * A flag that threads update without a lock.
 *
 * @example Usage
 * ```ts
 * import { AtomicBoolean } from "@latchwork/concurrent";
 * import { assertEquals } from "@std/assert";
 *
 * const started = new AtomicBoolean();
 * assertEquals(started.compareAndSet(false, true), true);
 * assertEquals(started.compareAndSet(false, true), false);
 * ```
 */
export class AtomicBoolean {
  readonly #cell: Cell<Int32Array>;

  static readonly #type: CoreType<Cell<Int32Array>> = {
    kind: "AtomicBoolean",
    create: (settings) => new AtomicBoolean(false, settings).#cell,
  };

  /**
   * Makes a variable that starts at `value`.
   *
   * @throws {TypeError} If `value` is not a boolean.
   */
  constructor(value: boolean = false, options?: NameOptions) {
    this.#cell = new Cell(
      AtomicBoolean.#type,
      this,
      nameSettings("create an AtomicBoolean", options),
      Int32Array,
    );
    this.set(value);
    showAs(
      AtomicBoolean.prototype,
      (variable) => `${variable.#cell.label} { ${variable.get()} }`,
    );
  }

  /**
   * The variable that `handle` came from. On one thread it is always the same object.
   *
   * @throws {TypeError} If `handle` is not from this class's `toHandle`.
   */
  static fromHandle(handle: Handle<"AtomicBoolean">): AtomicBoolean {
    return fromHandle(AtomicBoolean.#type, handle).facade as AtomicBoolean;
  }

  /**
   * This variable, in a form that survives `postMessage`.
   *
   * @throws {TypeError} If the runtime has no `SharedArrayBuffer`.
   */
  toHandle(): Handle<"AtomicBoolean"> {
    return toHandle(this.#cell);
  }

  /** The present value. */
  get(): boolean {
    return Atomics.load(this.#cell.words, 0) !== 0;
  }

  /**
   * Replaces the value.
   *
   * @throws {TypeError} If `value` is not a boolean.
   */
  set(value: boolean): void {
    Atomics.store(this.#cell.words, 0, toWord("value", value));
  }

  /**
   * Replaces the value, and gives the one before.
   *
   * @throws {TypeError} If `value` is not a boolean.
   */
  getAndSet(value: boolean): boolean {
    return Atomics.exchange(this.#cell.words, 0, toWord("value", value)) !== 0;
  }

  /**
   * Replaces the value only if it is `expected`, and says whether it did.
   *
   * @throws {TypeError} If either argument is not a boolean.
   */
  compareAndSet(expected: boolean, value: boolean): boolean {
    const word = toWord("expected", expected);
    return Atomics.compareExchange(
      this.#cell.words,
      0,
      word,
      toWord("value", value),
    ) === word;
  }
}
