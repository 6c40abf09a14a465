import { deno } from "../_support/project.ts";

// Taken on import, so that they work under a fake clock too.
const { setTimeout } = globalThis;

/** Lets every pending microtask run, and the runtime report unhandled rejections. */
export function turn() {
  return new Promise((resolve) => setTimeout(resolve, 0));
}

/** Lets short chains of microtasks run, which is far quicker than a `turn`. */
export async function microtasks() {
  for (let i = 0; i < 20; i++) await null;
}

/** A task that ends only by its signal, and throws the reason. */
export function untilAborted(signal: AbortSignal) {
  return new Promise<never>((_, reject) => {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => reject(signal.reason));
  });
}

/** Keeps the thread busy. */
export function stall(ms: number) {
  const end = performance.now() + ms;
  while (performance.now() < end);
}

/** The reason with which `work` fails. */
export function errorOf(work: PromiseLike<unknown>): Promise<unknown> {
  return Promise.resolve(work).then((value) => {
    throw new Error(`Expected a failure, but got ${Deno.inspect(value)}`);
  }, (error) => error);
}

/** The unhandled rejections that `body` causes. */
export async function unhandledDuring(body: () => unknown) {
  const reasons: unknown[] = [];
  const listener = (event: PromiseRejectionEvent) => {
    event.preventDefault();
    reasons.push(event.reason);
  };
  addEventListener("unhandledrejection", listener);
  try {
    await body();
    await turn();
    await turn();
  } finally {
    removeEventListener("unhandledrejection", listener);
  }
  return reasons;
}

/** A task that runs until it is told to end, whatever its signal says. */
export function manualTask<T = string>() {
  const started = Promise.withResolvers<AbortSignal>();
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  const task = (signal: AbortSignal) => {
    task.runs++;
    started.resolve(signal);
    return promise;
  };
  task.runs = 0;
  task.started = started.promise;
  task.finish = resolve;
  task.fail = reject;
  return task;
}

/** A signal that counts its listeners. */
export function watchedSignal() {
  const controller = new AbortController();
  const { signal } = controller;
  const listeners = new Set();
  const { addEventListener, removeEventListener } = signal;
  type Arguments = Parameters<typeof addEventListener>;
  signal.addEventListener = (...args: Arguments) => {
    listeners.add(args[1]);
    addEventListener.apply(signal, args);
  };
  signal.removeEventListener = (...args: Arguments) => {
    listeners.delete(args[1]);
    removeEventListener.apply(signal, args);
  };
  const abort = (reason?: unknown) => controller.abort(reason);
  return { signal, listeners, abort };
}

/** What `code` prints in a process of its own, which must end by itself. `before` precedes the import. */
export async function script(code: string, before = "") {
  const { stdout } = await deno([
    "eval",
    // A compilation in the background keeps alive the objects that it has seen.
    "--v8-flags=--expose-gc,--no-concurrent-recompilation",
    `${before};
    const { CompletableFuture, CompletionService, ScheduledExecutor, SingleFlight, TaskPool, TaskScope } =
      await import(${JSON.stringify(import.meta.resolve("../../mod.ts"))});
    ${code}`,
  ]);
  return stdout.trim();
}
