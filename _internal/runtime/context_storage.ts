import { builtinModule } from "./platform.ts";

/** A value that follows the running code through its awaits, as in `AsyncLocalStorage`. */
export interface ContextStorage<V> {
  getStore(): V | undefined;
  run<A, T>(value: V | undefined, fn: (argument: A) => T, argument: A): T;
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
}

export function createContextStorage<V>(): ContextStorage<V> {
  const hooks = builtinModule<
    { AsyncLocalStorage?: new () => ContextStorage<V> }
  >("node:async_hooks");
  return new (hooks?.AsyncLocalStorage ?? StackStorage<V>)();
}
