// A pool worker as it sees itself: its line to the pool, and the ways in which it can end.

import { type ExitEvents, watchExit } from "./node_exit.ts";
import { type OutputStream, writeThrough } from "./node_output.ts";
import { builtinModule } from "./platform.ts";
import { closeAfter } from "./web_exit.ts";
import { NAME_KEY, NAME_PREFIX } from "./workers.ts";

/** Why a worker is ending, unless the pool asked it to. */
export interface Ending {
  /** Completes "The worker …". */
  readonly how: string;
  readonly cause?: unknown;
  /** Whether its code may have been stopped half way, with no `finally`. */
  readonly wasStopped?: boolean;
}

export interface EndListener {
  /** An error was not caught, and the worker is about to end unless a handler claims it. */
  onPendingError(isPending: boolean): void;
  /** Called again if the thread's end was cut short. None of the user's code runs after it has returned. */
  onEnd(ending: Ending | undefined): void;
}

export interface WorkerScope {
  /** What names the task modules whose pools led to this worker, its own last. */
  readonly ancestry: readonly string[];
  post(message: unknown, transfer?: readonly unknown[]): void;
  listen(onMessage: (message: unknown) => void): void;
  watchEnd(listener: EndListener): void;
  /** Ends the thread: as the pool asked, unless there is an `ending`. */
  exit(ending?: Ending): never;
}

interface ErrorEvent {
  readonly defaultPrevented: boolean;
  readonly error?: unknown;
  readonly reason?: unknown;
  preventDefault(): void;
}

interface WebGlobals {
  WorkerGlobalScope?: unknown;
  Deno?: unknown;
  name?: unknown;
  self?: unknown;
  close(): void;
  postMessage(message: unknown, transfer: readonly unknown[]): void;
  addEventListener(type: string, listener: (event: never) => void): void;
}

interface NodeThreads {
  workerData?: unknown;
  getEnvironmentData(key: string): unknown;
  setEnvironmentData(key: string, value: undefined): void;
  parentPort: {
    postMessage(message: unknown, transfer: readonly unknown[]): void;
    on(event: string, listener: (value: unknown) => void): void;
  };
}

interface NodeProcess extends ExitEvents {
  stdout: OutputStream;
  stderr: OutputStream;
  exit(): never;
}

const NOTHING: readonly unknown[] = [];

let scope: WorkerScope | null | undefined;

/** `undefined` on any thread but a pool's worker. */
export function workerScope(): WorkerScope | undefined {
  if (scope === undefined) scope = findScope() ?? null;
  return scope ?? undefined;
}

function findScope(): WorkerScope | undefined {
  const web = globalThis as unknown as WebGlobals;
  if (web.WorkerGlobalScope !== undefined || web.Deno !== undefined) {
    const ancestry = parseName(web.name);
    return ancestry && webScope(web, ancestry);
  }
  const threads = builtinModule<NodeThreads>("node:worker_threads");
  if (!threads?.parentPort) return undefined;
  const ancestry = parseName(threads.workerData) ??
    parseName(threads.getEnvironmentData(NAME_KEY));
  // The workers that this one starts would inherit it.
  threads.setEnvironmentData(NAME_KEY, undefined);
  return ancestry && nodeScope(threads, ancestry);
}

/** Listens on a Web Worker, which may be a pool's that has lost its name. Elsewhere it does nothing. */
export function overhear(onMessage: (message: unknown) => void): void {
  const web = globalThis as unknown as WebGlobals;
  if (web.WorkerGlobalScope === undefined || !("postMessage" in web)) return;
  web.addEventListener("message", (e: { data: unknown }) => onMessage(e.data));
}

function parseName(name: unknown): string[] | undefined {
  if (typeof name !== "string" || !name.startsWith(NAME_PREFIX)) return;
  return JSON.parse(name.slice(NAME_PREFIX.length));
}

function unreadable(): never {
  throw new Error("Cannot read a message from the pool");
}

function webScope(web: WebGlobals, ancestry: string[]): WorkerScope {
  // Deno leaves it out of the workers of `node:worker_threads`, which a pool uses for `maxHeap`.
  web.self ??= web;
  const close = web.close.bind(web);
  const post = web.postMessage.bind(web);
  let listener: EndListener | undefined;

  function end(ending: Ending | undefined): never {
    return closeAfter(() => listener?.onEnd(ending), close);
  }

  // The runtime would end the worker without a last word, so the event is claimed here. A
  // handler of the user's may come later in the list, and still gets to save the worker.
  function onUncaught(event: ErrorEvent, cause: unknown): void {
    if (event.defaultPrevented) return;
    event.preventDefault();
    let isHandled = false;
    event.preventDefault = () => isHandled = true;
    listener?.onPendingError(true);
    queueMicrotask(() => {
      if (isHandled) listener?.onPendingError(false);
      else end({ how: "had an uncaught error", cause });
    });
  }

  return {
    ancestry,
    post: (message, transfer = NOTHING) => post(message, transfer),
    listen(onMessage) {
      web.addEventListener(
        "message",
        (e: { data: unknown }) => onMessage(e.data),
      );
      web.addEventListener("messageerror", unreadable);
    },
    watchEnd(endListener) {
      listener = endListener;
      web.close = () => end({ how: "called close()" });
      web.addEventListener("unload", () => end({ how: "called exit()" }));
      web.addEventListener("error", (e: ErrorEvent) => onUncaught(e, e.error));
      web.addEventListener(
        "unhandledrejection",
        (e: ErrorEvent) => onUncaught(e, e.reason),
      );
    },
    exit: end,
  };
}

function nodeScope(threads: NodeThreads, ancestry: string[]): WorkerScope {
  const { process } = globalThis as unknown as { process: NodeProcess };
  const port = threads.parentPort;
  const exit = process.exit.bind(process);
  writeThrough(process.stdout, 1);
  writeThrough(process.stderr, 2);
  let ending: Ending | undefined = { how: "called exit()" };
  return {
    ancestry,
    post: (message, transfer = NOTHING) => port.postMessage(message, transfer),
    listen(onMessage) {
      port.on("message", onMessage);
      port.on("messageerror", unreadable);
    },
    watchEnd(listener) {
      watchExit(process, {
        onUncaught: (cause) => ending = { how: "had an uncaught error", cause },
        onExit: () => listener.onEnd(ending),
      });
    },
    exit(why) {
      ending = why;
      return exit();
    },
  };
}
