import { contextAccess } from "./async_context.ts";
import { builtinModule } from "./platform.ts";

/** A value that follows the running code through its awaits, as in `AsyncLocalStorage`. */
export interface ContextStorage<V> {
  getStore(): V | undefined;
  run<A, T>(value: V | undefined, fn: (argument: A) => T, argument: A): T;
  /** Sets the value for the rest of the running code, its synchronous callers included. */
  enterWith(value: V): void;
}

/** Where there is no async context, a value lasts until its callback first awaits. */
class StackStorage<V> implements ContextStorage<V> {
  #value: V | undefined;

  getStore(): V | undefined {
    return this.#value;
  }

  run<A, T>(value: V | undefined, fn: (argument: A) => T, argument: A): T {
    const outer = this.#value;
    this.#value = value;
    try {
      return fn(argument);
    } finally {
      this.#value = outer;
    }
  }

  enterWith(): void {}
}

type Context = Record<symbol, unknown> | undefined;

/**
 * Deno's async context is an object that each `AsyncLocalStorage` copies and adds a key to. Adding
 * one directly is many times faster than its `run`, which also makes an entry in a `WeakMap`.
 */
export function createDirectStorage<V>(): ContextStorage<V> | undefined {
  if (contextAccess === undefined) return undefined;
  const { getAsyncContext, setAsyncContext, AsyncVariable } = contextAccess;
  const key = Symbol();
  const getStore = () => (getAsyncContext() as Context)?.[key] as V | undefined;

  function enterWith(value: unknown): Context {
    const outer = getAsyncContext() as Context;
    const inner: Context = outer === undefined ? {} : { ...outer };
    inner[key] = value;
    setAsyncContext(inner);
    return outer;
  }

  function run<A, T>(value: unknown, fn: (argument: A) => T, argument: A): T {
    const outer = enterWith(value);
    try {
      return fn(argument);
    } finally {
      setAsyncContext(outer);
    }
  }

  // Deno does not promise that shape, so each kind of variable must be seen to keep the other's value.
  try {
    const native = new AsyncVariable!();
    const keepsBoth = run(key, () => {
      native.enter(key);
      enterWith(getStore());
      return getStore() === key && native.get() === key;
    }, 0);
    return keepsBoth ? { getStore, run, enterWith } : undefined;
  } catch {
    return undefined;
  }
}

export function createContextStorage<V>(): ContextStorage<V> {
  const Portable = builtinModule<
    { AsyncLocalStorage?: new () => ContextStorage<V> }
  >("node:async_hooks")?.AsyncLocalStorage;
  return Portable
    ? createDirectStorage() ?? new Portable()
    : new StackStorage();
}

/**
 * A storage that costs next to nothing, and so follows awaits only on Deno. On Node 22 the first
 * `AsyncLocalStorage` slows every promise, and on Deno its module takes milliseconds to load.
 */
export function createCheapStorage<V>(): ContextStorage<V> {
  return createDirectStorage() ?? new StackStorage();
}
