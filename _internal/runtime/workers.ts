// Threads as their creator sees them: Web Workers, or `node:worker_threads` where those are missing.

import { builtinModule, hasSharedMemory } from "./platform.ts";

/** Starts the name of every pool worker. The rest lists the task modules that led to it, as JSON. */
export const NAME_PREFIX = "latchwork:";

interface WebWorker {
  onmessage: ((event: { data: unknown }) => void) | null;
  onmessageerror: (() => void) | null;
  onerror:
    | ((event: { message?: string; preventDefault(): void }) => void)
    | null;
  postMessage(message: unknown, transfer: readonly unknown[]): void;
  terminate(): void;
}

interface NodeWorker {
  on(event: string, listener: (value: never) => void): void;
  postMessage(message: unknown, transfer: readonly unknown[]): void;
  terminate(): unknown;
}

interface NodeThreads {
  Worker?: new (url: URL, options: object) => NodeWorker;
  receiveMessageOnPort?(port: Port): { message: unknown } | undefined;
}

export interface WebLocks {
  request(name: string, callback: () => unknown): Promise<unknown>;
}

interface Globals {
  Deno?: unknown;
  MessageChannel: new () => { port1: Port; port2: Port };
  Worker?: new (url: string, options: object) => WebWorker;
  navigator?: { hardwareConcurrency?: number; locks?: WebLocks };
}

const globals = globalThis as unknown as Globals;
const NOTHING: readonly unknown[] = [];

function nodeWorkerClass(): NodeThreads["Worker"] {
  // workerd has this module too, but no threads, and it names itself in `navigator`.
  const { userAgent } = (globals.navigator ?? {}) as { userAgent?: string };
  if (globals.Deno !== undefined || userAgent === "Cloudflare-Workers") return;
  return builtinModule<NodeThreads>("node:worker_threads")?.Worker;
}

/** What this runtime lacks to run a pool on workers, if anything. */
export function missingForWorkers(): string | undefined {
  if (typeof (globals.Worker ?? nodeWorkerClass()) !== "function") {
    return "Worker";
  }
  return hasSharedMemory() ? undefined : "SharedArrayBuffer";
}

let cores: number | undefined;

export function coreCount(): number {
  return cores ??= globals.navigator?.hardwareConcurrency || 1;
}

/** Where `terminate()` proves nothing, a Web Lock that a worker held all its life does. */
export function webLocks(): WebLocks | undefined {
  return globals.Worker === undefined ? undefined : globals.navigator?.locks;
}

/** One end of a `MessageChannel`. */
export interface Port {
  postMessage(message: unknown, transfer: readonly unknown[]): void;
  close(): void;
}

/** A channel that a blocked thread can read. */
export interface Channel {
  /** The end to transfer to the sender. */
  readonly far: Port;
  /** The next message, if one has been posted. */
  receiveSync(): unknown;
  close(): void;
}

/** `undefined` where reading a port takes a turn of the event loop, as in browsers. */
export function openChannel(): Channel | undefined {
  const receive = builtinModule<NodeThreads>("node:worker_threads")
    ?.receiveMessageOnPort;
  if (receive === undefined) return undefined;
  const { port1, port2 } = new globals.MessageChannel();
  return {
    far: port2,
    receiveSync: () => receive(port1)?.message,
    close: () => port1.close(),
  };
}

export interface ThreadListener {
  onMessage(message: unknown): void;
  /** Something went wrong that may have left the thread running. */
  onFault(cause: unknown): void;
  /** The thread has ended, or could not start. No message follows. */
  onEnd(cause: unknown): void;
}

export interface Thread {
  /** Whether `onEnd` follows a `terminate` that took effect. */
  readonly reportsEnd: boolean;
  post(message: unknown, transfer?: readonly unknown[]): void;
  /** Asks the runtime to stop the thread, which it may do late or never. */
  terminate(): void;
}

/** Starts the module at `url` on a new thread. It may throw. */
export function startThread(
  url: string,
  ancestry: readonly string[],
  listener: ThreadListener,
): Thread {
  const name = NAME_PREFIX + JSON.stringify(ancestry);
  return globals.Worker === undefined
    ? startNodeThread(url, name, listener)
    : startWebThread(url, name, listener);
}

function startWebThread(
  url: string,
  name: string,
  listener: ThreadListener,
): Thread {
  const worker = new globals.Worker!(url, { type: "module", name });
  worker.onmessage = (event) => listener.onMessage(event.data);
  worker.onmessageerror = () =>
    listener.onFault(new Error("A message could not be read"));
  // A worker that is serving handles its own errors, so this one comes from loading its module.
  worker.onerror = (event) => {
    event.preventDefault();
    const cause = new Error(event.message || "The module did not load");
    // Only on Deno is such an error the end of the worker.
    if (globals.Deno === undefined) listener.onFault(cause);
    else listener.onEnd(cause);
  };
  return {
    reportsEnd: false,
    post: (message, transfer = NOTHING) =>
      worker.postMessage(message, transfer),
    terminate: () => worker.terminate(),
  };
}

function startNodeThread(
  url: string,
  name: string,
  listener: ThreadListener,
): Thread {
  const worker = new (nodeWorkerClass()!)(new URL(url), { workerData: name });
  let cause: unknown;
  worker.on("message", (message) => listener.onMessage(message));
  worker.on("messageerror", (error) => listener.onFault(error));
  worker.on("error", (error) => cause = error);
  worker.on("exit", (code) => {
    listener.onEnd(cause ?? new Error(`The worker exited with code ${code}`));
  });
  return {
    reportsEnd: true,
    post: (message, transfer = NOTHING) =>
      worker.postMessage(message, transfer),
    terminate: () => void worker.terminate(),
  };
}
