// Threads as their creator sees them: Web Workers, or `node:worker_threads` on Node and Bun.

import { refusal } from "../check.ts";
import {
  builtinModule,
  denoLimitsHeaps,
  hasSharedMemory,
  isDeno,
} from "./platform.ts";

/** Starts the name of every pool worker. The rest lists the task modules that led to it, as JSON. */
export const NAME_PREFIX = "latchwork:";

/** The key of the environment data in which a worker of `node:worker_threads` may find its name. */
export const NAME_KEY = "latchwork:name";

/** Starts a Web Worker, or one of `node:worker_threads`. */
export type WorkerFactory = (options: { name: string }) => unknown;

interface WebWorker {
  addEventListener(
    type: "close",
    listener: (event: { code?: number }) => void,
  ): void;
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
  readonly resourceLimits?: { maxOldGenerationSizeMb?: number };
  cpuUsage?(): Promise<unknown>;
  postMessage(message: unknown, transfer: readonly unknown[]): void;
  terminate(): unknown;
}

interface NodeThreads {
  Worker?: new (url: URL, options: object) => NodeWorker;
  setEnvironmentData(key: string, value: string | undefined): void;
  receiveMessageOnPort?(port: Port): { message: unknown } | undefined;
}

export interface WebLocks {
  request(name: string, callback: () => unknown): Promise<unknown>;
  request(
    name: string,
    options: { signal: AbortSignal },
    callback: () => unknown,
  ): Promise<unknown>;
}

interface Globals {
  Bun?: unknown;
  Deno?: unknown;
  crossOriginIsolated?: boolean;
  process?: {
    execArgv: string[];
    env: Record<string, string | undefined>;
    threadCpuUsage?(): { user: number };
  };
  MessageChannel: new () => { port1: Port; port2: Port };
  Worker?: new (url: string, options: object) => WebWorker;
  navigator?: {
    hardwareConcurrency?: number;
    locks?: WebLocks;
    userAgentData?: unknown;
  };
}

const globals = globalThis as unknown as Globals;
const NOTHING: readonly unknown[] = [];

function nodeWorkerClass(): NodeThreads["Worker"] {
  // workerd has this module too, but no threads, and it names itself in `navigator`.
  const { userAgent } = (globals.navigator ?? {}) as { userAgent?: string };
  if (globals.Deno !== undefined || userAgent === "Cloudflare-Workers") return;
  return builtinModule<NodeThreads>("node:worker_threads")?.Worker;
}

/** Bun has Web Workers too, but only this module tells why one has ended. */
function usesNodeThreads(): boolean {
  return globals.Worker === undefined || globals.Bun !== undefined;
}

/** What this runtime lacks to run a pool on workers, if anything. */
export function missingForWorkers(): string | undefined {
  if (typeof (globals.Worker ?? nodeWorkerClass()) !== "function") {
    return "Worker";
  }
  if (hasSharedMemory()) return undefined;
  return globals.crossOriginIsolated === false
    ? "SharedArrayBuffer: serve the page with the headers Cross-Origin-Opener-Policy: same-origin and Cross-Origin-Embedder-Policy: require-corp"
    : "SharedArrayBuffer";
}

/** In Chromium a new worker needs its creator's event loop. No other browser has `userAgentData`. */
export function startsWhileBlocked(): boolean {
  return isDeno() || usesNodeThreads() ||
    globals.navigator?.userAgentData === undefined;
}

let cores: number | undefined;

export function coreCount(): number {
  return cores ??= globals.navigator?.hardwareConcurrency || 1;
}

/** Where `terminate()` proves nothing, a Web Lock that a worker held all its life does. */
export function webLocks(): WebLocks | undefined {
  return usesNodeThreads() ? undefined : globals.navigator?.locks;
}

/**
 * Takes the Web Lock that this worker holds for life, and calls `proceed` when a task may start. In
 * a browser that waits for the lock, or a first task that loops could be stopped with no proof.
 */
export function holdForLife(
  name: string,
  onHeld: () => void,
  proceed: () => void,
): void {
  const locks = webLocks();
  const waits = locks !== undefined && !isDeno();
  // Without the lock, this worker is never terminated while it may hold one of this library's.
  const onAnswer = (): void => waits ? proceed() : undefined;
  locks?.request(name, () => {
    onHeld();
    onAnswer();
    return new Promise(() => {});
  }).catch(onAnswer);
  if (!waits) proceed();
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
  /** Whether the runtime ends this thread, and no other, when its heap is full. */
  readonly hasHeapLimit: boolean;
  /** For a thread that blocks, and so hears no `onEnd`: whether this one, which has run, is known to have stopped. */
  hasStopped(): boolean;
  post(message: unknown, transfer?: readonly unknown[]): void;
  /** Asks the runtime to stop the thread, which it may do late or never. */
  terminate(): void;
}

/** What may cure a task module that the pool's own thread has loaded, and a worker cannot. */
export function adviceOnLoading(cause: unknown): string | undefined {
  if (globals.Deno !== undefined) return undefined;
  if ((cause as { code?: unknown } | undefined)?.code === "ERR_ACCESS_DENIED") {
    return "Under --permission, Node needs --allow-worker, and --allow-fs-read for the module";
  }
  return usesNodeThreads()
    ? 'A worker loads the module as it is on disk. If a test runner such as Vitest compiles it, pass mode: "inline". If a bundler does, pass createWorker'
    : 'Under a bundler, pass createWorker: (options) => new Worker(new URL("./tasks.ts", import.meta.url), { ...options, type: "module" })';
}

/** Starts the module at `url` on a new thread, or whichever `create` starts. It may throw. */
export function startThread(
  url: string,
  ancestry: readonly string[],
  listener: ThreadListener,
  create: WorkerFactory | undefined,
  maxHeap: number,
): Thread {
  const name = NAME_PREFIX + JSON.stringify(ancestry);
  if (create !== undefined) {
    const worker = callFactory(create, name);
    return "on" in worker
      ? nodeThread(worker, listener)
      : webThread(worker, listener);
  }
  // On Deno a Web Worker that runs out of heap takes the process with it.
  const needsLimit = maxHeap !== Infinity && denoLimitsHeaps() &&
    url.startsWith("file:");
  return usesNodeThreads() || needsLimit
    ? nodeThread(newNodeWorker(url, name, maxHeap), listener)
    : webThread(new globals.Worker!(url, { type: "module", name }), listener);
}

function callFactory(
  create: WorkerFactory,
  name: string,
): WebWorker | NodeWorker {
  // A new worker gets a copy of this data. Before Node 22.20 it cannot read its `name` option.
  const threads = usesNodeThreads()
    ? builtinModule<NodeThreads>("node:worker_threads")
    : undefined;
  threads?.setEnvironmentData(NAME_KEY, name);
  let worker;
  try {
    worker = create({ name }) as WebWorker | NodeWorker | undefined;
  } finally {
    threads?.setEnvironmentData(NAME_KEY, undefined);
  }
  if (typeof worker?.terminate === "function") return worker;
  throw new TypeError(
    refusal("use a worker", "createWorker must return a Worker", worker),
  );
}

function resourceLimits(maxHeap: number): object | undefined {
  if (maxHeap === Infinity) return undefined;
  const megabytes = Math.ceil(maxHeap / 2 ** 20);
  return {
    maxOldGenerationSizeMb: megabytes,
    // The space for new objects comes on top, and by default may be larger than a small heap.
    maxYoungGenerationSizeMb: Math.min(Math.ceil(megabytes / 4), 48),
  };
}

function newNodeWorker(url: string, name: string, maxHeap: number): NodeWorker {
  const { Worker } = builtinModule<Required<NodeThreads>>(
    "node:worker_threads",
  )!;
  const limits = { resourceLimits: resourceLimits(maxHeap) };
  // There the worker has a Web Worker's globals too, `name` among them.
  if (isDeno()) return new Worker(new URL(url), { name, ...limits });
  // A worker inherits `--input-type`, which forbids a file as its entry. To leave that flag out
  // with `execArgv` is no cure, as the list may then hold none of V8's.
  const { execArgv, env } = globals.process!;
  const entry = /--input[-_]type/.test(`${execArgv} ${env.NODE_OPTIONS}`)
    ? `data:text/javascript,${
      encodeURIComponent(`import ${JSON.stringify(url)};`)
    }`
    : url;
  return new Worker(new URL(entry), { ...limits, workerData: name });
}

function exitError(code: number | undefined): Error {
  return new Error(`The worker exited with code ${code}`);
}

function webThread(worker: WebWorker, listener: ThreadListener): Thread {
  // Only Bun has this event.
  worker.addEventListener("close", (e) => listener.onEnd(exitError(e.code)));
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
    reportsEnd: globals.Bun !== undefined,
    hasHeapLimit: false,
    hasStopped: () => false,
    post: (message, transfer = NOTHING) =>
      worker.postMessage(message, transfer),
    terminate: () => worker.terminate(),
  };
}

function nodeThread(worker: NodeWorker, listener: ThreadListener): Thread {
  let cause: unknown;
  worker.on("message", (message) => listener.onMessage(message));
  worker.on("messageerror", (error) => listener.onFault(error));
  worker.on("error", (error) => cause = error);
  // After `terminate`, Deno says this while the thread may still run.
  let isExitTrue = true;
  worker.on("exit", (code) => {
    if (isExitTrue) listener.onEnd(cause ?? exitError(code));
  });
  return {
    reportsEnd: !isDeno(),
    hasHeapLimit: globals.Bun === undefined &&
      worker.resourceLimits?.maxOldGenerationSizeMb! > 0,
    hasStopped: () => isExitTrue && hasStopped(worker),
    post: (message, transfer = NOTHING) =>
      worker.postMessage(message, transfer),
    terminate() {
      isExitTrue = !isDeno();
      worker.terminate();
    },
  };
}

/**
 * The one question about a worker that is answered without the event loop, though in a promise.
 * For a thread that has stopped, Node's is already rejected, and Deno's has no time used.
 */
function hasStopped(worker: NodeWorker): boolean {
  const usage = worker.cpuUsage?.();
  if (usage === undefined) return false;
  usage.catch(() => {});
  const { inspect } = builtinModule<{ inspect(value: unknown): string }>(
    "node:util",
  )!;
  const shown = inspect(usage);
  if (!isDeno()) return shown.includes("ERR_WORKER_NOT_RUNNING");
  // Deno gives the same for every thread where it cannot read the times.
  return /user: 0,\s+system: 0\b/.test(shown) &&
    globals.process!.threadCpuUsage?.().user! > 0;
}
