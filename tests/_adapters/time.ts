// Stands in for `@std/testing/time` where JSR cannot be reached. Like the original it
// fakes `Date`, the timers and `AbortSignal.timeout`, and leaves `performance.now` real.
import FakeTimers from "@sinonjs/fake-timers";

const { Date, setTimeout, clearTimeout, setInterval, clearInterval } =
  globalThis;
const { timeout } = AbortSignal;

export class FakeTime {
  readonly start: number;
  // deno-lint-ignore no-explicit-any
  readonly #clock: any;

  constructor(start?: number | string | Date | null) {
    if (globalThis.Date !== Date) throw new Error("Time is faked already");
    this.start = new Date(start ?? Date.now()).getTime();
    const clock = this.#clock = FakeTimers.createClock(this.start);
    const starter = (name: string) => (...args: unknown[]) => {
      // Sinon would add a millisecond to a zero delay that is set by another timer.
      this.#clock.duringTick = false;
      return Number(this.#clock[name](...args));
    };
    Object.assign(globalThis, {
      Date: clock.Date,
      setTimeout: starter("setTimeout"),
      setInterval: starter("setInterval"),
      clearTimeout: clock.clearTimeout,
      clearInterval: clock.clearInterval,
    });
    AbortSignal.timeout = (ms) => {
      const controller = new AbortController();
      const reason = new DOMException("Signal timed out.", "TimeoutError");
      globalThis.setTimeout(() => controller.abort(reason), ms);
      return controller.signal;
    };
  }

  get now(): number {
    return this.#clock.now;
  }

  tick(ms = 0) {
    if (ms < 0) throw new RangeError("Time cannot go back");
    this.#clock.tick(ms);
  }

  next(): boolean {
    if (this.#clock.countTimers() === 0) return false;
    this.#clock.next();
    this.tick(0);
    return true;
  }

  runAll() {
    while (this.next());
  }

  // Microtasks run before time moves, and not between or after timers.
  async tickAsync(ms = 0) {
    await new Promise((resolve) => setTimeout(resolve));
    this.tick(ms);
  }

  restore() {
    if (globalThis.Date === Date) throw new Error("Time is not faked");
    Object.assign(globalThis, {
      Date,
      setTimeout,
      clearTimeout,
      setInterval,
      clearInterval,
    });
    AbortSignal.timeout = timeout;
  }

  [Symbol.dispose]() {
    this.restore();
  }
}
