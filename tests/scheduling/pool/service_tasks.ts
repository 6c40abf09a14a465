import {
  type AtomicInteger,
  type BlockingQueue,
  defineTasks,
  type Lock,
} from "../../../mod.ts";
import { WaitTable } from "../../../_internal/parking/wait_table.ts";
import { workerRole } from "../../../_internal/runtime/thread.ts";

export class NoDatabase extends RangeError {}

export type Fault = "throw" | "throw late" | "hang" | "spin" | "spin late";

export interface Config {
  inits: AtomicInteger;
  disposals: AtomicInteger;
  rate: number;
  isAsync?: boolean;
  initFault?: Fault;
  disposeFault?: Fault;
  /** A spin ends when this is set. */
  release: AtomicInteger;
}

async function throwOnRelease(release: AtomicInteger): Promise<never> {
  while (release.get() === 0) await sleep(1);
  throw new NoDatabase("no database");
}

/** On Deno nothing can stop a loop that comes after an await. */
async function spinLate(release: AtomicInteger) {
  await sleep(1);
  while (release.get() === 0);
}

function commit(fault: Fault | undefined, { release }: Config) {
  if (fault === "throw") throw new NoDatabase("no database");
  if (fault === "throw late") return throwOnRelease(release);
  if (fault === "spin late") return spinLate(release) as Promise<never>;
  if (fault === "hang") return new Promise<never>(() => {});
  while (fault === "spin" && release.get() === 0);
}

function work(ms: number) {
  const end = performance.now() + ms;
  while (performance.now() < end);
  return ms;
}

const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const hoard: number[][] = [];

function leak(megabytes: number) {
  for (let i = 0; i < 2 * megabytes; i++) {
    hoard.push(new Array(2 ** 16).fill(0.5));
  }
}

/** Stays in the middle of a put, where a limit would catch a worker only by chance. */
function enterPut(queue: BlockingQueue<number>) {
  const { buffers } = queue.toHandle() as never as {
    buffers: SharedArrayBuffer[];
  };
  const putters = new WaitTable(undefined);
  putters.adopt(buffers[0], workerRole()!.id);
  putters.lock();
}

export default defineTasks(import.meta.url, {
  convert(amount: number) {
    return amount * this.state.rate;
  },
  async setRate(rate: number) {
    await sleep(1);
    if (rate < 0) throw new RangeError("negative");
    this.state.rate = rate;
  },
  loadRate(source: AtomicInteger) {
    if (source.get() === 0) throw new NoDatabase("it is gone");
    this.state.rate = source.get();
  },
  note(text: string) {
    this.state.notes.push(text);
  },
  notes() {
    return this.state.notes;
  },
  crash: () => void self.close(),
  work,
  sleep: async (ms: number) => void await sleep(ms),
  hang: () => new Promise<void>(() => {}),
  piece: (from: number, _to: number) => work(from === 2 ? Infinity : 0),
  /** The first piece ends, so that its call's next deadline is later than that of the second. */
  latePiece: (from: number, _to: number) =>
    from === 0 ? sleep(5) : new Promise(() => {}),
  count: (counter: AtomicInteger) => counter.incrementAndGet(),
  lengthOf: (bytes: Uint8Array) => bytes.length,
  async whyAborted(started: AtomicInteger, reasons: BlockingQueue<string>) {
    const { signal } = this;
    started.incrementAndGet();
    await new Promise((resolve) => signal.addEventListener("abort", resolve));
    reasons.offer(`${signal.reason}`);
  },
  *steps(times: number[]) {
    for (const ms of times) yield work(ms);
    return "done";
  },
  *promises(times: number[]) {
    for (const ms of times) {
      yield ms === Infinity ? new Promise(() => {}) : sleep(ms).then(() => ms);
    }
  },
  async *asyncSteps(times: number[]) {
    for (const ms of times) yield work(ms);
  },
  holdAndSpin(lock: Lock) {
    lock.lockSync();
    work(Infinity);
  },
  churn(lock: Lock, queue: BlockingQueue<number>) {
    while (true) {
      lock.tryLock()?.unlock();
      try {
        lock.lockSync({ timeout: 0.01 }).unlock();
      } catch {
        queue.offer(1);
        queue.poll();
      }
    }
  },
  spinLate,
  spinInPut(queues: BlockingQueue<number>[], inside: AtomicInteger) {
    enterPut(queues.at(-1)!);
    inside.incrementAndGet();
    work(Infinity);
  },
  leakInPut(queue: BlockingQueue<number>, inside: AtomicInteger) {
    // On Deno a worker outlives its limit in a microtask, and then frees the queue itself.
    return new Promise<void>(() =>
      setTimeout(() => {
        enterPut(queue);
        inside.incrementAndGet();
        leak(Infinity);
      })
    );
  },
  leak,
  litter() {
    let last;
    for (let i = 0; i < 1e6; i++) last = { i, text: `${i}` };
    return last;
  },
}, {
  classes: { NoDatabase },
  init(config: Config) {
    config.inits.incrementAndGet();
    const state = { config, rate: config.rate, notes: [] as string[] };
    return commit(config.initFault, config) ??
      (config.isAsync ? sleep(5).then(() => state) : state);
  },
  async dispose({ config }) {
    await commit(config.disposeFault, config);
    await sleep(1);
    config.disposals.incrementAndGet();
  },
});
