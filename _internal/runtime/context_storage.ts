import { type ContextAccess, contextAccess } from "./async_context.ts";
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
class DirectStorage<V> implements ContextStorage<V> {
  readonly #key = Symbol();
  readonly #get: () => Context;
  readonly #set: (context: Context) => void;

  constructor({ getAsyncContext, setAsyncContext }: ContextAccess) {
    this.#get = getAsyncContext as () => Context;
    this.#set = setAsyncContext;
  }

  getStore(): V | undefined {
    return this.#get()?.[this.#key] as V | undefined;
  }

  run<A, T>(value: V | undefined, fn: (argument: A) => T, argument: A): T {
    const outer = this.#get();
    const inner: Context = outer === undefined ? {} : { ...outer };
    inner[this.#key] = value;
    this.#set(inner);
    try {
      return fn(argument);
    } finally {
      this.#set(outer);
    }
  }

  enterWith(value: V): void {
    this.#set({ ...this.#get(), [this.#key]: value });
  }
}

/** Whether a run of `inner` keeps the value of `outer`. Deno does not promise its context's shape. */
function nests(
  outer: Omit<ContextStorage<unknown>, "enterWith">,
  inner: Omit<ContextStorage<unknown>, "enterWith">,
): boolean {
  const read = () => outer.getStore() === 1 && inner.getStore() === 2;
  try {
    return outer.run(1, () => inner.run(2, read, undefined), undefined);
  } catch {
    return false;
  }
}

export function createContextStorage<V>(): ContextStorage<V> {
  const hooks = builtinModule<
    { AsyncLocalStorage?: new () => ContextStorage<V> }
  >("node:async_hooks");
  if (hooks?.AsyncLocalStorage === undefined) return new StackStorage();
  const portable = new hooks.AsyncLocalStorage();
  const direct = contextAccess && new DirectStorage<V>(contextAccess);
  return direct && nests(direct, portable) && nests(portable, direct)
    ? direct
    : portable;
}

/**
 * A storage that costs next to nothing, and so follows awaits only on Deno. On Node 22 the first
 * `AsyncLocalStorage` slows every promise, and on Deno its module takes milliseconds to load.
 */
export function createCheapStorage<V>(): ContextStorage<V> {
  if (contextAccess?.AsyncVariable === undefined) return new StackStorage();
  const { AsyncVariable, setAsyncContext } = contextAccess;
  const variable = new AsyncVariable();
  const native: Omit<ContextStorage<unknown>, "enterWith"> = {
    getStore: () => variable.get(),
    run(value, fn, argument) {
      const outer = variable.enter(value);
      try {
        return fn(argument);
      } finally {
        setAsyncContext(outer);
      }
    },
  };
  const direct = new DirectStorage<V>(contextAccess);
  return nests(direct, native) && nests(native, direct)
    ? direct
    : new StackStorage();
}
