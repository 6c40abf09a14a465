// What a worker can do about its own running time and heap. Each `node:` module loads on first use.

import {
  builtinModule,
  denoLimitsHeaps,
  isDeno,
  setRealTimeout,
} from "./platform.ts";

interface Vm {
  createContext<T extends object>(globals: T): T;
  Script: new (source: string) => {
    runInContext(context: object, options: { timeout: number }): void;
  };
}

interface V8 {
  getHeapStatistics(): { used_heap_size: number; heap_size_limit: number };
  getHeapSpaceStatistics(): { space_name: string; space_used_size: number }[];
}

/** The longest timeout that `node:vm` takes. */
const LONGEST_MS = 0x7fff_ffff;
const HEAP_LIMIT_LOOK_MS = 50;

/**
 * Calls `fn`, and stops it if it has not returned after `ms`. No `finally` then runs, so this
 * thread's objects may be half changed, and `onStopped` has to end the thread.
 */
export type Stopper = <T>(ms: number, fn: () => T, onStopped: () => never) => T;

const callFreely: Stopper = (_ms, fn) => fn();

let found: Stopper | undefined;

/** Only Deno needs one, as its `terminate()` does not stop a loop. Elsewhere it only calls `fn`. */
export function stopper(): Stopper {
  const vm = found === undefined && isDeno() && builtinModule<Vm>("node:vm");
  return found ??= vm ? vmStopper(vm) : callFreely;
}

function vmStopper(vm: Vm): Stopper {
  const context = vm.createContext<{ run?(): void }>({});
  const script = new vm.Script("run()");
  return <T>(ms: number, fn: () => T, onStopped: () => never): T => {
    if (ms > LONGEST_MS) return fn();
    let outcome: { value: T } | { error: unknown } | undefined;
    // What `fn` throws may be the timeout of a script of its own.
    context.run = () => {
      try {
        outcome = { value: fn() };
      } catch (error) {
        outcome = { error };
      }
    };
    try {
      script.runInContext(context, { timeout: Math.max(Math.ceil(ms), 1) });
    } catch {
      onStopped();
    }
    context.run = undefined;
    if ("error" in outcome!) throw outcome.error;
    return outcome!.value;
  };
}

/**
 * Whether a worker died of a script's timeout, as it may under a `Stopper`. If the timeout fires just as
 * the script ends, or the thread that fires it is then descheduled, Deno does not undo the stop.
 */
export function isStrayStop(cause: unknown): boolean {
  return cause instanceof Error &&
    cause.message.endsWith("execution terminated");
}

/** Reads how many bytes of this thread's heap are in use, less the newest objects, which are mostly garbage. */
export function heapMeter(): (() => number) | undefined {
  const v8 = builtinModule<V8>("node:v8");
  if (v8 === undefined) return undefined;
  const bySpace = (): number =>
    v8.getHeapSpaceStatistics().reduce(
      (sum, it) =>
        it.space_name === "new_space" ? sum : sum + it.space_used_size,
      0,
    );
  try {
    if (bySpace() > 0) return bySpace;
  } catch {
    // Deno 2.5 has only the total.
  }
  return () => v8.getHeapStatistics().used_heap_size;
}

/**
 * Calls back if this worker has hit its heap limit and lives on. Where that happens in a microtask,
 * Deno stops the running code, raises the limit to have the space to, and tells nobody.
 */
export function onHeapLimit(callback: () => void): void {
  const v8 = denoLimitsHeaps() && builtinModule<V8>("node:v8");
  if (!v8) return;
  const first = v8.getHeapStatistics().heap_size_limit;
  const look = (): void => {
    if (v8.getHeapStatistics().heap_size_limit > first) callback();
    else setRealTimeout(look, HEAP_LIMIT_LOOK_MS);
  };
  look();
}
