// deno-lint-ignore-file no-explicit-any
import {
  defineTasks,
  type Lock,
  ReentrantLock,
  type TaskContext,
} from "../../../mod.ts";

const self = crypto.randomUUID();
const own = new Int32Array(new SharedArrayBuffer(8));
const ownLock = new ReentrantLock();
const scratch = { n: 0 };
let posts = 0;
let watched: WeakRef<object> | undefined;

if ("postMessage" in globalThis) {
  const { postMessage } = globalThis as any;
  // A message of 0 only wakes the pool.
  (globalThis as any).postMessage = (message: unknown, transfer: unknown) => {
    if (message !== 0) posts++;
    postMessage(message, transfer);
  };
}

export default defineTasks(import.meta.url, {
  posts: () => posts,
  own: () => ({ own, ownLock }),
  fresh: (bytes: number) => new Uint8Array(new SharedArrayBuffer(bytes)),
  watch: (view: Uint8Array) => void (watched = new WeakRef(view.buffer)),
  isCollected() {
    (globalThis as any).gc();
    return watched!.deref() === undefined;
  },
  fill: (view: Uint8Array, value: number) => view.fill(value).length,
  bounds: (from: number, to: number, ...rest: any[]) => [from, to, ...rest],
  async boundsLater(from: number, to: number) {
    await new Promise((resolve) => setTimeout(resolve, 1));
    return [from, to];
  },
  mark(from: number, to: number, marks: Int32Array, lock: Lock) {
    for (let i = from; i < to; i++) lock.withLockSync(() => marks[i]++);
  },
  /** The first piece waits until all the others have been run. */
  waitForOthers(from: number, _to: number, done: Int32Array, others: number) {
    if (from > 0) Atomics.add(done, 0, 1);
    else while (Atomics.load(done, 0) < others) Atomics.wait(done, 1, 0, 1);
    return self;
  },
  failAt(from: number, _to: number, at: number, count: Int32Array) {
    Atomics.add(count, 0, 1);
    if (from === at) throw new RangeError(`piece ${from}`);
  },
  large: (from: number) => new Uint8Array(from % 2 ? 100_000 : 1).fill(from),
  scale: (n: number, factor: number, offset = 0) => n * factor + offset,
  check(n: any) {
    if (n < 0) throw new RangeError(`negative: ${n}`);
    return n === 13 ? function unlucky() {} : n;
  },
  moveOdd(this: TaskContext, n: number) {
    const bytes = new Uint8Array([n]);
    return n % 2 ? this.transfer(bytes, [bytes.buffer]) : null;
  },
  tally: (_item: number, count: Int32Array) => Atomics.add(count, 0, 1),
  reuse: (n: number) => Object.assign(scratch, { n }),
  async untilCancelled(this: TaskContext, n: number) {
    if (n >= 0) return n;
    const { signal } = this;
    if (!signal.aborted) await new Promise((end) => signal.onabort = end);
  },
  *returning(last: unknown) {
    yield 1;
    return last === "function" ? function last() {} : last;
  },
});
