// Ways to call a function later, in the async context of the code that asks now.

import { contextAccess } from "../runtime/async_context.ts";
import {
  builtinModule,
  clearRealTimeout,
  RESOLVED,
  setRealTimeout,
  type TimeoutId,
  workEndsWithRequest,
} from "../runtime/platform.ts";
import { simulator } from "../simulator.ts";

let lastResolve: unknown;

function keepResolve(resolve: unknown): void {
  lastResolve = resolve;
}

/** A pending promise. Call `takeResolve` next. It saves the closure and the pair that other ways make. */
export function newPromise<T>(): Promise<T> {
  return new Promise<T>(keepResolve);
}

/** The function that resolves the promise that `newPromise` has just made. */
export function takeResolve<T>(): (value: T) => void {
  const resolve = lastResolve as (value: T) => void;
  lastResolve = undefined;
  return resolve;
}

/**
 * Gives a function that, called once from anywhere, runs `callback(argument)` in a microtask.
 * A promise reaction is by far the cheapest thing that remembers an async context.
 */
export function deferred<A>(
  callback: (argument: A) => void,
): (argument: A) => void {
  newPromise<A>().then(callback);
  return takeResolve();
}

interface AsyncHooks {
  AsyncResource?: new (type: string) => {
    runInAsyncScope<A, T>(fn: (argument: A) => T, self: undefined, a: A): T;
  };
}

let hooks: AsyncHooks | undefined;

/** `fn`, tied to the present async context. Unlike with `deferred`, a call is synchronous and can be repeated. */
export function bindContext<A, T>(fn: (argument: A) => T): (argument: A) => T {
  if (contextAccess !== undefined) {
    const { getAsyncContext, setAsyncContext } = contextAccess;
    const context = getAsyncContext();
    return (argument) => {
      const outer = getAsyncContext();
      setAsyncContext(context);
      try {
        return fn(argument);
      } finally {
        setAsyncContext(outer);
      }
    };
  }
  hooks ??= builtinModule<AsyncHooks>("node:async_hooks") ?? {};
  if (hooks.AsyncResource === undefined) return fn;
  const resource = new hooks.AsyncResource("Latchwork");
  return (argument) => resource.runInAsyncScope(fn, undefined, argument);
}

/** Like `bindContext`, but what one call enters with `enterWith` is gone by the next. */
export function bindFreshContext<A, T>(
  fn: (argument: A) => T,
): (argument: A) => T {
  if (contextAccess !== undefined) return bindContext(fn);
  // Node 22 keeps what is entered on the running resource, so each call needs a new one.
  return bindContext((argument: A) => bindContext(fn)(argument));
}

interface Globals {
  setImmediate?(callback: () => void): unknown;
  clearImmediate?(id: unknown): void;
  process?: { nextTick?(callback: () => void): void };
}

const globals = globalThis as Globals;
// Taken on import, since a turn of the event loop is not something that a fake clock should hold up.
const setImmediate = /* @__PURE__ */ Reflect.get(globals, "setImmediate");
const clearImmediate = /* @__PURE__ */ Reflect.get(globals, "clearImmediate");

/** Calls back in a later turn of the event loop, unless the returned function is called first. */
export function nextTurn(callback: () => void): () => void {
  const simulated = simulator();
  if (simulated !== undefined) return simulated.nextTurn(callback);
  if (workEndsWithRequest()) {
    // Timer ids are per request on workerd, so another request cannot safely clear this one.
    let isWanted = true;
    setRealTimeout(() => isWanted && callback(), 0);
    return () => isWanted = false;
  }
  if (setImmediate === undefined || clearImmediate === undefined) {
    const id: TimeoutId = setRealTimeout(callback, 0);
    return () => clearRealTimeout(id);
  }
  const id = setImmediate(callback);
  return () => clearImmediate(id);
}

/** From a microtask: calls back once no microtask is left, where the runtime can tell. */
export function afterMicrotasks(callback: () => void): void {
  const nextTick = globals.process?.nextTick;
  if (nextTick === undefined) RESOLVED.then(callback);
  else nextTick(callback);
}
