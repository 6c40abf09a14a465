// deno-lint-ignore-file no-explicit-any
import { AsyncLocalStorage } from "node:async_hooks";
import {
  type CountDownLatch,
  defineTasks,
  type Lock,
  type TaskContext,
  TimeoutError,
} from "../../../mod.ts";

/** The words of a probe, through which a test and its tasks order each other. */
export const STARTED = 0;
export const GATE = 1;
export const ENDED = 2;

const self = crypto.randomUUID();
const storage = new AsyncLocalStorage();
let remembered: any;

const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const forever = () => new Promise<never>(() => {});

function block(probe: Int32Array) {
  Atomics.add(probe, STARTED, 1);
  Atomics.wait(probe, GATE, 0);
  Atomics.add(probe, ENDED, 1);
  return self;
}

async function pause(probe: Int32Array) {
  Atomics.add(probe, STARTED, 1);
  while (Atomics.load(probe, GATE) === 0) await sleep(1);
  Atomics.add(probe, ENDED, 1);
  return self;
}

export const DEATHS = ["timer", "rejection", "close", "exit"] as const;

function die(how: typeof DEATHS[number]) {
  if (how === "close") close();
  else if (how === "exit") Deno.exit(3);
  else if (how === "rejection") Promise.reject(new RangeError("boom"));
  else {setTimeout(() => {
      throw new RangeError("boom");
    });}
  return forever();
}

class PaymentError extends TypeError {
  override name = "PaymentError";
  code = 402;
}

const THROWN = {
  subclass: () =>
    new PaymentError("declined", {
      cause: new SyntaxError("inner", { cause: 7n }),
    }),
  string: () => "plain",
  undefined: () => undefined,
  timeout: () => new TimeoutError("late"),
  aggregate: () => new AggregateError([new PaymentError("a"), 1], "many"),
  dom: () => new DOMException("gone", "AbortError"),
  deno: () => new Deno.errors.NotFound("nowhere"),
  cyclic: () => {
    const error = new Error("round");
    return Object.assign(error, { cause: error });
  },
  functionField: () =>
    Object.assign(new Error("kept"), { code: 1, retry() {} }),
  hostile: () =>
    Object.defineProperty(new Error("kept"), "bad", {
      get() {
        throw new Error("getter");
      },
    }),
  function: () => function thrown() {},
};

export default defineTasks(import.meta.url, {
  add: (a: number, b: number) => a + b,
  echo: (value: any) => value,
  list: (...args: any[]) => args,
  nameOf: (error: Error) => error.name,
  whoami: () => self,
  remember: (value: any) => void (remembered = value),
  recall: () => remembered,
  enter(waits: boolean) {
    const found = storage.getStore();
    storage.enterWith("private");
    return waits ? sleep(1).then(() => found) : found;
  },
  id(this: TaskContext) {
    return this.id;
  },

  async sleep(ms: number) {
    await sleep(ms);
    return ms;
  },
  throw(kind: keyof typeof THROWN) {
    throw THROWN[kind]();
  },
  failIf(n: number) {
    if (n < 0) throw new RangeError(`negative: ${n}`);
    return n;
  },
  uncloneable: (kind: string) =>
    kind === "function" ? { items: [function handler() {}] } : [new WeakMap()],
  double(this: TaskContext, bytes: Uint8Array<ArrayBuffer>) {
    remembered = bytes.map((byte) => 2 * byte);
    return this.transfer(remembered as Uint8Array, [remembered.buffer]);
  },
  rememberedLength: () => remembered.length,
  reply(port: MessagePort) {
    port.postMessage("hello");
    port.close();
  },
  chatter() {
    for (const junk of [null, "text", { id: 1 }]) {
      (globalThis as any).postMessage(junk);
    }
    return "done";
  },

  block,
  pause,
  // These use the remembered probe, so that their calls are plain data.
  blockPlain: () => block(remembered),
  blockAt: (index: number) => block(remembered[index]),
  countPlain: (_ballast?: unknown) => Atomics.add(remembered, STARTED, 1),
  count: (probe: Int32Array) => Atomics.add(probe, STARTED, 1),
  countSlowly(probe: Int32Array) {
    for (const end = performance.now() + 3; performance.now() < end;);
    return Atomics.add(probe, STARTED, 1);
  },
  blockLater(probe: Int32Array) {
    setTimeout(() => block(probe));
  },
  async pauseThenBlock(first: Int32Array, second: Int32Array) {
    await pause(first);
    return block(second);
  },
  async pauseThenEcho(probe: Int32Array, value: any) {
    await pause(probe);
    return value;
  },
  hang(probe: Int32Array) {
    Atomics.add(probe, STARTED, 1);
    return forever();
  },
  tick(probe: Int32Array) {
    setTimeout(() => remembered = "ticked", 5);
    Atomics.add(probe, STARTED, 1);
  },
  countByTimers(probe: Int32Array, count: number) {
    const timer = setInterval(() => {
      if (Atomics.add(probe, STARTED, 1) + 1 === count) clearInterval(timer);
    }, 1);
  },
  spin(this: TaskContext, probe: Int32Array) {
    Atomics.add(probe, STARTED, 1);
    try {
      while (true) this.throwIfCancelled();
    } catch (error) {
      remembered = (error as Error).name;
    }
  },
  async listen(this: TaskContext, probe: Int32Array) {
    const { signal } = this;
    Atomics.add(probe, STARTED, 1);
    if (!signal.aborted) {
      await new Promise((resolve) => signal.onabort = resolve);
    }
    remembered = signal.reason.name;
  },
  awaitLatch(
    this: TaskContext,
    latch: CountDownLatch,
    probe: Int32Array,
    withSignal: boolean,
  ) {
    Atomics.add(probe, STARTED, 1);
    try {
      latch.awaitSync({ signal: withSignal ? this.signal : undefined });
    } finally {
      Atomics.add(probe, ENDED, 1);
    }
  },
  awaitLatchAsync(latch: CountDownLatch, probe: Int32Array) {
    Atomics.add(probe, STARTED, 1);
    return latch.await().finally(() => Atomics.add(probe, ENDED, 1));
  },

  die,
  async dieLater(how: typeof DEATHS[number], probe: Int32Array) {
    await pause(probe);
    return die(how);
  },
  blockThenDie(probe: Int32Array) {
    setTimeout(() => {
      block(probe);
      throw new Error("stray");
    });
  },
  async survive() {
    addEventListener("error", (event) => event.preventDefault(), {
      once: true,
    });
    setTimeout(() => {
      throw new Error("handled");
    });
    await sleep(5);
    return self;
  },

  deposit(lock: Lock, balance: Float64Array, amount: number) {
    lock.withLockSync(() => balance[0] += amount);
  },
  countDown: (latch: CountDownLatch) => latch.countDown(),
  countDownPlain(_ballast: unknown, resultLength: number) {
    remembered.countDown();
    return "世".repeat(resultLength);
  },
  dieHolding(lock: Lock, how: typeof DEATHS[number], probe: Int32Array) {
    lock.lockSync();
    block(probe);
    const never = die(how);
    if (how === "close" || how === "exit") Atomics.add(probe, ENDED, 1);
    return never;
  },
  async hangHolding(lock: Lock, probe: Int32Array) {
    await lock.lock();
    Atomics.add(probe, STARTED, 1);
    return forever();
  },
  blockHolding: (lock: Lock, probe: Int32Array) =>
    lock.withLockSync(() => block(probe)),

  *numbers(count: number, probe?: Int32Array) {
    try {
      for (let i = 0; i < count; i++) {
        if (probe) Atomics.add(probe, STARTED, 1);
        yield i;
      }
    } finally {
      if (probe) Atomics.add(probe, ENDED, 1);
    }
  },
  async *each(items: any[], then?: "throw" | "die" | "function") {
    yield* items;
    if (then === "throw") throw new RangeError("after the items");
    if (then === "die") await die("close");
    if (then === "function") yield function item() {};
  },
});
