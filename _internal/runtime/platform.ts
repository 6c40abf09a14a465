// What this runtime offers. Probes that allocate run on first use, not on import.

interface Globals {
  process?: { getBuiltinModule?(name: string): unknown };
  Deno?: { build?: { arch?: string }; version?: { deno?: string } };
}

const globals = globalThis as Globals;

/** A `node:` module, where the runtime hands those out without an import. */
export function builtinModule<T>(name: string): T | undefined {
  try {
    return globals.process?.getBuiltinModule?.(name) as T | undefined;
  } catch {
    return undefined;
  }
}

/** False where `SharedArrayBuffer` is missing, or is only an alias of `ArrayBuffer`. */
export function hasSharedMemory(): boolean {
  return typeof SharedArrayBuffer === "function" &&
    (SharedArrayBuffer as unknown) !== ArrayBuffer;
}

/** Shared memory where there is any, and ordinary memory elsewhere. */
export function allocate(bytes: number): ArrayBufferLike {
  return hasSharedMemory()
    ? new SharedArrayBuffer(bytes)
    : new ArrayBuffer(bytes);
}

/** A word to wait on. */
export function newSharedWord(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4));
}

/** Monotonic milliseconds. The parking code reads it in many places, and a bundler can shorten this name. */
export function monotonicTime(): number {
  return performance.now();
}

/** A random 32-bit integer. Under `--seed` every thread draws the same ones, so the time is mixed in. */
export function randomWord(): number {
  return crypto.getRandomValues(new Int32Array(1))[0]! ^
    performance.now() * 1000;
}

/**
 * A buffer that is partly grown takes two memory mappings, and V8 aborts when the process has none
 * left: Linux allows 65 530. Fully grown ones merge into one, but may be given huge pages.
 */
const MAX_PARTLY_GROWN = 4096;
let partlyGrown = 0;
let reservations: FinalizationRegistry<void> | undefined;

/**
 * Shared memory that reserves only addresses until `viewOf` grows it. An ordinary buffer may be
 * cleared, and so made resident, as it is allocated. Where none can grow, it has its full size.
 */
export function reserveShared(
  bytes: number,
  maxByteLength: number,
): SharedArrayBuffer {
  if (partlyGrown >= MAX_PARTLY_GROWN) {
    return new SharedArrayBuffer(maxByteLength, { maxByteLength });
  }
  const buffer = new SharedArrayBuffer(bytes, { maxByteLength });
  if (!buffer.growable) return new SharedArrayBuffer(maxByteLength);
  partlyGrown++;
  (reservations ??= new FinalizationRegistry(() => partlyGrown--))
    .register(buffer);
  return buffer;
}

export const WORD_BYTES = 4;

/** `length` words from word `start` of a buffer, which grows if it has to. */
export function viewOf(
  buffer: SharedArrayBuffer,
  start: number,
  length: number,
): Int32Array {
  const end = (start + length) * WORD_BYTES;
  try {
    if (buffer.byteLength < end) buffer.grow(end);
  } catch (error) {
    // `grow` also throws if another thread has just grown it further.
    if (buffer.byteLength < end) throw error;
  }
  return new Int32Array(buffer, start * WORD_BYTES, length);
}

/** Whether the processor is known to keep a thread's loads in order, as x86 does and ARM does not. */
export function ordersLoads(): boolean {
  return isDeno()
    ? globals.Deno!.build?.arch === "x86_64"
    // A browser's stand-in for `process` may claim any processor.
    : builtinModule<{ arch: string }>("node:process")?.arch === "x64";
}

let blockingAllowed: boolean | undefined;

/** Whether this thread may call `Atomics.wait`. A browser's main thread may not. */
export function canBlock(): boolean {
  if (blockingAllowed === undefined) {
    try {
      Atomics.wait(newSharedWord(), 0, 1, 0);
      blockingAllowed = true;
    } catch {
      blockingAllowed = false;
    }
  }
  return blockingAllowed;
}

export function isDeno(): boolean {
  return globals.Deno !== undefined;
}

function isDenoBefore(major: number, minor: number, patch: number): boolean {
  const version = globals.Deno?.version?.deno;
  if (version === undefined) return false;
  const [a = 0, b = 0, c = 0] = version.split(".").map((part) =>
    parseInt(part)
  );
  return (a - major || b - minor || c - patch) < 0;
}

/** Before Deno 2.7.6, a notified `waitAsync` resolves only at the next timer or I/O event. */
export function notifyWakesEventLoop(): boolean {
  return !isDenoBefore(2, 7, 6);
}

/** Deno 2.5 ignores the `resourceLimits` of `node:worker_threads`. Deno 2.9 keeps to them. */
export function denoLimitsHeaps(): boolean {
  return isDeno() && !isDenoBefore(2, 9, 0);
}

/** On Deno 2.5 `setImmediate` is a timer, and takes a millisecond. On 2.6.8 it is not. */
export function immediateIsTimer(): boolean {
  return isDenoBefore(2, 6, 8);
}

/** Its `then` is the cheapest way to a microtask. */
export const RESOLVED: Promise<void> = /* @__PURE__ */ Promise.resolve();

/** What `setRealTimeout` returns: a number or an object, by runtime. */
export type TimeoutId = ReturnType<typeof setTimeout>;

/** The built-in class, also if this module is imported while a proxy or subclass stands in for it. */
export function builtinDate(): unknown {
  let prototype = Date.prototype;
  while (Object.getPrototypeOf(prototype) !== Object.prototype) {
    prototype = Object.getPrototypeOf(prototype);
  }
  return prototype.constructor;
}

type Timers = Pick<typeof globalThis, "setTimeout" | "clearTimeout">;

function findTimers(): Timers {
  // A fake clock that is there already has replaced `Date` too, and may have left Node's timers alone.
  const { setTimeout, clearTimeout } =
    (Date === builtinDate()
      ? undefined
      : builtinModule<Timers>("node:timers")) ?? globalThis;
  return { setTimeout, clearTimeout };
}

// Taken on import, so that a fake clock installed later cannot stall a wait on another thread.
const timers = /* @__PURE__ */ findTimers();

export function setRealTimeout(callback: () => void, ms: number): TimeoutId {
  // Browsers refuse these functions as methods of anything but the global object.
  return timers.setTimeout.call(undefined, callback, ms);
}

export function clearRealTimeout(id: TimeoutId | undefined): void {
  timers.clearTimeout.call(undefined, id);
}

/** The key of the method that `console.log` calls, on Deno and on Node. */
export const INSPECT: unique symbol = Symbol.for("nodejs.util.inspect.custom");

type ProxyProbe = (value: object) => boolean;

let proxyProbe: ProxyProbe | undefined;

export interface DenoCore {
  isProxy?: ProxyProbe;
  serialize?(text: string): Uint8Array<ArrayBuffer>;
  deserialize(bytes: Uint8Array): string;
  decode(bytes: Uint8Array): string;
  reportUnhandledException?(error: unknown): void;
  setAsyncHooksEmit?(...beforeAfterDestroy: (() => void)[]): void;
  queueNextTick?(tick: { callback(): void }): void;
}

/** Deno does not promise to keep this. It comes first, as loading the Node layer takes tens of milliseconds. */
export function denoCore(): DenoCore | undefined {
  const deno = globals.Deno as
    | { internal: symbol; [key: symbol]: { core?: DenoCore } }
    | undefined;
  return deno?.[deno.internal]?.core;
}

function findProxyProbe(): ProxyProbe | undefined {
  return denoCore()?.isProxy ??
    builtinModule<{ isProxy?: ProxyProbe }>("node:util/types")?.isProxy;
}

/** Whether `value` is a Proxy, where the runtime can tell. Browsers cannot. */
export function isProxy(value: object): boolean {
  proxyProbe ??= findProxyProbe() ?? (() => false);
  return proxyProbe(value);
}

/**
 * Whether Node clones instances of this class by itself: nothing else marks a `BlockList`. Deno has
 * such a mark too, but a histogram that bears it cannot be read on another thread.
 */
export function isHostClass(prototype: object | null): boolean {
  return prototype !== null && (
    Object.getOwnPropertySymbols(prototype).some(({ description }) =>
      description === "messaging_clone_symbol"
    ) || isHostClass(Object.getPrototypeOf(prototype))
  );
}

/** Copies strings to and from memory, shared or not, with no conversion and no copy in between. */
export interface NativeText {
  /** Fills the bytes that `take` gives. */
  write(text: string, take: (size: number) => Uint8Array): void;
  /** Reads what `write` wrote. */
  read(bytes: Uint8Array): string;
  /** Gives `undefined` where `TextDecoder` must do it. */
  readUtf8(bytes: Uint8Array): string | undefined;
}

function denoText(): NativeText | undefined {
  const { serialize, deserialize, decode } = denoCore() ?? {};
  if (!serialize || !deserialize || !decode) return undefined;
  return {
    write(text, take) {
      const bytes = serialize(text);
      take(bytes.length).set(bytes);
      // Freed now, the memory is used again. Fresh pages cost five times the copy.
      bytes.buffer.transfer(0);
    },
    read: (bytes) => deserialize(bytes),
    // `decode` drops a byte order mark.
    readUtf8: (bytes) => bytes[0] === 0xef ? undefined : decode(bytes),
  };
}

interface NodeBuffer {
  from(buffer: ArrayBufferLike, offset: number, size: number): {
    write(text: string, encoding: string): number;
    toString(encoding: string): string;
  };
}

function nodeText(): NativeText | undefined {
  const type = builtinModule<{ Buffer: NodeBuffer }>("node:buffer")?.Buffer;
  if (type === undefined) return undefined;
  const over = (bytes: Uint8Array) =>
    type.from(bytes.buffer, bytes.byteOffset, bytes.length);
  return {
    write: (text, take) => over(take(2 * text.length)).write(text, "utf16le"),
    read: (bytes) => over(bytes).toString("utf16le"),
    readUtf8: (bytes) => over(bytes).toString("utf8"),
  };
}

let text: NativeText | false | undefined;

/** Browsers have none. Deno's `Buffer` is slower than UTF-8. */
export function nativeText(): NativeText | undefined {
  text ??= (isDeno() ? denoText() : nodeText()) ?? false;
  return text || undefined;
}

let isWorkerd: boolean | undefined;

/** On workerd, timers and continuations belong to a request, and are dropped when it ends. */
export function workEndsWithRequest(): boolean {
  return isWorkerd ??= globalThis.navigator?.userAgent === "Cloudflare-Workers";
}

/** Whether a timer keeps the process alive. It is an object on Node and on newer Deno, and a number elsewhere. */
export function setPersistent(id: unknown, persistent: boolean): void {
  const timer = id as { ref?(): void; unref?(): void };
  const { Deno: deno } = globalThis as {
    Deno?: { refTimer?(id: number): void; unrefTimer?(id: number): void };
  };
  if (typeof id === "number") {
    if (persistent) deno?.refTimer?.(id);
    else deno?.unrefTimer?.(id);
  } else if (persistent) timer.ref?.();
  else timer.unref?.();
}
